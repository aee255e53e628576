"""The alarms of one handler that are not normal."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rules.rule import BANDS, PRIORITIES
from ska_elements.console import words
from ska_elements.console.scope import Live
from ska_elements.model import Reading
from ska_elements.parsing.names import short_name
from ska_elements.runtime.subscribe.subscriber import Subscriber

_TEXTS = ("tag", "priority", "message", "cause", "response", "url", "failure", "hidden_by")


def element_of(name: str) -> str:
    """The element that a device or an attribute belongs to, which is its domain."""
    return short_name(name).partition("/")[0].lower()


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
    values: list[str]
    """What tripped it, each as `name = value`."""
    elements: frozenset[str]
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
    def audible(self) -> bool:
        """One that has returned counts, or it could come and go between two frames unheard."""
        return self.unacknowledged and not self.details.get("silenced")

    @property
    def urgency(self) -> tuple[bool, int, float, str]:
        return not self.state.annunciated, PRIORITIES.index(self.priority), -self.time, self.tag


@dataclass(slots=True)
class Tally:
    """Some alarms, counted."""

    bands: Counter[str] = field(default_factory=Counter)
    """The annunciated ones."""
    unacknowledged: Counter[str] = field(default_factory=Counter)
    hidden: Counter[str] = field(default_factory=Counter)
    """By the state's name."""
    blind: int = 0

    @classmethod
    def of(cls, alarms: Iterable[Alarm]) -> "Tally":
        tally = cls()
        for alarm in alarms:
            tally.blind += alarm.blind
            if alarm.state.annunciated:
                tally.bands[alarm.band] += 1
                tally.unacknowledged[alarm.band] += alarm.unacknowledged
            elif alarm.state.hidden:
                tally.hidden[alarm.state.name] += 1
        return tally

    @classmethod
    def by(
        cls, alarms: Iterable[Alarm], names: Callable[[Alarm], Iterable[str]]
    ) -> dict[str, "Tally"]:
        """Count each alarm under each of its names."""
        groups = defaultdict[str, list[Alarm]](list)
        for alarm in alarms:
            for name in names(alarm):
                groups[name].append(alarm)
        return {name: cls.of(group) for name, group in groups.items()}

    @property
    def urgency(self) -> tuple[bool, ...]:
        """Sorts by the gravest priority alone, so that a tile does not move with each count."""
        top = next((band for band in BANDS.values() if self.bands[band]), "")
        return top != "high", top != "medium", top != "low", not (top or self.blind)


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
        # A central console may meet a handler of an earlier release, whose rows lack these.
        row = {"protection": None, "tripped_by": {}, "trend": [], "notified": {}} | json.loads(line)
        state, priority = AlarmState[row["state"]], PRIORITIES[PRIORITIES.index(row["priority"])]
        began = float((state.annunciated and row["onset"]) or row["since"])
        row["occurrence"] = int(row["occurrence"])
        if about := row["protection"]:
            row["protection"] = {key: str(about[key]) for key in ("state", "cause", "failure")}
            row["protection"]["actions"] = "; ".join(about["actions"])
        values = [words.input_text(*each) for each in row["tripped_by"].items()]
        # Of a rule over many elements, those that tripped it.
        named = [name for name in row["tripped_by"] if "/" in name] or row["sources"]
        elements = frozenset(e for e in map(element_of, named) if "*" not in e)
        shown = " ".join([handler, words.utc(began), *values, *_shown(row, state)]).lower()
        elements = elements or frozenset([element_of(handler)])
        return Alarm(handler, row["tag"], state, priority, began, row, values, elements, shown)
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def _shown(row: dict[str, Any], state: AlarmState) -> list[str]:
    """The texts of an alarm's row in alarms.html."""
    found = [*(row[key] for key in _TEXTS), *row["groups"], *row["sources"]]
    found.append(words.alarm_state(state.name) if state else "Not known")
    found += [f"notified {route} {words.utc(at)}" for route, at in row["notified"].items()]
    if by := row["handled_by"]:
        found += [by["user"] or by["host"], by["comment"]]
    if row["protection"]:
        found += ["protection", *row["protection"].values()]
    if row["shelved_until"]:
        found.append(f"until {words.utc(row['shelved_until'])}")
    marks = {
        "blind": row["failure"],
        "first out": row["first_out"],
        "latched": row["latched"] and not row["active"],
        "silenced": row.get("silenced") and state.annunciated,
        "the condition is present": state.hidden and row["active"],
    }
    return found + [mark for mark, is_shown in marks.items() if is_shown]
