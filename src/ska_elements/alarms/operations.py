"""What an operator can do to alarms. Each checks all of them before it changes one."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.answers import handled_by, timestamp
from ska_elements.alarms.elettra import is_new
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.lifecycle import Actor, AlarmState
from ska_elements.alarms.names import MAX_ALARMS
from ska_elements.alarms.rules.rule import MAX_TEXT, shelf_duration
from ska_elements.model import ElementError
from ska_elements.parsing.text import suggestion

DONE, UNCHANGED, UNSEEN, GONE = "done", "unchanged", "unseen", "gone"
_MOST_TOLD = 10


@dataclass(frozen=True, slots=True)
class Request:
    """A command's argument: Elettra's tags, and our `key=value` items among them."""

    tags: tuple[str, ...]
    """Each may end in `@` and the occurrence that the operator saw."""
    actor: Actor
    seconds: float | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it has nothing but tags, like those of Elettra's clients."""
        return not (self.actor.user or self.actor.comment or any("@" in t for t in self.tags))


class Outcome(NamedTuple):
    """What an action did to one alarm."""

    tag: str
    occurrence: int
    state: str
    result: str
    note: str
    """Why it is not simply what was asked for."""


Action = Callable[[Engine, Request], list[Outcome]]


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
    seconds = shelf_duration(options["duration"]) if "duration" in options else None
    return Request(tuple(tags), actor, seconds)


def complain(request: Request, outcomes: Sequence[Outcome]) -> None:
    """Raise for a command that has no answer in which to say that it did less than was asked."""
    unseen = [outcome for outcome in outcomes if outcome.result == UNSEEN]
    done = sum(outcome.result == DONE for outcome in outcomes)
    rest = f"; done for the {done:,} other{'s' * (done > 1)}" if done else ""
    if unseen:
        raise ElementError("NotSeen", "; ".join(notes(unseen)) + rest)
    if gone := [outcome for outcome in outcomes if outcome.result == GONE]:
        raise ElementError("NOT_FOUND", "; ".join(notes(gone)) + rest)
    if outcomes and not done and not request.is_plain:
        raise ElementError("NothingChanged", "; ".join(notes(outcomes)))


def notes(outcomes: Sequence[Outcome]) -> list[str]:
    """Say for people what did not go simply as asked, the unseen first."""
    noted = sorted((each for each in outcomes if each.note), key=lambda e: e.result != UNSEEN)
    more = [f"and {len(noted) - _MOST_TOLD:,} more"] if len(noted) > _MOST_TOLD else []
    return [f"{each.tag}: {each.note}" for each in noted[:_MOST_TOLD]] + more


def acknowledge(engine: Engine, request: Request) -> list[Outcome]:
    """A rule that was removed after the operator saw its alarm does not hold up the others."""
    gone = {}
    for item in request.tags:
        seen = re.fullmatch(r"(.{1,128})@([0-9]{1,18})", item)
        if seen and not engine.get(seen[1]):
            note = "there is no such alarm; its rule may have been removed"
            gone[item] = Outcome(seen[1], int(seen[2]), "", GONE, note)
    if rest := tuple(item for item in request.tags if item not in gone):
        request = replace(request, tags=rest)
    targets = _targets(engine, request, "ack")
    return [*(target.acknowledge() for target in targets), *gone.values()]


def shelve(engine: Engine, request: Request) -> list[Outcome]:
    return [
        target.unseen() or target.act(_for(seconds), shelved_until=until, latched=False)
        for target, seconds, until in _timed(engine, request, "shelve")
    ]


def unshelve(engine: Engine, request: Request) -> list[Outcome]:
    return [target.unshelve() for target in _targets(engine, request, "unshelve")]


def silence(engine: Engine, request: Request) -> list[Outcome]:
    return [
        target.unseen() or target.act(_for(seconds), silenced_until=until)
        for target, seconds, until in _timed(engine, request, "silence")
    ]


def stop_audible(engine: Engine, actor: Actor) -> None:
    for alarm in list(engine.alarms.values()):
        if is_new(alarm.status):
            alarm.act("stop audible", actor, stopped_audible=alarm.status.occurrence)


def disable(engine: Engine, request: Request) -> list[Outcome]:
    return [
        target.unchanged()
        if target.alarm.status.disabled
        else target.unseen() or target.act(disabled=True, latched=False, **_UNTIMED)
        for target in _targets(engine, request, "disable")
    ]


def enable(engine: Engine, request: Request) -> list[Outcome]:
    """It hides nothing, so it matters not which occurrence was seen."""

    def one(target: _Target) -> Outcome:
        status = target.alarm.status
        if status.disabled or status.shelved_until or status.silenced_until:
            return target.act(disabled=False, **_UNTIMED)
        return target.unchanged("it is not disabled, shelved or silenced")

    return list(map(one, _targets(engine, request, "enable")))


