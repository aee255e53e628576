"""How an alarm is described to clients, in JSON."""

from datetime import UTC, datetime
from itertools import islice
from typing import Any

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.journal import store
from ska_elements.alarms.lifecycle import AlarmState, Status
from ska_elements.alarms.rules.rule import join_fields, load_string
from ska_elements.formula.cell import Cell
from ska_elements.formula.live import Board
from ska_elements.formula.values import Labelled, Unknown
from ska_elements.model import Reading

_TREND_INPUTS = 12
_LONGEST_VALUE = 200
_PRIORITY = {
    AlarmState.ALARM: "NEW",
    AlarmState.RETURNED_TO_NORMAL: "NEW",
    AlarmState.ACKNOWLEDGED: "ACK",
    AlarmState.SHELVED: "SHELVED",
}


def timestamp(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S.%f}"


def handled_by(status: Status) -> dict[str, str] | None:
    """Say who has acknowledged, shelved or disabled an alarm, for as long as that holds."""
    holds = {
        "ack": status.state is AlarmState.ACKNOWLEDGED,
        "unshelve": status.state is AlarmState.ACKNOWLEDGED,
        "shelve": status.shelved_until,
        "disable": status.disabled,
    }
    if not holds.get(status.handling):
        return None
    return {"action": status.handling, **status.handled_by._asdict()}


def row(engine: Engine, alarm: Alarm) -> dict[str, Any]:
    """All that a display needs for one line."""
    rule, status = alarm.rule, alarm.status
    blind_since = (status.blind_since or alarm.trouble_began) if alarm.trouble else None
    tripped_by = alarm.episode.tripped_by if status.state else ()
    inputs = [name for name, _ in tripped_by] or [
        cell.name for cell in islice(alarm.condition.inputs(), _TREND_INPUTS)
    ]
    return {
        "tag": rule.tag,
        "occurrence": status.occurrence,
        "attribute": alarm.attribute,
        "state": status.state.name,
        "since": (status.state is AlarmState.NORMAL and blind_since) or status.since,
        "blind_since": blind_since,
        "active": status.active,
        "onset": status.onset or None,
        "latched": status.latched,
        "first_out": engine.first_out.of(rule),
        "failure": alarm.trouble.reason if alarm.trouble else "",
        "hidden_by": alarm.hidden_by,
        "shelved_until": status.shelved_until or None,
        "silenced_until": status.silenced_until or None,
        "silenced": bool(status.silenced_until) or status.stopped_audible == status.occurrence,
        "max_shelve": rule.shlvd_time,
        "last_action": {"action": status.action, **status.actor._asdict()}
        if status.action
        else None,
        "handled_by": handled_by(status),
        "protection": alarm.protection.described() if alarm.protection else None,
        "tripped_by": {name: _tripping(engine.board, name, each) for name, each in tripped_by},
        "notified": alarm.episode.notified if status.state else {},
        "trend": [name for name in dict.fromkeys(inputs) if "/" in name][:_TREND_INPUTS],
        **additional_info(engine, alarm),
    }


def _tripping(board: Board, name: str, reading: Reading) -> Any:
    value, cell = store.jsonable(reading.value), board.cells.get(name)
    if cell and isinstance(cell.latest, Labelled) and isinstance(value, int):
        return Labelled(value, cell.latest.labels).label
    return value[:_LONGEST_VALUE] if isinstance(value, str) else value


def additional_info(engine: Engine, alarm: Alarm) -> dict[str, Any]:
    rule = alarm.rule
    return {
        "tag": rule.tag,
        "priority": rule.priority,
        "groups": rule.group,
        **{name: getattr(rule, name) for name in ("message", "cause", "response", "url")},
        "sources": rule.formula.devices,
    }


def rule_info(engine: Engine, alarm: Alarm) -> dict[str, Any]:
    rule, written = alarm.rule, dict(alarm.rule.written)
    texts = ("formula", "clear", "suppress", "protect", "safe_when")
    plain: tuple[str, ...] = (
        "on_delay",
        "off_delay",
        "deadband",
        "latch",
        "on_command",
        "off_command",
    )
    plain += ("safe_within", "protect_if_blind")
    return {
        **additional_info(engine, alarm),
        **{name: written.get(name, "") for name in texts},
        **{name: getattr(rule, name) for name in plain},
        "max_shelve": rule.shlvd_time,
        "enabled": not alarm.status.disabled,
        "load": load_string(rule, not alarm.status.disabled),
    }


def data(engine: Engine, alarm: Alarm) -> dict[str, Any]:
    cells = {cell.name: cell for binding in alarm.bindings for cell in binding.inputs()}
    return {
        **row(engine, alarm),
        "quality": alarm.quality.name,
        "alarm_priority": _PRIORITY.get(alarm.status.state, "NONE"),
        "rises": alarm.status.rises,
        "inputs": [_input(engine.board, cell) for cell in cells.values()],
    }


def _input(board: Board, cell: Cell) -> dict[str, Any]:
    found = {"name": cell.name, "value": None, "time": None, "quality": "INVALID"}
    if cell.reading:
        found |= store.described(cell.reading)
    if isinstance(cell.latest, Labelled):
        found["label"] = cell.latest.label
    reason = cell.value.reason if isinstance(cell.value, Unknown) else ""
    return {**found, "reason": reason, **board.delivery(cell.name)}


def input_summary(name: str, delivery: dict[str, bool], failure: str) -> str:
    flags = ((key, str(int(value))) for key, value in delivery.items())
    return join_fields((("event", name), *flags, ("exception", failure)))
