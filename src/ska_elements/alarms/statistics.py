"""Keeps the ISA-18.2 figures of a running handler."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from ska_elements.alarms.engine import Engine
from ska_elements.alarms.figures import Figures, Thresholds
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.file import MAX_RESTORED, Restored
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.formula.live import Clock

WINDOW = 86400
"""The seconds that the live figures cover."""


class Statistics:
    """Entries are only collected as they come, and counted when the figures are asked for."""

    def __init__(
        self, clock: Clock, journal: Journal, found: Restored, thresholds: Thresholds
    ) -> None:
        self._clock, self._journal = clock, journal
        self._uncounted = found.entries
        self.whole_since = found.whole_since or clock.now()
        """From when the journal lacks no entry."""
        is_cut = len(found.entries) >= MAX_RESTORED
        began = max(self.whole_since, found.entries[0].time if is_cut else 0)
        journal.put("handler", "thresholds", asdict(thresholds))
        self.figures = Figures(began, thresholds)
        self.figures.reset(found.facts.get("handler", {}).get("reset", 0))

    def take(self, entry: store.JournalRecord) -> None:
        if entry.state is AlarmState.ALARM or entry.event in ("rise", "return"):
            self._uncounted.append(entry)

    def reset(self) -> None:
        self.figures.reset(self._clock.now())
        self._journal.put("handler", "reset", self.figures.reset_at)

    def summary(self, engine: Engine) -> dict[str, Any]:
        for entry in self._uncounted:
            self.figures.add(entry)
        self._uncounted = []
        statuses = ((alarm.rule.tag, alarm.status) for alarm in engine.alarms.values())
        now = self._clock.now()
        self.figures.begin_at(max(now - WINDOW, self.whole_since), MAX_RESTORED)
        return {**self.figures.summary(now, statuses), "journal_since": self.whole_since}

    def attributes(self, engine: Engine, tags: Iterable[str]) -> dict[str, Any]:
        """Give the values of the device's attributes. `tags` has the order of `alarmList`."""
        found = self.summary(engine)

        def lines(name: str, form: Callable[[Any], str] = str) -> list[str]:
            return [f"{key}: {form(value)}" for key, value in found[name].items()]

        counts = self.figures.since_reset
        return {
            "annunciationRate": found["rate"],
            "flood": found["flood"],
            "chatteringAlarms": lines("chattering"),
            "fleetingAlarms": lines("fleeting"),
            "staleAlarms": found["stale"],
            "worstAlarms": lines("worst"),
            "priorityMix": lines("priority_mix", "{:.1f}%".format),
            "alarmFrequency": [counts.get(tag, 0) for tag in tags],
            "StatisticsResetTime": found["until"] - max(found["since"], self.figures.reset_at),
        }
