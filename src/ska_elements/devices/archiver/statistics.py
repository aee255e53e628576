"""The figures and lists of HdbEventSubscriber."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ska_elements.archive.recorder import Mode, Recorder, Track
from ska_elements.archive.spool import Spool
from ska_elements.archive.writer import Extremes, Writer

_WINDOW = 60.0
_SNAPSHOT_PERIOD = 10.0


class Statistics:
    """Works out the attributes' values, on the recorder's thread."""

    def __init__(
        self, recorder: Recorder, spool: Spool, writer: Writer, ttl_of: Callable[[str], int | None]
    ) -> None:
        self._recorder, self._spool, self._writer, self._ttl_of = recorder, spool, writer, ttl_of
        self._names: list[str] = []
        self._lifetimes: list[int] = []
        self._snapshots: deque[tuple[float, dict[Track, tuple[int, int]]]] = deque()
        self.reset()

    def reset(self) -> None:
        for track in self._recorder.tracks.values():
            track.events = track.failures = 0
        self._writer.store_time, self._writer.processing_time = Extremes(), Extremes()
        self._reset_at, self._most_pending = time.monotonic(), 0
        self._snapshots = deque([(self._reset_at, {})])

    def values(self) -> dict[str, Any]:
        """Give each attribute's value. The lists of numbers go with AttributeList."""
        spool, writer, now = self._spool, self._writer, time.monotonic()
        if (names := sorted(self._recorder.tracks)) != self._names:
            self._names, self._lifetimes = names, [self._ttl_of(name) or 0 for name in names]
        tracks = [self._recorder.tracks[name] for name in names]
        heard = [track for track in tracks if track.mode is not Mode.STOPPED]
        lists = {
            "": names,
            "Ok": [track.name for track in heard if not track.failure],
            "Nok": [track.name for track in heard if track.failure],
            **{m.name.title(): [track.name for track in tracks if track.mode is m] for m in Mode},
        }
        self._most_pending = max(self._most_pending, spool.events)
        records, failures = self._frequencies(tracks, now)
        return {
            **{f"Attribute{which}List": found for which, found in lists.items()},
            **{f"Attribute{which}Number": len(found) for which, found in lists.items()},
            "AttributeErrorList": [t.failure * (t.mode is not Mode.STOPPED) for t in tracks],
            "AttributeEventNumberList": [track.events for track in tracks],
            "AttributeTTLList": self._lifetimes,
            "AttributePendingList": [t.name for t in tracks if t.batch > writer.written],
            "AttributePendingNumber": spool.events,
            "AttributeMaxPendingNumber": self._most_pending,
            "AttributeRecordFreqList": records,
            "AttributeFailureFreqList": failures,
            "AttributeRecordFreq": math.fsum(records),
            "AttributeFailureFreq": math.fsum(failures),
            **_extremes("StoreTime", writer.store_time),
            **_extremes("ProcessingTime", writer.processing_time),
            "StatisticsResetTime": now - self._reset_at,
            "storedEvents": writer.stored,
            "lostEvents": self._recorder.lost + writer.lost,
            "spoolUsage": min(100.0, round(100 * spool.size / spool.limit, 1)),
        }

    def _frequencies(self, tracks: list[Track], now: float) -> tuple[list[float], list[float]]:
        snapshots = self._snapshots
        if now - snapshots[-1][0] >= _SNAPSHOT_PERIOD:
            snapshots.append((now, {track: (track.events, track.failures) for track in tracks}))
        while len(snapshots) > 1 and now - snapshots[1][0] >= _WINDOW:
            snapshots.popleft()
        then, counts = snapshots[0]
        span = max(1.0, now - then)
        return (
            [(track.events - counts.get(track, (0, 0))[0]) / span for track in tracks],
            [(track.failures - counts.get(track, (0, 0))[1]) / span for track in tracks],
        )


def _extremes(name: str, seconds: Extremes) -> dict[str, float]:
    least, most = (seconds.least, seconds.most) if seconds.most >= 0 else (0.0, 0.0)
    return {f"AttributeMin{name}": least, f"AttributeMax{name}": most}
