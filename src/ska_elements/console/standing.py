"""The alarms of one handler that are not normal."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rules.rule import PRIORITIES
from ska_elements.console.scope import Live
from ska_elements.model import Reading
from ska_elements.runtime.subscribe.subscriber import Subscriber

BANDS = dict(zip(PRIORITIES, 3 * ["high"] + 2 * ["medium"] + 3 * ["low"], strict=True))
"""Elettra's eight priorities, as the three that a display can tell apart by colour and shape."""


@dataclass(frozen=True, slots=True)
class Alarm:
    handler: str
    tag: str
    state: AlarmState
    priority: str
    time: float
    """When its condition began, which an acknowledgement does not change."""
    details: dict[str, Any]
    """The handler's whole line."""
    words: str
    """What a search looks in."""

    @property
    def target(self) -> str:
        """How an action names it, so that the action cannot hit a later occurrence."""
        return f"{self.tag}@{self.details['occurrence']}"

    @property
    def band(self) -> str:
        return BANDS[self.priority]

    @property
    def blind(self) -> bool:
        return bool(self.details["failure"])

    @property
    def protecting(self) -> bool:
        """Whether its protection is driving or holding equipment, even if the alarm is hidden."""
        return bool(self.details["protection"] and self.details["protection"]["cause"])

    @property
    def unacknowledged(self) -> bool:
        return self.state in (AlarmState.ALARM, AlarmState.RETURNED_TO_NORMAL)

    @property
    def urgency(self) -> tuple[bool, int, float, str]:
        return not self.state.annunciated, PRIORITIES.index(self.priority), -self.time, self.tag


class Standing(Live):
    """Keeps the last list when the handler is lost, so that its alarms do not seem to have gone."""

    def __init__(self, subscriber: Subscriber, handler: str, changed: Callable[[], None]) -> None:
        self._handler = handler
        self._unread: Any = None
        self._alarms: dict[str, Alarm] = {}
        self.unreadable = 0
        super().__init__(subscriber, f"{handler}/standingAlarms", changed)

    def take(self, reading: Reading) -> None:
        if reading.value is not None:
            self._unread = reading.value
        super().take(reading)

    def alarms(self) -> list[Alarm]:
        if self._unread is not None:
            lines, self._unread = self._unread, None
            lines = lines if isinstance(lines, tuple) else [str(lines)]
            read = {line: self._alarms.get(line) or _read(self._handler, line) for line in lines}
            self._alarms = {line: alarm for line, alarm in read.items() if alarm}
            self.unreadable = len(read) - len(self._alarms)
        return list(self._alarms.values())


def _read(handler: str, line: str) -> Alarm | None:
    try:
        row = json.loads(line)
        state, priority = AlarmState[row["state"]], PRIORITIES[PRIORITIES.index(row["priority"])]
        began = float((state.annunciated and row["onset"]) or row["since"])
        row["occurrence"] = int(row["occurrence"])
        if about := row.setdefault("protection", None):
            row["protection"] = {key: str(about[key]) for key in ("state", "cause", "failure")}
        words = " ".join(
            [row["tag"], row["message"], row["failure"], *row["groups"], *row["sources"]]
        )
        return Alarm(handler, row["tag"], state, priority, began, row, words.lower())
    except (ValueError, LookupError, TypeError):
        return None
