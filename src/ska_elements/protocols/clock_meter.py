"""Measures how far an instrument's clock is ahead of this host's.

A stamp is made before it is read here, so each one gives a lower bound on the offset. An upper
bound needs a time after which the stamp is known to have been made. Without one, an old stamp
may only mean that a value has not changed, or that this process is late in reading it.
"""

import math
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

WINDOW = 10.0
"""Seconds of bounds that are combined, counted back from the latest."""
_TIGHT = 3.0
"""Bounds that are closer than this give the offset. Others only limit it."""
_SAME_STAMP = 0.01
"""An instrument may round one stamp differently in different messages."""


class Bounds(NamedTuple):
    """What is known of an offset, in seconds."""

    low: float
    high: float

    @property
    def offset(self) -> float:
        """The best estimate. Where the bounds are loose, it is the smallest offset that fits."""
        return self.low if self.high - self.low < _TIGHT else min(max(self.low, 0.0), self.high)


class ClockMeter:
    """Collects bounds for each of an instrument's clocks. Use it on the client's event loop."""

    def __init__(
        self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = time.monotonic
    ) -> None:
        self.caught_up = -math.inf
        """The last time at which all input had been read. The bridge keeps it up to date."""
        self._wall, self._steady = wall, steady
        self._stamps: dict[Hashable, tuple[float, float]] = {}
        """Each point's latest stamp, and a time at which it had no later one."""
        self._bounds: dict[str, dict[int, tuple[float, float]]] = {}
        """For each clock, the best bounds of each second."""

    def see(self, point: Hashable, stamp: float, clock: str = "") -> None:
        """Take the instrument's stamp on a point's value, which may be old or a repeat."""
        before, since = self._stamps.get(point) or (None, 0.0)
        if before is not None and -_SAME_STAMP < stamp - before < _SAME_STAMP:
            self._stamps[point] = before, self.caught_up
            return
        self._stamps[point] = stamp, self.caught_up
        low = stamp - self._wall()
        if before is not None:
            self._add(clock, low, stamp - since)
        elif low > 0:
            self._add(clock, low, math.inf)

    def measure(self, low: float, high: float, clock: str = "") -> None:
        """Take the stamp of a reply, less the times at which it was received and asked for."""
        earlier = self._bounds.get(clock, {})
        self._bounds[clock] = {at: each for at, each in earlier.items() if each[0] <= high}
        self._add(clock, low, high)

    def forget(self, clock: str = "") -> None:
        """Say that a clock is no longer heard."""
        self._bounds.pop(clock, None)

    def bounds(self) -> dict[str, Bounds]:
        """Give what is known of each clock that has been measured."""
        found = {}
        for clock, seconds in self._bounds.items():
            low = max(each[0] for each in seconds.values())
            # Some values are stamped long before they are sent. The freshest overrules those.
            found[clock] = Bounds(low, max(low, min(each[1] for each in seconds.values())))
        return found

    def _add(self, clock: str, low: float, high: float) -> None:
        second = int(self._steady())
        seconds = self._bounds.get(clock) or {}
        if (best := seconds.get(second)) is None:
            recent = {at: each for at, each in seconds.items() if at > second - WINDOW}
            self._bounds[clock] = recent | {second: (low, high)}
        elif low > best[0] or high < best[1]:
            seconds[second] = max(low, best[0]), min(high, best[1])
