"""The readings that a plot has collected since it was opened."""

import time
from collections import deque

import numpy as np

from ska_elements.console.charts import Points, reduce
from ska_elements.console.scope import Live, Scope
from ska_elements.model import Reading

STREAM_SECONDS = 5.0
_LATE = 5.0
_MAX_POINTS = 20_000
_MAX_CHUNKS = 2000


class Trend(Live):
    """A scalar over time, with a gap wherever it was INVALID."""

    def __init__(self, scope: Scope, name: str, keep: float) -> None:
        self.opened, self._keep = time.time(), keep
        self._points: list[tuple[float, float]] = []
        super().__init__(scope.subscriber, name, scope.changed)

    def take(self, reading: Reading) -> None:
        # A source whose clock is wrong, or a value read again, is drawn where it arrived.
        now = time.time()
        last = self._points[-1][0] if self._points else now
        stamp = reading.time if max(last, now - _LATE) < reading.time < now else max(last, now)
        is_number = isinstance(reading.value, int | float | np.number | np.bool_)
        self._points.append((stamp, float(reading.value) if is_number else np.nan))
        if len(self._points) > _MAX_POINTS:
            self._thin_out()
        super().take(reading)

    def points(self, now: float) -> Points:
        """The last value lasts until now, since its loss would have been told."""
        last = [(now, self._points[-1][1])] if self._points else []
        x, y = np.array(self._points + last).reshape(-1, 2).T
        return x, y

    def _thin_out(self) -> None:
        x, y = np.array(self._points).T
        first = max(0, int(np.searchsorted(x, time.time() - self._keep)) - 1)
        x, y = reduce(np.maximum(x[first:], time.time() - self._keep), y[first:], _MAX_POINTS // 8)
        self._points = list(zip(x.tolist(), y.tolist(), strict=True))


class Stream(Live):
    """The latest chunks of a telemetry stream, each stamped with its first sample's time."""

    def __init__(self, scope: Scope, name: str, rate: float) -> None:
        self._rate = rate
        self._chunks: deque[Points] = deque(maxlen=_MAX_CHUNKS)
        self._stamp = self._end = -np.inf
        super().__init__(scope.subscriber, name, scope.changed)

    def take(self, reading: Reading) -> None:
        samples, chunks = reading.value, self._chunks
        if samples is None or reading.time < self._stamp:
            chunks.clear()
            self._stamp = -np.inf
        if samples is not None and len(samples) and reading.time != self._stamp:
            if chunks and reading.time > self._end + 2 / self._rate + 0.001:
                chunks.append((np.array([self._end]), np.array([np.nan])))
            x = reading.time + np.arange(len(samples)) / self._rate
            chunks.append((x, np.asarray(samples, float)))
            self._stamp, self._end = reading.time, x[-1]
            while chunks[0][0][-1] < self._end - STREAM_SECONDS:
                chunks.popleft()
        super().take(reading)

    def points(self) -> Points:
        """With x in seconds before the latest sample."""
        if not self._chunks:
            return np.empty(0), np.empty(0)
        x, y = map(np.concatenate, zip(*self._chunks, strict=True))
        return np.maximum.accumulate(x) - self._end, y
