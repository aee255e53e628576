"""The list attributes. A change costs one note; the lists are rebuilt later, and together."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from ska_elements.alarms import answers, elettra
from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.names import MAX_ALARMS, MAX_INPUTS, STATE_LISTS, key_of
from ska_elements.formula.live import Board
from ska_elements.formula.values import Unknown

ELETTRA_LINES = 1024
_NAMES = (
    *STATE_LISTS.values(),
    *("alarmList", "alarmSilenced", "alarmDisabled", "failedAlarms", "alarmSummary", "alarm"),
    *(
        "activeAlarms",
        "standingAlarms",
        "elementAlarms",
        "alarmAudible",
        "protections",
        "alarm errors",
    ),
)


class Lists:
    def __init__(self) -> None:
        self.touched: dict[str, Alarm | None] = {}
        """The alarms whose lines are out of date. None is one that has been removed."""
        self._lists: dict[str, dict[str, str]] = {name: {} for name in _NAMES}
        self._lines: dict[str, dict[str, str]] = {}
        self._changed = set(_NAMES)
        self._countdowns: dict[str, int] = {}
        """The minutes left that the lines of shelved and silenced alarms show."""
        self._first: dict[str, str] = {}
        self._revision = -1
        self._inputs: dict[str, tuple[str, str]] = {}
        """Each input's failure, and the line of eventSummary that was made from it."""

    @property
    def tags(self) -> Iterable[str]:
        """The tags in the order of alarmList."""
        return self._lists["alarmList"].values()

    def put(self, key: str, lines: dict[str, str]) -> None:
        """Say which lists something is on, and with what line."""
        old = self._lines.pop(key, {})
        if lines:
            self._lines[key] = lines
        for name in old.keys() - lines.keys():
            del self._lists[name][key]
            self._changed.add(name)
        for name, line in lines.items():
            if old.get(name) != line:
                self._lists[name][key] = line
                self._changed.add(name)

    def changes(self, engine: Engine) -> Iterator[tuple[str, Any]]:
        """Give each attribute that may have changed, with its value."""
        first = engine.first_out.tags
        for _, tag in first.items() ^ self._first.items():
            if alarm := engine.alarms.get(key_of(tag)):
                self.touched[alarm.key] = alarm
        self._first = first
        now = engine.board.clock.now()
        for key, shown in self._countdowns.items():
            if (alarm := engine.alarms.get(key)) and elettra.minutes_left(alarm, now) != shown:
                self.touched[key] = alarm
        touched, self.touched = self.touched, {}
        for key, alarm in touched.items():
            self.put(key, _lines(engine, alarm, now) if alarm else {})
            self._countdowns.pop(key, None)
            if alarm and (minutes := elettra.minutes_left(alarm, now)) > 0:
                self._countdowns[key] = minutes
        changed, self._changed = self._changed, set()
        for name in changed - {"alarmAudible", "alarm", "alarm errors"}:
            yield name, list(self._lists[name].values())[: 2 * MAX_ALARMS]
        if changed & {"alarm", "alarm errors"}:
            # Errors come last, so that one dead device cannot crowd out what is annunciated.
            records = [*self._lists["alarm"].values(), *self._lists["alarm errors"].values()]
            yield "alarm", records[:ELETTRA_LINES]
        yield "alarmAudible", bool(self._lists["alarmAudible"])
        yield "firstOut", [f"{group}: {tag}" for group, tag in sorted(first.items())][:MAX_ALARMS]
        yield from self._input_changes(engine.board)

    def _input_changes(self, board: Board) -> Iterator[tuple[str, Any]]:
        inputs, changed = self._inputs, self._revision != board.revision
        if changed:
            self._revision = board.revision
            names = [c.name for c in board.cells.values() if c.device and c.members is None]
            self._inputs = inputs = dict.fromkeys(names[:MAX_INPUTS], ("?", ""))
            yield "eventList", list(inputs)
        # Every input is looked at, since a second one may fail without its alarm changing.
        for name, (known, _) in inputs.items():
            value = board.cells[name].value
            reason = value.reason if isinstance(value, Unknown) else ""
            if reason != known:
                inputs[name] = reason, answers.input_summary(name, board.delivery(name), reason)
                changed = True
        if changed:
            yield "eventSummary", [line for _, line in inputs.values()]


def _lines(engine: Engine, alarm: Alarm, now: float) -> dict[str, str]:
    tag, status = alarm.rule.tag, alarm.status
    flags = {
        "alarmList": True,
        STATE_LISTS[status.state]: status.state is not AlarmState.NORMAL or not alarm.trouble,
        "alarmSilenced": status.silenced_until,
        "alarmAudible": elettra.is_audible(status),
        "activeAlarms": status.state.abnormal,
    }
    lines = {name: tag for name, wanted in flags.items() if wanted}
    if alarm.trouble:
        lines["failedAlarms"] = f"{tag}: {alarm.trouble.reason}"
    lines["alarmSummary"] = elettra.summary(alarm)
    if status.state.annunciated:
        lines["alarm"] = elettra.record(alarm, now)
    elif status.state in (AlarmState.SHELVED, AlarmState.OUT_OF_SERVICE):
        lines["alarmDisabled"] = elettra.record(alarm, now)
    elif alarm.trouble and status.state is AlarmState.NORMAL:
        lines["alarm errors"] = elettra.record(alarm, now)
    if status.state is not AlarmState.NORMAL or alarm.trouble:
        lines["standingAlarms"] = json.dumps(answers.row(engine, alarm))
    if alarm.protection:
        lines["protections"] = json.dumps({"tag": tag, **alarm.protection.described()})
    return lines
