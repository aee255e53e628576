"""The performance figures of ISA-18.2, as docs/reference/alarm-journal.md defines them.

The attributes, GetAlarmStats, the console and the report all get theirs from here. Each figure
depends only on the journal's entries within the stretch of time that it covers.
"""

import bisect
import math
from array import array
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.alarms.journal.store import JournalRecord
from ska_elements.alarms.lifecycle import AlarmState, Status
from ska_elements.alarms.rules.rule import PRIORITIES

PERIOD = 600
FLOOD_ABOVE = 10
FLOOD_ENDS_BELOW = 5
CHATTER_WITHIN = 60


@dataclass(frozen=True, slots=True)
class Thresholds:
    """What the standard leaves to a site."""

    chatter: int = 3
    """Annunciated rises within a minute."""
    fleeting: float = 5
    """Seconds within which a fleeting alarm returns."""
    stale: float = 86400


@dataclass(slots=True)
class _Annunciation:
    time: float
    tag: str
    kinds: tuple[str, ...]
    """What it is counted under: its priority, and later perhaps chattering and fleeting."""


def stale(statuses: Iterable[tuple[str, Status]], now: float, thresholds: Thresholds) -> list[str]:
    limit = now - thresholds.stale
    return [tag for tag, status in statuses if 0 < status.risen < limit and status.state.abnormal]


class Figures:
    """Takes journal entries in order, and covers the time from `since` on.

    A run of chatter is marked on its first annunciation and a quick return on the annunciation
    before it, so that moving `since` only has to take the oldest annunciations off the counts.
    """

    def __init__(self, since: float, thresholds: Thresholds) -> None:
        self.since, self.thresholds = since, thresholds
        self.counts: Counter[str] = Counter()
        """Annunciations by tag."""
        self.since_reset: Counter[str] = Counter()
        """The same, for those after `reset_at`."""
        self.reset_at = 0.0
        self._by_kind: dict[str, Counter[str]] = {
            kind: Counter() for kind in (*PRIORITIES, "chattering", "fleeting")
        }
        self._annunciations: list[_Annunciation] = []
        self._times = array("d")
        self._rises: dict[str, deque[_Annunciation]] = {}
        self._unreturned: dict[str, _Annunciation] = {}

    def add(self, entry: JournalRecord) -> None:
        time, tag = entry.time, entry.tag
        if time < self.since:
            return
        earlier = self._unreturned.pop(tag, None) if entry.event in ("rise", "return") else None
        if earlier and entry.event == "return" and time - earlier.time <= self.thresholds.fleeting:
            self._mark(earlier, "fleeting")
        if entry.state is not AlarmState.ALARM or entry.before is AlarmState.ALARM:
            return
        new = _Annunciation(time, tag, ())
        place = bisect.bisect(self._times, time)  # The end, unless the clock was set back.
        self._times.insert(place, time)
        self._annunciations.insert(place, new)
        self.counts[tag] += 1
        self.since_reset[tag] += time > self.reset_at
        self._mark(new, entry.priority)
        if entry.event == "rise":
            self._unreturned[tag] = new
            rises = self._rises.setdefault(tag, deque(maxlen=self.thresholds.chatter))
            rises.append(new)
            if len(rises) == rises.maxlen and time - rises[0].time <= CHATTER_WITHIN:
                self._mark(rises[0], "chattering")

    def reset(self, time: float) -> None:
        self.reset_at = time
        self.since_reset = Counter(each.tag for each in self._annunciations if each.time > time)

    def begin_at(self, since: float, most: int) -> None:
        """Forget what is before a time, or before the newest `most` annunciations."""
        if len(self._times) > most:
            since = max(since, self._times[-most])
        self.since = max(self.since, since)
        count = bisect.bisect_left(self._times, self.since)
        for old in self._annunciations[:count]:
            self.since_reset[old.tag] -= old.time > self.reset_at
            for counter in (self.counts, *(self._by_kind[kind] for kind in old.kinds)):
                counter[old.tag] -= 1
                if not counter[old.tag]:
                    del counter[old.tag]
            if old.tag not in self.counts:
                del self.since_reset[old.tag]
        del self._annunciations[:count], self._times[:count]

    def summary(self, now: float, statuses: Iterable[tuple[str, Status]]) -> dict[str, Any]:
        times, seconds = np.array(self._times), max(0, now - self.since)
        total = len(times)
        # How many are in the ten minutes that begin with each.
        ahead = np.searchsorted(times, times + PERIOD, "right") - np.arange(total)
        starts, ends = _floods(times, ahead)
        flooded = float(np.sum(np.minimum(ends, now) - np.minimum(starts, now)))
        return {
            "since": self.since,
            "until": now,
            "seconds": round(seconds),
            "annunciations": total,
            "rate": int(
                np.searchsorted(times, now, "right") - np.searchsorted(times, now - PERIOD)
            ),
            "average_rate": total / max(1, math.ceil(seconds / PERIOD)),
            "peak_rate": int(ahead.max(initial=0)),
            "flood": bool(np.any((starts <= now) & (now <= ends))),
            "flood_percent": 100 * flooded / seconds if seconds else 0,
            "chattering": _ranked(self._by_kind["chattering"]),
            "fleeting": _ranked(self._by_kind["fleeting"]),
            "stale": stale(statuses, now, self.thresholds),
            "thresholds": asdict(self.thresholds),
            "worst": _ranked(self.counts, 10),
            "priority_mix": {
                name: 100 * count / total
                for name in PRIORITIES
                if (count := self._by_kind[name].total())
            },
        }

    def _mark(self, annunciation: _Annunciation, kind: str) -> None:
        if annunciation.time >= self.since:
            annunciation.kinds += (kind,)
            self._by_kind[kind][annunciation.tag] += 1


def _floods(times: NDArray[Any], ahead: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Find when each flood starts and ends. The last may end in the future."""
    high = times[FLOOD_ABOVE:][times[FLOOD_ABOVE:] <= times[:-FLOOD_ABOVE] + PERIOD]
    # The rate falls when an annunciation is ten minutes old, to the number of those after it.
    low = times[ahead - 1 < FLOOD_ENDS_BELOW] + PERIOD
    # A flood starts at the first high rate after one fall, if that comes before the next fall.
    after = np.searchsorted(high, np.append(-np.inf, low)[:-1], "right")
    starts = np.append(high, np.inf)[after]
    return starts[starts <= low], low[starts <= low]


def _ranked(counts: Counter[str], most: int | None = None) -> dict[str, int]:
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:most])
