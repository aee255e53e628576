"""Keeps subscriptions alive by a clock that cannot be set.

A server ends one that is not confirmed for 600 s. Tango's client confirms by the wall clock, so
after that is set back the events would stop, while the pings and the heartbeats went on.

A server also forgets the subscribers of an attribute that is removed and added again, as many
devices do at `Init`, and tells nobody if it comes back unchanged. Ours renew those by themselves.
"""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.runtime.database import explain

PERIOD = 200.0
_TRY_AGAIN = 20.0
_OTHERS_PERIOD, _PER_SECOND = 5.0, 200
"""For other makers' devices: the shortest period, and the most subscriptions in a second of it."""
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
        self._period = PERIOD

    def hasten(self) -> None:
        """Confirm every few seconds, for a device that may forget its subscribers."""
        self._period = _OTHERS_PERIOD
        self.due = time.monotonic() + _OTHERS_PERIOD

    def confirm(self, subscriptions: Iterable[tuple[str, Any]]) -> None:
        """Confirm some attributes' events, each given with its kind."""
        device, subscriptions = self._proxy.dev_name(), list(subscriptions)
        pause = min(max(self._period, len(subscriptions) / _PER_SECOND), PERIOD)
        prefix = "idl5_" if self._proxy.get_idl_version() >= 5 else ""
        words = [w for name, kind in subscriptions for w in (device, name, prefix + _NAMES[kind])]
        try:
            if words:
                self._admin().command_inout("EventConfirmSubscription", words)
        except tango.DevFailed as error:
            _log.debug("the subscriptions to %s were not confirmed: %s", device, explain(error))
            pause = min(pause, _TRY_AGAIN)
        self.due = time.monotonic() + pause
