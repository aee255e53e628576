"""Finds out that a watched server is dead or hung, or that one of its devices is stuck."""

import functools
import time
from typing import Any

import tango

from ska_elements.runtime.database import explain, is_overdue, is_unreachable
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.proxies import device_proxy
from ska_elements.runtime.subscribe.transit import ServerFlow

PING_PERIOD = 1.0
PING_TIMEOUT = 1.8
"""Tango tries a ping twice, so a hung server is noticed within 1 + 2 * 1.8 s."""
PROBE_TIME = 3.5
"""Seconds within which a probe is answered or times out."""
_PROBE_PERIOD = 5.0
_TIME_OUT = 2.9
_STUCK_AFTER = 5.5
"""Seconds in which two requests in a row time out. One may have met a slow but sound command."""


class Contact:
    """An unbroken run of answered pings to one server, which all sessions with it share.

    `name` is its admin device, or any other where that cannot be addressed.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._pinged = device_proxy(name)
        self._pinged.set_timeout_millis(int(PING_TIMEOUT * 1000))
        self._pinged.ping()
        # A restart between two pings must fail the second, since it ends the subscriptions.
        self._pinged.set_transparency_reconnection(False)
        self.flow = ServerFlow(period=PING_PERIOD, ticked=time.monotonic())
        self.failure = ""
        """Why it has ended."""
        self.answered: dict[str, float] = {}
        """When each device last served a request of this process that needs its monitor."""

    @functools.cached_property
    def admin(self) -> Any:
        """A proxy for other calls. On that of the pings, one could use up the news of a restart."""
        return device_proxy(self._name)

    def ping(self) -> None:
        try:
            self._pinged.ping()
        except tango.DevFailed as error:
            self.failure = explain(error)


class Probe:
    """Asks a device for its State, which needs the monitor as its events do. A ping does not."""

    def __init__(self, name: str, proxy: Any, contact: Contact) -> None:
        self._name, self._proxy, self._answered = name, proxy, contact.answered
        self.is_ours = False
        """Whether the device is built on this package, whose State does not fail."""
        self._silent_since: float | None = None
        self.due = time.monotonic() + _PROBE_PERIOD - PING_PERIOD / 2

    @property
    def is_busy(self) -> bool:
        """Whether the device is slow to answer, so that a read would only wait too."""
        return self._silent_since is not None

    def note_answer(self, asked_at: float) -> None:
        """Take a request that was served, which makes a probe needless for a while."""
        self._answered[self._name], self._silent_since = asked_at, None

    def note_silence(self, asked_at: float) -> None:
        """Take a request that timed out."""
        self._silent_since, self.due = self._silent_since or asked_at, 0.0

    def check(self) -> None:
        """Ask if that is due. Raises DevFailed or ConnectionError if the device is lost."""
        now = time.monotonic()
        if self.is_busy or now >= self._next_due():
            try:
                self._ask()
            except tango.DevFailed as error:
                if timed_out(error) or is_overdue(error) or time.monotonic() > now + _TIME_OUT:
                    self.note_silence(now)
                    if time.monotonic() - (self._silent_since or now) > _STUCK_AFTER:
                        raise ConnectionError("it is stuck in a request") from error
                    return
                if is_unreachable(error):
                    raise
            self.note_answer(now)  # Any other error is an answer.
        self.due = self._next_due()

    def _ask(self) -> None:
        if self.is_ours:
            self._proxy.state()  # A third of the cost, but any error looks like a lost connection.
        else:
            self._proxy.command_inout_raw("State")

    def _next_due(self) -> float:
        return self._answered.get(self._name, 0.0) + _PROBE_PERIOD - PING_PERIOD / 2
