"""Finds out that a watched device is dead, hung, or stuck in a request."""

import time
from typing import Any

import tango

from ska_elements.runtime.database import is_unreachable
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.proxies import device_proxy

PING_PERIOD = 1.0
PING_TIMEOUT = 1.8
"""Tango tries a ping twice, so a hung server is noticed within 1 + 2 * 1.8 s."""
_PROBE_PERIOD = 2.0
_STUCK_AFTER = 2
"""Probes in a row that time out, after 3 s each. One may have met a slow but sound command."""


class Liveness:
    """Pings a device, and asks for its State, which needs the monitor as its events do."""

    def __init__(self, name: str, proxy: Any) -> None:
        self._proxy = proxy
        self._pinged = device_proxy(name)
        self._pinged.set_timeout_millis(int(PING_TIMEOUT * 1000))
        self._pinged.set_transparency_reconnection(False)
        self.due = time.monotonic() + PING_PERIOD
        self._probe: int | None = None
        self._probe_at = self.due
        self._unanswered = 0
        self.is_busy = False
        """Whether the device is slow to answer, so that a read would only wait too."""

    def check(self) -> None:
        """Raise DevFailed or ConnectionError if the device is lost."""
        self._pinged.ping()
        now = time.monotonic()
        self.due = now + PING_PERIOD
        self._collect()
        self.is_busy = self._probe is not None or self._unanswered > 0
        if self._unanswered >= _STUCK_AFTER:
            raise ConnectionError("it is stuck in a request")
        if self._probe is None and now >= self._probe_at:
            # Not waited for, so that the pings keep their pace.
            self._probe = self._proxy.command_inout_asynch("State")
            self._probe_at = now + _PROBE_PERIOD

    def close(self) -> None:
        if self._probe is not None:
            self._proxy.cancel_asynch_request(self._probe)

    def _collect(self) -> None:
        if self._probe is None:
            return
        try:
            self._proxy.command_inout_reply(self._probe)
            self._unanswered = 0
        except tango.AsynReplyNotArrived:
            return
        except tango.DevFailed as error:
            # Any other error is an answer.
            silent = timed_out(error) or is_unreachable(error)
            self._unanswered = self._unanswered + 1 if silent else 0
        self._probe = None
