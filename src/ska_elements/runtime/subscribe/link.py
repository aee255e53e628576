"""One attribute's subscription within one connection, and what it has brought."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import tango

from ska_elements.model import Quality, Reading
from ska_elements.model.limits import Threshold
from ska_elements.runtime.datatypes import same
from ska_elements.runtime.publish.configuration import _fall_and_rise as fall_and_rise
from ska_elements.runtime.subscribe.channel import Channel, from_event

_WITHHELD = 1000
"""Events that are kept until the next read, which follows at once."""


@dataclass(eq=False, slots=True)
class Link:
    """All times are `time.monotonic`'s, but for the stamps."""

    channel: Channel
    stamp_before: float
    """That of the last event of an earlier connection, or infinity."""
    event_id: int | None = None
    kind: Any = None
    is_polled_by_server: bool = False
    polled_until: float = 0.0
    attach_at: float = 0.0
    read_at: float = math.inf
    reads: int = 0
    in_gap: bool = False
    heard: float = math.inf
    """When it last sent an event or was polled; at first, when it was read."""
    latest: Any = None
    """What the next event is expected to differ from: the last one, or a Reading that was read."""
    strayed: int = -1
    """The channel's count of events when a read last passed on something other than `latest`."""
    overtaken_at: float = -math.inf
    """Events up to this stamp are older than what a read has brought."""
    withheld: deque[Any] | None = None

    def is_polled(self, now: float) -> bool:
        return self.event_id is None or now < self.polled_until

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
            return math.isnan(period) or now - self.heard > 2 * period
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
    """Read in one request, which fails if it names an attribute twice."""
    names = list(dict.fromkeys(link.channel.name for link in links))
    values = dict(zip(names, proxy.read_attributes(names), strict=True))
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
