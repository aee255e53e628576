"""An alarm in the forms of Elettra's AlarmHandler, for the scripts and panels that read those."""

import json
import math
from collections.abc import Sequence

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.answers import timestamp
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.journal import store
from ska_elements.alarms.lifecycle import AlarmState, Status
from ska_elements.alarms.rules.rule import described, join_fields, load_string
from ska_elements.formula.values import ALARM_MNEMONICS
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion


def is_new(status: Status) -> bool:
    """Whether an alarm is in ALARM, and has had no StopAudible since it last occurred."""
    return status.state is AlarmState.ALARM and status.stopped_audible != status.occurrence


def is_audible(status: Status) -> bool:
    return is_new(status) and not status.silenced_until


def error(alarm: Alarm) -> str:
    """Give the reason if the state is Elettra's ERROR.

    An input that has failed does not turn into ERROR an alarm that the other inputs prove.
    """
    is_proved = alarm.status.state.abnormal and not alarm.blind
    return alarm.trouble.reason if alarm.trouble and not is_proved else ""


def minutes_left(alarm: Alarm, now: float) -> int:
    """Count the minutes left of a shelf or a silence. -1 says that the rule allows neither."""
    if until := alarm.status.shelved_until or alarm.status.silenced_until:
        return max(1, math.ceil(round(until - now, 3) / 60))
    return 0 if alarm.rule.shlvd_time else -1


def summary(alarm: Alarm) -> str:
    """The line of `alarmSummary`."""
    rule, status = alarm.rule, alarm.status
    is_error = error(alarm) and not status.state.hidden
    return join_fields(
        (
            ("tag", rule.tag),
            ("state", "ERROR" if is_error else ALARM_MNEMONICS[status.state]),
            ("priority", rule.priority),
            ("time", timestamp(status.since)),
            ("formula", rule.formula.text),
            ("message", rule.message),
        )
    )


def record(alarm: Alarm, now: float) -> str:
    """The ten tab-separated fields of `alarm`, or for a hidden alarm those of `alarmDisabled`."""
    rule, status = alarm.rule, alarm.status
    if status.state.hidden:
        state, text, last = ALARM_MNEMONICS[status.state], rule.message, ""
    else:
        reason = error(alarm)
        state = "ERROR" if reason else "ALARM" if status.state.abnormal else "NORMAL"
        text, last = reason or rule.message, "NEW" if is_audible(status) else " "
    fields = (
        *map(int, f"{status.since:.6f}".split(".")),
        rule.tag,
        state,
        "ACK" if _is_acknowledged(status) else "NACK",
        rule.priority,
        minutes_left(alarm, now),
        "|".join(rule.group) or "none",
        " ".join(text.split()),
        last,
    )
    return "\t".join(map(str, fields))


def info(alarm: Alarm, keys: Sequence[str], frequency: int, now: float) -> list[str]:
    """Answer GetAlarmInfo."""
    status, reason = alarm.status, error(alarm)
    rule = described(alarm.rule, not status.disabled)
    values = (
        {"Reason": "InputFailure", "Desc": reason, "Origin": alarm.rule.tag}
        if reason
        else {name: store.jsonable(reading.value) for name, reading in alarm.inputs()}
    )
    fields = {
        "tag": rule.pop("tag"),
        "state": "ERROR" if reason else ALARM_MNEMONICS[status.state],
        "message": f'"{rule.pop("message")}"',
        "url": rule.pop("url"),
        "formula": rule.pop("formula"),
        "values": json.dumps(values, separators=(",", ":")),
        "quality": "ATTR_INVALID" if reason else f"ATTR_{alarm.quality.name}",
        "enabled": rule.pop("enabled"),
        "shelved": int(bool(status.shelved_until)),
        "ack": int(_is_acknowledged(status)),
        "audible": int(is_new(status)),
        "counter": status.rises,
        "freq_counter": frequency,
        **{key: rule.pop(key) for key in ("on_delay", "off_delay", "priority", "shlvd_time")},
        "shlvd_end": minutes_left(alarm, now),
        **rule,
    }
    for key in keys:
        if key.lower() not in fields:
            raise ValueError(f'there is no key "{key[:60]}"{suggestion(key, fields)}')
    return [f"{key}={fields[key]}" for key in map(str.lower, keys or fields)]


def search(engine: Engine, pattern: str) -> list[str]:
    """Give the Load strings of the rules whose tag contains a pattern."""
    matches = matcher([f"*{pattern.strip()[:256]}*"])
    return [
        load_string(alarm.rule, not alarm.status.disabled)
        for alarm in engine.alarms.values()
        if not alarm.rule.is_built_in and matches(alarm.rule.tag)
    ]


def _is_acknowledged(status: Status) -> bool:
    return status.state not in (AlarmState.ALARM, AlarmState.RETURNED_TO_NORMAL)
