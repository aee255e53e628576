"""The performance figures of ISA-18.2, for the handler's attributes and for reports."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from ska_elements.alarms.lifecycle import AlarmState, Status
from ska_elements.alarms.rule import PRIORITIES
from ska_elements.alarms.store import Entry

PERIOD = 600
FLOOD_ABOVE = 10
FLOOD_ENDS_BELOW = 5
CHATTER_WITHIN = 60


@dataclass(frozen=True, slots=True)
class Thresholds:
    """What the standard leaves to a site."""

    chatter: int = 3
    """Annunciations within a minute."""
    fleeting: float = 5
    """Seconds within which a fleeting alarm returns."""
    stale: float = 86400


@dataclass(slots=True)
class _Period:
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By kind (tag, priority, chattering or fleeting) and name."""
    total: int = 0
    flooded: float = 0


def stale(statuses: Iterable[tuple[str, Status]], now: float, thresholds: Thresholds) -> list[str]:
    limit = now - thresholds.stale
    return [tag for tag, status in statuses if 0 < status.risen < limit and status.state.abnormal]


class Figures:
    """Takes journal entries in order. It keeps `window` seconds, to the nearest ten minutes."""

    def __init__(self, start: float, window: float, thresholds: Thresholds) -> None:
        self.thresholds = thresholds
        self._start, self._window = start, window
        self._periods: dict[int, _Period] = {}
        self._totals: Counter[tuple[str, str]] = Counter()
        self._recent: deque[float] = deque()
        self._rises: dict[str, deque[float]] = {}
        self._flood_since: float | None = None

    def add(self, entry: Entry) -> None:
        if entry.state is AlarmState.ALARM and entry.before is not AlarmState.ALARM:
            self._advance(entry.time)
            self._recent.append(entry.time)
            if self._flood_since is None and len(self._recent) > FLOOD_ABOVE:
                self._flood_since = entry.time
            self._period(entry.time).total += 1
            self._count(entry.time, "tag", entry.tag)
            self._count(entry.time, "priority", entry.priority)
            rises = self._rises.setdefault(entry.tag, deque(maxlen=self.thresholds.chatter))
            rises.append(entry.time)
            if len(rises) == rises.maxlen and entry.time - rises[0] <= CHATTER_WITHIN:
                self._count(entry.time, "chattering", entry.tag)
        elif entry.event == "return" and entry.before.abnormal:
            rises = self._rises.get(entry.tag, deque())
            if rises and entry.time - rises[-1] <= self.thresholds.fleeting:
                self._count(entry.time, "fleeting", entry.tag)

    @property
    def counts(self) -> dict[str, int]:
        """Annunciations by tag."""
        return {name: count for (kind, name), count in self._totals.items() if kind == "tag"}

    def summary(self, now: float, statuses: Iterable[tuple[str, Status]]) -> dict[str, Any]:
        self._advance(now)
        seconds = max(now - max(self._start, now - self._window), PERIOD)
        periods = self._periods.values()
        total = sum(period.total for period in periods)
        kinds: dict[str, Counter[str]] = {
            kind: Counter() for kind in ("tag", "priority", "chattering", "fleeting")
        }
        for (kind, name), count in self._totals.items():
            kinds[kind][name] = count
        return {
            "seconds": round(seconds),
            "annunciations": total,
            "rate": len(self._recent),
            "average_rate": total * PERIOD / seconds,
            "peak_rate": max((period.total for period in periods), default=0),
            "flood": self._flood_since is not None,
            "flood_percent": min(100, 100 * sum(period.flooded for period in periods) / seconds),
            "chattering": dict(kinds["chattering"].most_common()),
            "fleeting": dict(kinds["fleeting"].most_common()),
            "stale": stale(statuses, now, self.thresholds),
            "thresholds": asdict(self.thresholds),
            "worst": dict(kinds["tag"].most_common(10)),
            "priority_mix": {
                name: 100 * count / total
                for name in PRIORITIES
                if (count := kinds["priority"][name])
            },
        }

    def _period(self, time: float) -> _Period:
        number = int(time // PERIOD)
        if number not in self._periods:
            self._periods[number] = _Period()
        return self._periods[number]

    def _count(self, time: float, kind: str, name: str) -> None:
        self._period(time).counts[kind, name] += 1
        self._totals[kind, name] += 1

    def _advance(self, now: float) -> None:
        while self._recent and self._recent[0] <= now - PERIOD:
            left = self._recent.popleft() + PERIOD
            if self._flood_since is not None and len(self._recent) < FLOOD_ENDS_BELOW:
                self._period(left).flooded += left - self._flood_since
                self._flood_since = None
        if self._flood_since is not None and now > self._flood_since:
            self._period(now).flooded += now - self._flood_since
            self._flood_since = now
        while self._periods and (next(iter(self._periods)) + 1) * PERIOD < now - self._window:
            self._totals -= self._periods.pop(next(iter(self._periods))).counts