def set_priority(engine: Engine, request: Request) -> list[Outcome]:
    """The guidelines' SetAlarmPriority, whose last tag is NEW, ACK, SHELVED or NONE."""
    priority = request.tags[-1].upper() if len(request.tags) > 1 else ""
    if priority not in ("NEW", "ACK", "SHELVED", "NONE"):
        raise ValueError("give a tag, and then NEW, ACK, SHELVED or NONE")
    request = replace(request, tags=request.tags[:-1])
    if priority == "SHELVED":
        return shelve(engine, request)
    targets = _targets(engine, request, "renew" if priority == "NEW" else "ack")
    for target in targets:
        if priority != "ACK" and (active := target.alarm.status.active) != (priority == "NEW"):
            condition = "present" if active else "absent"
            cause = f"cannot be {priority} while its condition is {condition}"
            raise target.refusal("NOT_ALLOWED", f"{target.alarm.rule.tag} {cause}")

    def one(target: _Target) -> Outcome:
        status = target.alarm.status
        if priority != "NEW":
            if status.shelved_until:
                return replace(target, event="unshelve").unshelve()
            return target.acknowledge()
        if status.state is AlarmState.ACKNOWLEDGED or status.shelved_until:
            return target.act(state=AlarmState.NORMAL, shelved_until=0)
        return target.unchanged()

    return list(map(one, targets))


BY_COMMAND: dict[str, tuple[Action, bool]] = {
    "Ack": (acknowledge, False),
    "Shelve": (shelve, True),
    "Unshelve": (unshelve, False),
    "Silence": (silence, True),
    "Disable": (disable, False),
    "Enable": (enable, False),
    "SetAlarmPriority": (set_priority, True),
}
"""Each command's action, and whether it takes a duration."""

_UNTIMED: dict[str, Any] = {"shelved_until": 0, "silenced_until": 0}


@dataclass(frozen=True, slots=True)
class _Target:
    """One alarm of a request."""

    engine: Engine
    alarm: Alarm
    event: str
    actor: Actor
    missed: str
    """What has happened to it that the operator had not seen."""

    def act(self, detail: str = "", **changes: Any) -> Outcome:
        self.alarm.act(self.event, self.actor, detail, **changes)
        return self._outcome(DONE, "")

    def acknowledge(self) -> Outcome:
        if self.alarm.status.state not in (AlarmState.ALARM, AlarmState.RETURNED_TO_NORMAL):
            return self.unchanged()
        return self.unseen() or self.act(latched=False)

    def unshelve(self) -> Outcome:
        status = self.alarm.status
        if not status.shelved_until:
            return self.unchanged("it is not shelved")
        if not (self.missed and status.active):
            return self.act(shelved_until=0)
        # Unshelving acknowledges, which must not cover a rise that nobody has seen.
        self.alarm.act("renew", self.actor, self.missed, shelved_until=0)
        return self._outcome(DONE, f"unshelved but not acknowledged, since {self.missed}")

    def unseen(self) -> Outcome | None:
        if not self.missed:
            return None
        self._journal("refused", self.missed)
        return self._outcome(UNSEEN, f"left as it is, since {self.missed}")

    def unchanged(self, why: str = "") -> Outcome:
        status = self.alarm.status
        if not why:
            why = "it is disabled" if status.disabled else f"it is {status.state.name}"
            if by := handled_by(status):
                why += f", by {by['user'] or by['host']}"
        self._journal("no change", why)
        return self._outcome(UNCHANGED, f"nothing changed, since {why}")

    def refusal(self, reason: str, cause: str) -> ElementError:
        self._journal("refused", cause)
        return ElementError(reason, cause)

    def _journal(self, event: str, why: str) -> None:
        # A client that acknowledges everything every second would fill the journal with nothing.
        if self.actor.user or self.actor.comment:
            self.engine.record(self.alarm, event, f"{self.event}: {why}", self.actor)

    def _outcome(self, result: str, note: str) -> Outcome:
        status = self.alarm.status
        return Outcome(self.alarm.rule.tag, status.occurrence, status.state.name, result, note)


def _targets(engine: Engine, request: Request, event: str) -> list[_Target]:
    missed: dict[Alarm, str] = {}
    for item in request.tags:
        tag, at, seen = item.partition("@")
        if at and not re.fullmatch(r"[0-9]{1,18}", seen):
            raise ValueError(f'"{item[:128]}" is not a tag and an occurrence, such as LnaHot@12')
        alarm = engine.find(tag)
        status = alarm.status
        missed.setdefault(alarm, "")
        if at and int(seen) != status.occurrence:
            when = f" at {timestamp(status.occurred)[:19]} UTC" if status.occurred else ""
            missed[alarm] = f"it has occurred again{when} (@{status.occurrence}, not @{seen})"
    return [_Target(engine, alarm, event, request.actor, text) for alarm, text in missed.items()]


def _timed(engine: Engine, request: Request, event: str) -> list[tuple[_Target, float, float]]:
    """Give each alarm with its duration, and the time at which that ends."""
    found = []
    for target in _targets(engine, request, event):
        alarm = target.alarm
        tag, longest = alarm.rule.tag, alarm.rule.shlvd_time
        seconds = longest if request.seconds is None else request.seconds
        if alarm.status.disabled:
            raise target.refusal("NOT_ENABLED", f"{tag} is disabled")
        if alarm.status.shelved_until:
            raise target.refusal("ALREADY_SHELVED", f"{tag} is already shelved")
        if not longest:
            raise target.refusal("NOT_ALLOWED", f"the rule of {tag} forbids shelving and silencing")
        if not 0 < seconds <= longest:
            cause = f"the duration for {tag} must be above 0 and at most {longest / 60:g} min"
            raise target.refusal("NOT_ALLOWED", cause)
        found.append((target, seconds, engine.board.clock.now() + seconds))
    return found


def _for(seconds: float) -> str:
    return f"for {seconds:g} s"
