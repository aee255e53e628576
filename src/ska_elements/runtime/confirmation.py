"""Checks by reading that attributes which send no events really have not changed.

A device can declare events and never push them, or stop. Subscribing succeeds and Tango's
heartbeats come, so nothing else would ever tell.
"""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import tango

from ska_elements.model import Reading
from ska_elements.runtime.channel import to_reading
from ska_elements.runtime.database import explain, is_unreachable
from ska_elements.runtime.link import Link, read_all
from ska_elements.runtime.liveness import PING_PERIOD
from ska_elements.runtime.monitor import timed_out

_FASTEST_ROUND, _SLOWEST_ROUND = 5.0, 22.0
"""Seconds in which all of a device's attributes are read. Only a large device takes the longer."""
_READS_PER_SECOND = 100
_BATCH = 100
"""Attributes in one request, during which the device can push nothing."""
_RECENT = 2.0
_ALLOWANCE = 1.5
"""Seconds that a device may take to push a change that a read has already seen."""


class _Suspect(NamedTuple):
    link: Link
    events: int
    reading: Reading
    read_at: float


class Confirmation:
    """Goes round one device's subscriptions. On its source's thread.

    `agreed` is told of each read that found what the events said, with the time of the read.
    """

    def __init__(self, proxy: Any, agreed: Callable[[Link, float], None]) -> None:
        self._proxy = proxy
        self._agreed = agreed
        self._rest: deque[Link] = deque()
        self._per_tick = 0
        self._next_round = time.monotonic() + _FASTEST_ROUND
        self._suspects: dict[Link, _Suspect] = {}

    def read_some(self, links: Collection[Link]) -> None:
        """Read this tick's part of the round."""
        now = time.monotonic()
        if not self._rest and now >= self._next_round - PING_PERIOD / 2:
            length = min(max(_FASTEST_ROUND, len(links) / _READS_PER_SECOND), _SLOWEST_ROUND)
            self._rest.extend(links)
            self._next_round = now + length
            self._per_tick = max(_BATCH, math.ceil(len(links) * PING_PERIOD / (length - 1)))
        due = [self._rest.popleft() for _ in range(min(self._per_tick, len(self._rest)))]
        quiet = [link for link in due if now - link.heard > _RECENT and not link.is_polled(now)]
        for start in range(0, len(quiet), _BATCH):
            try:
                self._read(quiet[start : start + _BATCH])
            except tango.DevFailed:
                # It may be in a slow but sound command. The pings and probes will tell.
                self._rest.extendleft(quiet[start:])
                return

    def unannounced(self, arrived_until: float) -> list[tuple[Link, bool]]:
        """Give the attributes that changed with no event, each with whether one was owed.

        A read overtakes events that are still on their way, so it is judged only once those from
        its own time have arrived.
        """
        ripe = [s for s in self._suspects.values() if s.read_at + _ALLOWANCE <= arrived_until]
        found = []
        for link, events, reading, read_at in ripe:
            del self._suspects[link]
            if link.channel.events != events or link.event_id is None:
                continue
            if link.owes_event(reading, read_at):
                self._reconfigure(link)
            if not (owed := link.owes_event(reading, read_at)):
                self._agreed(link, read_at)
            found.append((link, owed))
        return found

    def _reconfigure(self, link: Link) -> None:
        """An engineer may have set a threshold since we subscribed."""
        with contextlib.suppress(tango.DevFailed):
            link.channel.info.events = self._proxy.get_attribute_config(link.channel.name).events

    def _read(self, links: list[Link]) -> None:
        began, counts = time.monotonic(), [link.channel.events for link in links]
        try:
            readings = list(map(to_reading, read_all(self._proxy, links)))
        except tango.DevFailed as error:
            if is_unreachable(error) or timed_out(error):
                raise
            if len(links) > 1:  # A device can fail a whole request for one attribute.
                self._read(links[: len(links) // 2])
                self._read(links[len(links) // 2 :])
                return
            readings = [Reading.invalid(explain(error))]
        for link, count, reading in zip(links, counts, readings, strict=True):
            if link.channel.events != count:
                continue
            if not link.differs(reading):
                self._agreed(link, began)
            elif link not in self._suspects:
                self._suspects[link] = _Suspect(link, count, reading, began)
