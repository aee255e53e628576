"""What an operator can do to alarms. Each checks all of them before it changes one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.lifecycle import Actor, AlarmState
from ska_elements.alarms.names import MAX_ALARMS
from ska_elements.alarms.rule import MAX_TEXT, duration
from ska_elements.model import ElementError
from ska_elements.model.text import suggestion


@dataclass(frozen=True, slots=True)
class Request:
    """A command's argument: Elettra's tags, and our `key=value` items among them."""

    tags: tuple[str, ...]
    actor: Actor
    seconds: float | None = None


def read_request(items: Sequence[str], host: str, timed: bool = False) -> Request:
    if len(items) > MAX_ALARMS + 3:
        raise ValueError(f"a command takes at most {MAX_ALARMS:,} tags")
    known = ("user", "comment", "duration") if timed else ("user", "comment")
    tags, options = [], {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            tags.append(key)
        elif key.lower() not in known:
            hint = suggestion(key, known) or f"; there are {', '.join(known)}"
            raise ValueError(f'there is no option "{key[:60]}"{hint}')
        elif len(value) > MAX_TEXT:
            raise ValueError(f"{key} has more than {MAX_TEXT} characters")
        else:
            options[key.lower()] = value
    actor = Actor(options.get("user", ""), host, options.get("comment", ""))
    seconds = duration(options["duration"], 60) if "duration" in options else None
    return Request(tuple(tags), actor, seconds)


def acknowledge(engine: Engine, request: Request) -> None:
    for alarm in _named(engine, request.tags):
        if alarm.status.state in (AlarmState.ALARM, AlarmState.RETURNED_TO_NORMAL):
            alarm.act("ack", request.actor, latched=False)


def shelve(engine: Engine, request: Request) -> None:
    for alarm, seconds in _timed(engine, request):
        until = engine.board.clock.now() + seconds
        alarm.act("shelve", request.actor, f"for {seconds:g} s", shelved_until=until, latched=False)


def unshelve(engine: Engine, request: Request) -> None:
    for alarm in _named(engine, request.tags):
        if alarm.status.shelved_until:
            alarm.act("unshelve", request.actor, shelved_until=0)


def silence(engine: Engine, request: Request) -> None:
    for alarm, seconds in _timed(engine, request):
        until = engine.board.clock.now() + seconds
        alarm.act("silence", request.actor, f"for {seconds:g} s", silenced_until=until)


def disable(engine: Engine, request: Request) -> None:
    for alarm in _named(engine, request.tags):
        if not alarm.status.disabled:
            alarm.act("disable", request.actor, disabled=True, latched=False, **_UNTIMED)


def enable(engine: Engine, request: Request) -> None:
    for alarm in _named(engine, request.tags):
        if alarm.status.disabled or alarm.status.shelved_until or alarm.status.silenced_until:
            alarm.act("enable", request.actor, disabled=False, **_UNTIMED)


def set_priority(engine: Engine, request: Request) -> None:
    """The guidelines' SetAlarmPriority, whose last tag is NEW, ACK, SHELVED or NONE."""
    priority = request.tags[-1].upper() if len(request.tags) > 1 else ""
    if priority not in ("NEW", "ACK", "SHELVED", "NONE"):
        raise ValueError("give a tag, and then NEW, ACK, SHELVED or NONE")
    request = Request(request.tags[:-1], request.actor, request.seconds)
    alarms = _named(engine, request.tags)
    for alarm in alarms:
        if priority in ("NEW", "NONE") and alarm.status.active != (priority == "NEW"):
            condition = "present" if alarm.status.active else "absent"
            cause = f"{alarm.rule.tag} cannot be {priority} while its condition is {condition}"
            raise ElementError("NOT_ALLOWED", cause)
    if priority == "SHELVED":
        shelve(engine, request)
    elif priority == "NEW":
        for alarm in alarms:
            if alarm.status.state is AlarmState.ACKNOWLEDGED or alarm.status.shelved_until:
                alarm.act("renew", request.actor, state=AlarmState.NORMAL, shelved_until=0)
    else:
        unshelve(engine, request)
        acknowledge(engine, request)


_UNTIMED: dict[str, Any] = {"shelved_until": 0, "silenced_until": 0}


def _named(engine: Engine, tags: Iterable[str]) -> list[Alarm]:
    return list(dict.fromkeys(engine.find(tag) for tag in tags))


def _timed(engine: Engine, request: Request) -> list[tuple[Alarm, float]]:
    found = []
    for alarm in _named(engine, request.tags):
        tag, longest = alarm.rule.tag, alarm.rule.shlvd_time
        seconds = longest if request.seconds is None else request.seconds
        if alarm.status.disabled:
            raise ElementError("NOT_ENABLED", f"{tag} is disabled")
        if alarm.status.shelved_until:
            raise ElementError("ALREADY_SHELVED", f"{tag} is already shelved")
        if not longest:
            raise ElementError("NOT_ALLOWED", f"the rule of {tag} forbids shelving and silencing")
        if not 0 < seconds <= longest:
            cause = f"the duration for {tag} must be above 0 and at most {longest / 60:g} min"
            raise ElementError("NOT_ALLOWED", cause)
        found.append((alarm, seconds))
    return found
