"""Finds out that a watched server is dead or hung, or that one of its devices is stuck."""

import functools
import math
import random
import time
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.parsing.names import short_name
from ska_elements.runtime.database import explain, is_overdue, is_unreachable
from ska_elements.runtime.monitor import responsive_devices, timed_out
from ska_elements.runtime.proxies import device_proxy, is_own_admin
from ska_elements.runtime.subscribe.runners import Job, wait_for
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
_ROLL_PERIOD, _ROLL_RETRY = 2.0, 20.0
_WORTH_A_ROLL = 6
"""From this many devices of a server, it is cheaper to ask one about all than to probe each."""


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
        """By short name, when each device was last known to serve what needs its monitor."""
        self.roll_call = RollCall(name, self.answered)

    @functools.cached_property
    def admin(self) -> Any:
        """A proxy for other calls. On that of the pings, one could use up the news of a restart."""
        return device_proxy(self._name)

    def ping(self) -> None:
        try:
            self._pinged.ping()
        except tango.DevFailed as error:
            self.failure = explain(error)


class RollCall:
    """Asks one of our devices which of its siblings are responsive, so that they need no probe.

    A device that is stuck or has left is not vouched for, and neither is any if the call fails.
    So their probes fall due as they would have.
    """

    def __init__(self, admin: str, answered: dict[str, float]) -> None:
        self._admin, self._answered = admin, answered
        self._is_own = is_own_admin(admin)
        self.members: dict[Probe, str] = {}
        """The names of the watched devices that are built on this package."""
        self._proxy: Any = None
        self._due = 0.0

    def hold(self, now: float, submit: Callable[[Job], None]) -> None:
        """Have the roll called if that is due. `submit` takes a job that may wait."""
        if now < self._due or len(set(self.members.copy().values())) < _WORTH_A_ROLL:
            return
        if self._is_own:
            self._take(now, *responsive_devices())
        else:
            self._due = math.inf
            submit(self._call)

    def _take(self, asked_at: float, ages: Iterable[float], names: Iterable[str]) -> None:
        for age, name in zip(ages, map(str.lower, names), strict=True):
            self._answered[name] = max(asked_at - age, self._answered.get(name, 0.0))

    def _call(self) -> None:
        began, pause = time.monotonic(), _ROLL_RETRY
        try:
            if proxy := self._proxy or self._choose():
                ages, names = wait_for(proxy.command_inout, "GetResponsiveDevices")
                self._take(began, ages.tolist(), names)
                self._proxy, pause = proxy, _ROLL_PERIOD
        except tango.DevFailed:
            self._proxy = None
        finally:
            self._due = began + pause - PING_PERIOD / 2

    def _choose(self) -> Any:
        """Give a proxy to some member, unless that has moved and would speak for another server."""
        if not (names := list(self.members.copy().values())):
            return None
        proxy = wait_for(device_proxy, random.choice(names))
        admin = wait_for(proxy.adm_name)
        proxy.set_transparency_reconnection(False)
        return proxy if admin.lower() == self._admin.lower() else None


class Probe:
    """Asks a device for its State, which needs the monitor as its events do. A ping does not."""

    def __init__(self, name: str, proxy: Any, contact: Contact) -> None:
        self._name, self._proxy, self._answered = short_name(name), proxy, contact.answered
        self.is_ours = False
        """Whether the device is built on this package, whose State does not fail."""
        self._silent_since: float | None = None
        self._began = time.monotonic()

    @property
    def due(self) -> float:
        answered = max(self._answered.get(self._name, 0.0), self._began)
        return 0.0 if self.is_busy else answered + _PROBE_PERIOD - PING_PERIOD / 2

    @property
    def is_busy(self) -> bool:
        """Whether the device is slow to answer, so that a read would only wait too."""
        return self._silent_since is not None

    def note_answer(self, asked_at: float) -> None:
        """Take a request that was served, which makes a probe needless for a while."""
        self._answered[self._name], self._silent_since = asked_at, None

    def note_silence(self, asked_at: float) -> None:
        """Take a request that timed out."""
        self._silent_since = self._silent_since or asked_at

    def check(self) -> None:
        """Ask if that is due. Raises DevFailed or ConnectionError if the device is lost."""
        if (now := time.monotonic()) >= self.due:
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

    def _ask(self) -> None:
        if self.is_ours:
            self._proxy.state()  # A third of the cost, but any error looks like a lost connection.
        else:
            self._proxy.command_inout_raw("State")
