"""One attribute's subscription within one connection, and what it has brought."""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import tango

from ska_elements.model import Quality, Reading
from ska_elements.model.limits import Threshold, fall_and_rise
from ska_elements.runtime.datatypes import same
from ska_elements.runtime.subscribe.channel import Channel, from_event

DOUBT = 25.0
"""Seconds for which events are not relied on after trouble. Tango's heartbeat takes 10 to 20."""
_REQUEST = 500
"""The most attributes in one read."""
_WITHHELD = 1000
"""Events that are kept until the next read, which follows at once."""


class LinkState(Enum):
    """How an attribute's values arrive. To attach is to fetch its configuration and subscribe."""

    DETACHED = auto()
    """It is new to the session, or may have been removed or changed its type."""
    SUBSCRIBED = auto()
    POLLED = auto()
    """The device offers no events for it."""
    REFUSED = auto()
    """Subscribing failed. It is polled meanwhile."""
    SHED = auto()
    """Its events came faster than they could be handled. It is polled meanwhile."""
    MISSING = auto()
    """The device has no such attribute."""


_ATTACH_AFTER = {
    LinkState.DETACHED: 0.0,
    LinkState.REFUSED: 10.0,
    LinkState.SHED: 30.0,
    LinkState.MISSING: 10.0,
}
"""The states that end with attaching again, and after how many seconds. The others last."""


class Trust(Enum):
    """Whether a subscription's events are relied on. Otherwise the attribute is polled as well."""

    FULL = auto()
    PROBATION = auto()
    """There was trouble. Trust returns after `DOUBT` seconds without more."""
    NONE = auto()
    """It changed without an event, and has sent none since."""


@dataclass(eq=False, slots=True)
class ReadAhead:
    """A read that was passed on, and may be ahead of events that are still on their way."""

    since: float
    stamp: float
    """Events that are stamped from `since` to before this are older than the read."""
    expires: float
    is_first: bool
    """Whether nothing was passed on before it, so that older events leave no gap."""
    overtaken: deque[Any] | None = None
    arrived: float = -math.inf
    """When the last of those came."""

    def set_aside(self, event: Any, now: float) -> None:
        self.overtaken = self.overtaken or deque(maxlen=_WITHHELD)
        self.overtaken.append(event)
        self.arrived = now


@dataclass(eq=False, slots=True)
class Link:
    """One attribute within one session. All times are `time.monotonic`'s, but for the stamps."""

    channel: Channel
    stamp_before: float
    """That of the last event of an earlier connection, or infinity."""
    state: LinkState = LinkState.DETACHED
    entered_at: float = 0.0
    trust: Trust = Trust.FULL
    trouble_at: float = 0.0
    event_id: int | None = None
    kind: Any = None
    is_polled_by_server: bool = False
    read_at: float | None = None
    """When it is next to be read, if that is planned."""
    reads: int = 0
    in_gap: bool = False
    heard: float | None = None
    """When it last sent an event or was polled; at first, when it was read."""
    latest: Any = None
    """What the next event is expected to differ from: the last one, or a Reading that was read."""
    events_at_odd_read: int | None = None
    """The channel's count of events when a read last passed on something other than `latest`."""
    overtaken_at: float = -math.inf
    """Events up to this stamp are older than what a read has brought."""
    withheld: deque[Any] | None = None
    ahead: ReadAhead | None = None

    def enter(self, state: LinkState, at: float) -> None:
        self.state, self.entered_at = state, at

    @property
    def attach_at(self) -> float | None:
        """When it is to be attached, if its state ends with that."""
        delay = _ATTACH_AFTER.get(self.state)
        return None if delay is None else self.entered_at + delay

    def read_by(self, moment: float) -> None:
        """Plan a read, unless an earlier one is planned."""
        planned = self.read_at
        self.read_at = moment if planned is None else min(planned, moment)

    def put_on_probation(self, now: float) -> None:
        self.trouble_at, self.trust = now, Trust.PROBATION

    def is_trusted(self, now: float) -> bool:
        if self.trust is Trust.PROBATION:
            return now >= self.trouble_at + DOUBT
        return self.trust is Trust.FULL

    def is_polled(self, now: float) -> bool:
        return self.event_id is None or not self.is_trusted(now)

    def silence(self, now: float) -> float:
        """The seconds since it was last heard from, or 0 before its first value."""
        return 0.0 if self.heard is None else now - self.heard

    def withhold(self, event: Any) -> None:
        self.withheld = self.withheld or deque(maxlen=_WITHHELD)
        self.withheld.append(event)

    def differs(self, new: Reading) -> bool:
        old = self._latest()
        return old is None or old.quality is not new.quality or not same(old.value, new.value)

    def owes_event(self, new: Reading, now: float) -> bool:
        """Whether a value that was read is one for which the device should have sent an event."""
        old, info = self._latest(), self.channel.info
        if old is None or info is None or not self.differs(new):
            return False
        if self.channel.name == "_lrcevent":  # By SKA's protocol, its reads are always empty.
            return False
        if old.quality is not new.quality:
            return True
        absolute, relative, period = _settings(info, self.kind)
        has_threshold = not (math.isnan(absolute[0]) and math.isnan(relative[0]))
        if not (has_threshold and _is_number(old) and _is_number(new)):
            # With a period alone, Tango sends the changes at that period and no faster.
            return math.isnan(period) or self.silence(now) > 2 * period
        if old is self.latest:
            # The device measures from its last event, which may be a step either way from our read.
            span, percent = sum(absolute), sum(relative)
            rise = 100 * percent / (100 - max(relative)) if max(relative) < 100 else math.nan
            absolute, relative = (span, span), (rise, rise)
        return Threshold(absolute, relative).passes(old, new)

    def _latest(self) -> Reading | None:
        latest = self.latest
        return latest if latest is None or isinstance(latest, Reading) else from_event(latest)


def read_all(proxy: Any, links: list[Link]) -> list[Any]:
    """Read in few requests. One would fail if it named an attribute twice."""
    names = list(dict.fromkeys(link.channel.name for link in links))
    values: dict[str, Any] = {}
    for start in range(0, len(names), _REQUEST):
        some = names[start : start + _REQUEST]
        values.update(zip(some, proxy.read_attributes(some), strict=True))
    return [values[link.channel.name] for link in links]


def _is_number(reading: Reading) -> bool:
    value = reading.value
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    return reading.quality is not Quality.INVALID and (is_array or type(value) in (int, float))


def _settings(info: Any, kind: Any) -> tuple[tuple[float, float], tuple[float, float], float]:
    """The absolute and relative thresholds of a kind of event, and its period, or NaN."""
    if kind == tango.EventType.ARCHIVE_EVENT:
        given = info.events.arch_event
        steps = fall_and_rise(given.archive_abs_change), fall_and_rise(given.archive_rel_change)
        return *steps, fall_and_rise(given.archive_period)[0] / 1000
    given = info.events.ch_event
    return fall_and_rise(given.abs_change), fall_and_rise(given.rel_change), math.nan
