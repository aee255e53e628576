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
from ska_elements.runtime.database import explain, is_unreachable
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.subscribe.channel import to_reading
from ska_elements.runtime.subscribe.link import Link, read_all
from ska_elements.runtime.subscribe.liveness import PING_PERIOD, Probe

_FASTEST_ROUND, _SLOWEST_ROUND = 5.0, 22.0
"""Seconds in which all of a device's attributes are read. Only a large device takes the longer."""
_CROWDED_ROUND, _DEVICES_PER_SECOND = 20.0, 2
"""A process that watches many devices takes longer too, up to this many seconds."""
_READS_PER_SECOND = 100
_BATCH = 100
"""Attributes in one request, during which the device can push nothing."""
_REQUEST_TIME, _TICK_TIME, _SHARE_OF_TIME = 0.25, 0.5, 0.1
"""What the reads of a slow device may take: seconds a request and a tick, and part of a round."""
_UNREADABLE_AFTER = 12.0
"""Seconds for which reads may time out before the device counts as lost."""
_RECENT = 2.0
_ALLOWANCE = 1.5
"""Seconds that a device may take to push a change that a read has already seen."""


class _Suspect(NamedTuple):
    link: Link
    subscription: int | None
    events: int
    reading: Reading
    read_at: float


class Confirmation:
    """Goes round one device's subscriptions.

    `agreed` is told where a read found what the events said, with the time of the read.
    `devices` is how many the process watches.
    """

    def __init__(
        self, proxy: Any, probe: Probe, agreed: Callable[[list[Link], float], None], devices: int
    ) -> None:
        self._probe = probe
        self._proxy = proxy
        self._agreed = agreed
        self._rest: deque[Link] = deque()
        self._per_tick = 0
        self._batch = _BATCH // 10
        self._began, self._length, self._spent = time.monotonic(), _shortest_round(devices), 0.0
        self._failing_since: float | None = None
        self._suspects: dict[Link, _Suspect] = {}

    @property
    def due(self) -> float:
        """From when it has something to do at each tick."""
        return 0.0 if self._rest or self._suspects else self._next_round

    @property
    def _next_round(self) -> float:
        length = min(max(self._length, self._spent / _SHARE_OF_TIME), _SLOWEST_ROUND)
        return self._began + length - PING_PERIOD / 2

    def read_some(self, links: Collection[Link], devices: int) -> None:
        """Read this tick's part of the round. Raises ConnectionError if nothing can be read."""
        now = time.monotonic()
        if not self._rest:
            if now < self._next_round:
                return
            shortest = _shortest_round(devices)
            length = min(max(shortest, len(links) / _READS_PER_SECOND), _SLOWEST_ROUND)
            self._rest.extend(links)
            self._began, self._length, self._spent = now, length, 0.0
            self._per_tick = max(_BATCH, math.ceil(len(links) * PING_PERIOD / (length - 1)))
        due = [self._rest.popleft() for _ in range(min(self._per_tick, len(self._rest)))]
        quiet = [link for link in due if link.silence(now) > _RECENT and not link.is_polled(now)]
        while quiet and (began := time.monotonic()) < now + _TICK_TIME:
            batch = quiet[: self._batch]
            try:
                self._read(batch)
            except tango.DevFailed as error:
                # It may be in a slow but sound command, or the request may have been too large.
                self._batch, self._failing_since = 1, self._failing_since or began
                self._probe.note_silence(began)
                if time.monotonic() > self._failing_since + _UNREADABLE_AFTER:
                    raise ConnectionError("it does not answer reads") from error
                break
            took = max(time.monotonic() - began, 1e-6)
            self._batch = min(math.ceil(len(batch) * _REQUEST_TIME / took), _BATCH)
            self._spent, self._failing_since = self._spent + took, None
            # What a server polls it serves from a cache, also while the device is stuck.
            if not all(link.is_polled_by_server for link in batch):
                self._probe.note_answer(began)
            del quiet[: len(batch)]
        self._rest.extendleft(reversed(quiet))

    def unannounced(self, arrived_until: float) -> list[tuple[Link, bool]]:
        """Give the attributes that changed with no event, each with whether one was owed.

        A read overtakes events that are still on their way, so it is judged only once those from
        its own time have arrived.
        """
        ripe = [s for s in self._suspects.values() if s.read_at + _ALLOWANCE <= arrived_until]
        found = []
        for link, subscription, events, reading, read_at in ripe:
            del self._suspects[link]
            if link.channel.events != events or link.event_id != subscription:
                continue
            if link.owes_event(reading, read_at):
                self._reconfigure(link)
            if not (owed := link.owes_event(reading, read_at)):
                self._agreed([link], read_at)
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
        agreed = []
        for link, count, reading in zip(links, counts, readings, strict=True):
            if link.channel.events != count:
                continue
            # A value that is back at its last event's is news to those who were told of a read.
            if not link.differs(reading) and link.events_at_odd_read != count:
                agreed.append(link)
            elif link not in self._suspects:
                self._suspects[link] = _Suspect(link, link.event_id, count, reading, began)
        self._agreed(agreed, began)


def _shortest_round(devices: int) -> float:
    return min(max(_FASTEST_ROUND, devices / _DEVICES_PER_SECOND), _CROWDED_ROUND)
