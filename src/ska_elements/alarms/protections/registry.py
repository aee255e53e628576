"""All of one handler's protections, and the built-in alarm for those that fail."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ska_elements.actions.language import is_pattern
from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.names import PROTECTION_FAILURE, key_of
from ska_elements.alarms.protections.protection import News, Protection
from ska_elements.alarms.protections.states import (
    Event,
    ProtectionState,
    Standing,
    restored_standing,
)
from ska_elements.alarms.rules.rule import PROTECTION_FIELDS, Rule, built_in_rule
from ska_elements.formula.live import Cancel
from ska_elements.model import AdminMode

FAILURE_RULE = built_in_rule(
    {
        "tag": PROTECTION_FAILURE,
        "formula": "false",
        "priority": "highest",
        "message": "A protection has not been confirmed in time",
        "cause": "Its device is lost or out of service, refuses the actions, or does not obey them",
        "response": "Read protections and healthInfo, and make the equipment safe by other means",
    }
)
"""A handler has this alarm once it has a protection."""


class Actuator(Protocol):
    def attempt(
        self, rule: Rule, modes: Mapping[str, AdminMode], ended: Callable[[str], None]
    ) -> Cancel:
        """Begin a rule's actions without waiting. `ended` is called on the board's thread."""


class Protections:
    """Runs on the board's thread. `changed` is told of an alarm whose protection has changed."""

    def __init__(
        self,
        engine: Engine,
        actuator: Actuator,
        saved: Mapping[str, Any],
        blind_delay: float,
        changed: Callable[[Alarm], None],
    ) -> None:
        self.board, self.blind_delay = engine.board, blind_delay
        self._engine, self._actuator, self._changed = engine, actuator, changed
        self._saved = {key: restored_standing(stored) for key, stored in saved.items()}
        self._all: dict[str, Protection] = {}
        self._is_running = False

    @property
    def has_failure_alarm(self) -> bool:
        """Until there is a protection, the built-in alarm's tag is free for a site's own rule."""
        alarm = self._engine.alarms.get(FAILURE_RULE.key)
        return alarm is not None and alarm.rule is FAILURE_RULE

    def start(self, complete: bool) -> None:
        """Take up the engine's rules. Unless they are `complete`, the others' states are kept."""
        for alarm in self._engine.alarms.values():
            self.adopt(alarm)
        if complete:
            for key in self._saved:
                self._engine.memory.put("protection", key, None)
        self._saved = {}

    def resume(self) -> None:
        self._is_running = True
        for protection in self._all.values():
            protection.resume()
        self._end_failure()

    def pause(self) -> None:
        self._is_running = False
        for protection in self._all.values():
            protection.pause()
            protection.report()

    def close(self) -> None:
        self._is_running = False
        for protection in self._all.values():
            protection.close()

    def retire(self, alarm: Alarm, successor: Rule | None) -> None:
        """Call this before a rule is changed or removed, so that old actions meet no new rule."""
        if not (protection := alarm.protection):
            return
        if successor and _definition(successor) == _definition(alarm.rule):
            protection.rule = successor
            return
        protection.close()
        alarm.protection = None
        del self._all[alarm.key]
        if successor and successor.protect:
            self._saved[alarm.key] = protection.standing
            return
        self._engine.memory.put("protection", alarm.key, None)
        if protection.state.is_triggered:
            self._engine.record(alarm, Event.RELEASE.value, "it was removed")
        self._end_failure()

    def adopt(self, alarm: Alarm) -> None:
        """Give an alarm the protection that its rule has."""
        if alarm.protection or not alarm.rule.protect:
            return
        standing = self._saved.pop(alarm.key, Standing(since=self.board.clock.now()))
        stale = functools.partial(self._engine.stale, alarm)
        protection = Protection(self, alarm.rule, standing, alarm.demand, stale)
        alarm.protection = self._all[alarm.key] = protection
        if self._is_running:
            protection.resume()

    def target_changed(self, key: str, has_returned: bool) -> None:
        """Take note of the state of a device that a rule drives."""
        if protection := self._all.get(key):
            if has_returned:
                protection.target_returned()
            self._engine.stale(self._engine.alarms[key])

    def problems(self) -> list[str]:
        """Say what keeps protections from being relied on."""
        found = []
        for protection in self._all.values():
            rule, state = protection.rule, protection.state
            if state is ProtectionState.DISABLED:
                if rule.enabled:
                    found.append(f"{rule.tag} is disabled")
            elif state is ProtectionState.FAILED:
                why = protection.failure or protection.unverifiable
                found.append(f"{rule.tag} is not confirmed" + f": {why}" * bool(why))
            elif protection.failure:
                found.append(f"{rule.tag}: its actions failed: {protection.failure}")
            elif protection.unverifiable:
                found.append(f"{rule.tag}: safe_when is blind: {protection.unverifiable}")
        return found

    def notes(self) -> list[str]:
        """Say which protections are at work, and which are off by the site's own choice."""
        found = []
        for protection in self._all.values():
            rule, state = protection.rule, protection.state
            if state in (ProtectionState.ACTING, ProtectionState.SAFE):
                found.append(f"{rule.tag} is {state.name}")
            elif state is ProtectionState.DISABLED and not rule.enabled:
                found.append(f"{rule.tag} is disabled by its rule")
            elif not self.can_drive(rule):
                found.append(f"{rule.tag} cannot act, since its devices are out of service")
        return found

    # Each protection calls these.

    def attempt(self, rule: Rule, ended: Callable[[str], None]) -> Cancel:
        first = rule.protect[0].devices
        mode = self.board.known_mode(first) if first and not is_pattern(first) else None
        return self._actuator.attempt(rule, {} if mode is None else {first: mode}, ended)

    def can_drive(self, rule: Rule) -> bool:
        return any(each.devices not in self.board.modes for each in rule.protect if not each.wait)

    def reported(self, protection: Protection, news: News) -> None:
        engine = self._engine
        alarm = engine.alarms[protection.rule.key]
        if protection.is_running:
            is_plain = protection.state is ProtectionState.ARMED
            stored = None if is_plain else protection.standing.stored()
            engine.memory.put("protection", alarm.key, stored)
        for event, detail in news:
            engine.record(alarm, event, detail)
            if event == Event.TIME_OUT.value:
                engine.drive(self._failure_alarm, True, f"{alarm.rule.tag}: {detail}")
        if news and self._failure_alarm.status.active:
            # Not now, in the middle of evaluating a rule that may refer to that alarm.
            self.board.clock.later(0, self._end_failure)
        self._changed(alarm)

    @property
    def _failure_alarm(self) -> Alarm:
        return self._engine.alarms[key_of(PROTECTION_FAILURE)]

    def _end_failure(self) -> None:
        has_failed = any(each.state is ProtectionState.FAILED for each in self._all.values())
        if self._is_running and not has_failed and self.has_failure_alarm:
            self._engine.drive(self._failure_alarm, False, "")
            self._engine.settle()


def _definition(rule: Rule) -> list[tuple[str, str]]:
    return [pair for pair in rule.written if pair[0] in PROTECTION_FIELDS]
