"""Tells where a rule is not what an operator or the configuration last made it."""

import json
from collections.abc import Callable

from ska_elements.alarms.display import Display
from ska_elements.alarms.health import HealthParts, first_few
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rules.catalogue import Catalogue
from ska_elements.formula.live import Clock
from ska_elements.model import HealthState
from ska_elements.parsing.text import with_literal_escapes


class Notices:
    """Journals a catalogue's notices, and shows the surprising ones until the rule is changed."""

    def __init__(
        self, clock: Clock, journal: Journal, display: Display, health: HealthParts
    ) -> None:
        self._clock, self._journal = clock, journal
        self._display, self._health = display, health
        self._surprises: dict[str, str] = {}

    def take(self, catalogue: Catalogue, state_of: Callable[[str], AlarmState]) -> None:
        """Replace the earlier notices. `state_of` gives an alarm's state before, by its key."""
        self._surprises = {}
        for notice in catalogue.notices:
            rule, event, detail = notice
            state, now = state_of(rule.key), self._clock.now()
            self._journal.record(
                store.JournalRecord(
                    now, rule.tag, event, state, state, rule.priority, detail=detail
                )
            )
            if notice.is_surprise:
                self._surprises[rule.key] = f"{rule.tag}: {detail}"
            elif state.annunciated and rule.key not in catalogue.rules:
                # A slip in its tag, or a file that was cut short, reads as a rule that was removed.
                gone = f"it is no longer configured, so its alarm has gone while {state.name}"
                self._surprises[rule.key] = f"{rule.tag}: {gone}"

    def show(self) -> None:
        if lines := list(self._surprises.values()):
            self._display.log.warning("rules: %s", "; ".join(first_few(lines)))
        self._publish()

    def withdraw(self, key: str) -> None:
        """Stop showing a rule's notice, since an operator has changed the rule."""
        if self._surprises.pop(key, None):
            self._publish()

    def _publish(self) -> None:
        lines = list(self._surprises.values())
        self._display.publish("ruleNotices", [json.dumps(line) for line in lines[:1000]])
        self._health.set("notices", [*map(with_literal_escapes, lines)], "rule ", HealthState.OK)
