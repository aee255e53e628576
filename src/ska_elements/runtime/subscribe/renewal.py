"""Keeps subscriptions alive by a clock that cannot be set.

A server ends one that is not confirmed for 600 s. Tango's client confirms by the wall clock, so
after that is set back the events would stop, while the pings and the heartbeats went on.
"""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.runtime.database import explain

PERIOD = 200.0
_TRY_AGAIN = 20.0
_NAMES = {
    tango.EventType.CHANGE_EVENT: "change",
    tango.EventType.ARCHIVE_EVENT: "archive",
    tango.EventType.USER_EVENT: "user_event",
}

_log = logging.getLogger(__name__)


class Renewal:
    """The confirmations to one device. `admin` gives a proxy to its server's admin device."""

    def __init__(self, proxy: Any, admin: Callable[[], Any] | None = None) -> None:
        self._proxy = proxy
        self._admin = admin or (lambda: tango.DeviceProxy(proxy.adm_name()))
        self.due = time.monotonic() + PERIOD

    def confirm(self, subscriptions: Iterable[tuple[str, Any]]) -> None:
        """Confirm some attributes' events, each given with its kind."""
        device, pause = self._proxy.dev_name(), PERIOD
        prefix = "idl5_" if self._proxy.get_idl_version() >= 5 else ""
        words = [w for name, kind in subscriptions for w in (device, name, prefix + _NAMES[kind])]
        try:
            if words:
                self._admin().command_inout("EventConfirmSubscription", words)
        except tango.DevFailed as error:
            _log.debug("the subscriptions to %s were not confirmed: %s", device, explain(error))
            pause = _TRY_AGAIN
        self.due = time.monotonic() + pause
