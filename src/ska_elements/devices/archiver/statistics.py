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
_LIST_PERIOD, _LONG_LIST_PERIOD, _LONG_LIST = 3.0, 10.0, 500
"""Seconds between renewals of the lists and rates, while the counts stay the same."""
_LISTED_PER_SECOND = 1000
"""With more attributes than this, they are not renewed each time even if the counts change."""


class Statistics:
    """Works out the attributes' values, on the recorder's thread."""

    def __init__(
        self, recorder: Recorder, spool: Spool, writer: Writer, ttl_of: Callable[[str], int | None]
    ) -> None:
        self._recorder, self._spool, self._writer, self._ttl_of = recorder, spool, writer, ttl_of
        self._names: list[str] = []
        self._lifetimes: list[int] = []
        self._snapshots: deque[tuple[float, dict[Track, tuple[int, int]]]] = deque()
        self._counts: dict[str, int] = {}
        self._listed_counts, self._listed_at = self._counts, -math.inf
        self.reset()

    def reset(self) -> None:
        for track in self._recorder.tracks.values():
            track.events = track.failures = 0
        self._writer.store_time, self._writer.processing_time = Extremes(), Extremes()
        self._reset_at, self._most_pending = time.monotonic(), 0
        self._snapshots = deque([(self._reset_at, {})])

    def values(self, in_full: bool) -> dict[str, Any]:
        """Give each attribute's value. Long lists are left out unless wanted `in_full`, or due."""
        spool, writer, now = self._spool, self._writer, time.monotonic()
        tracks = self._recorder.tracks.values()
        modes = [track.mode for track in tracks]
        failing = sum(track.mode is not Mode.STOPPED for track in tracks if track.failure)
        counts = {mode.name.title(): modes.count(mode) for mode in Mode}
        counts |= {"": len(modes), "Ok": len(modes) - counts["Stopped"] - failing, "Nok": failing}
        has_settled, self._counts = self._counts == counts != self._listed_counts, counts
        self._most_pending = max(self._most_pending, spool.events)
        period = _LIST_PERIOD if len(modes) < _LONG_LIST else _LONG_LIST_PERIOD
        rest = period if counts == self._listed_counts else 0
        is_due = now >= self._listed_at + max(rest, len(modes) // _LISTED_PER_SECOND)
        lists = {}
        if in_full or has_settled or is_due:
            self._listed_at, self._listed_counts, lists = now, counts, self._lists(now)
        return lists | {
            **{f"Attribute{which}Number": count for which, count in counts.items()},
            "AttributePendingNumber": spool.events,
            "AttributeMaxPendingNumber": self._most_pending,
            **_extremes("StoreTime", writer.store_time),
            **_extremes("ProcessingTime", writer.processing_time),
            "StatisticsResetTime": now - self._reset_at,
            "storedEvents": writer.stored,
            "lostEvents": self._recorder.lost + writer.lost,
            "spoolUsage": min(100.0, round(100 * spool.size / spool.limit, 1)),
        }

    def _lists(self, now: float) -> dict[str, Any]:
        """The lists of numbers go with AttributeList."""
        written = self._writer.written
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
        records, failures = self._frequencies(tracks, now)
        return {
            **{f"Attribute{which}List": found for which, found in lists.items()},
            "AttributeErrorList": [t.failure * (t.mode is not Mode.STOPPED) for t in tracks],
            "AttributeEventNumberList": [track.events for track in tracks],
            "AttributeTTLList": self._lifetimes,
            "AttributePendingList": [t.name for t in tracks if t.batch > written],
            "AttributeRecordFreqList": records,
            "AttributeFailureFreqList": failures,
            "AttributeRecordFreq": math.fsum(records),
            "AttributeFailureFreq": math.fsum(failures),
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
