"""The readings that a plot has collected since it was opened."""

import time
from collections import deque
from typing import Any

import numpy as np

from ska_elements.console.plotting.points import NO_POINTS, Points, reduce
from ska_elements.console.scope import Live, Scope
from ska_elements.model import Reading
from ska_elements.runtime.subscribe.lag import MAX_LAG, review_regularly

STREAM_SECONDS = 5.0
_KEPT_SECONDS = 7 * 86400
_MAX_POINTS = 20_000
_MAX_CHUNKS = 2000


class Trend(Live):
    """A scalar over time, with a gap wherever it was INVALID or the console stood still."""

    def __init__(self, scope: Scope, name: str) -> None:
        self.opened = self._awake = time.time()
        self.whole_since = 0.0
        """The points from before this time have been thinned out."""
        self.info: Any = None
        """The last configuration known. The feed forgets it at every loss of contact."""
        self.labels: tuple[str, ...] = ()
        self._points: list[tuple[float, float]] = []
        self._woke: float | None = None
        """While it catches up after standing still: since when, by `time.monotonic`."""
        super().__init__(scope.subscriber, name, scope.changed)
        self._stop_ticks = review_regularly(lambda *_: scope.subscriber.soon(self.tick))

    def take(self, reading: Reading) -> None:
        super().take(reading)
        if self.feed.info is not None:
            self.info, self.labels = self.feed.info, self.feed.labels
        self.tick()
        now = self._awake
        if self._woke is None:
            # A source whose clock is wrong, or a value read again, is drawn where it arrived.
            self._add(reading.time if now - MAX_LAG < reading.time < now else now)

    def tick(self) -> None:
        """Note that the worker runs. A value holds only for as long as it does.

        After a standstill the events in hand are old, so the line waits until they are through.
        """
        now, awake = time.time(), self._awake
        self._awake = now
        if now - awake > MAX_LAG:
            if self._points:
                self._points.append((max(awake, self._points[-1][0]), np.nan))
            self._woke = time.monotonic()
        elif (
            self._woke and time.monotonic() > self._woke + 1 and not self.feed.is_behind(self._woke)
        ):
            self._woke = None
            self._add(now)

    def points(self) -> Points:
        """The last value lasts until now, since its loss would have been told."""
        self.tick()
        if not self._points:
            return NO_POINTS
        stamp, value = self._points[-1]
        x, y = np.array([*self._points, (max(self._awake, stamp), value)]).T
        return x, y

    def close(self) -> None:
        self._stop_ticks()
        super().close()

    def _add(self, stamp: float) -> None:
        if self._points and stamp <= self._points[-1][0]:
            stamp = max(self._awake, self._points[-1][0])
        is_number = isinstance(self.value, int | float | np.number | np.bool_)
        self._points.append((stamp, float(self.value) if is_number else np.nan))
        if len(self._points) > _MAX_POINTS:
            x, y = np.array(self._points).T
            oldest = stamp - _KEPT_SECONDS
            first = max(0, int(np.searchsorted(x, oldest)) - 1)
            x, y = reduce(np.maximum(x[first:], oldest), y[first:], _MAX_POINTS // 8)
            self._points, self.whole_since = list(zip(x.tolist(), y.tolist(), strict=True)), stamp


class Stream(Live):
    """The latest chunks of a telemetry stream, each stamped with its first sample's time.

    They stay when it falls silent, since its last seconds may say why.
    """

    def __init__(self, scope: Scope, name: str, rate: float) -> None:
        self.rate = rate
        self.end = self._stamp = -np.inf
        self._chunks: deque[Points] = deque(maxlen=_MAX_CHUNKS)
        super().__init__(scope.subscriber, name, scope.changed)

    def take(self, reading: Reading) -> None:
        samples, chunks = reading.value, self._chunks
        if samples is not None and len(samples) and reading.time != self._stamp:
            if reading.time < self._stamp:
                chunks.clear()
            if chunks and reading.time > self.end + 2 / self.rate + 0.001:
                chunks.append((np.array([self.end]), np.array([np.nan])))
            x = reading.time + np.arange(len(samples)) / self.rate
            chunks.append((x, np.asarray(samples, float)))
            self._stamp, self.end = reading.time, x[-1]
            while chunks[0][0][-1] < self.end - STREAM_SECONDS:
                chunks.popleft()
        super().take(reading)

    def points(self) -> Points:
        if not self._chunks:
            return NO_POINTS
        x, y = map(np.concatenate, zip(*self._chunks, strict=True))
        return np.maximum.accumulate(x), y
