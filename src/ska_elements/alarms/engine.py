"""All of one handler's alarms, and what passes between them."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.failures import Failures
from ska_elements.alarms.first_out import FirstOut
from ska_elements.alarms.journal.store import Facts, JournalRecord
from ska_elements.alarms.lifecycle import NOBODY, Actor, AlarmState, Status
from ska_elements.alarms.names import BUILT_IN, INPUT_FAILURE, key_of, nearest
from ska_elements.alarms.rules.rule import Rule, built_in_rule
from ska_elements.formula.live import Board
from ska_elements.formula.values import ALARM_LABELS, Lack, Unknown
from ska_elements.model import AdminMode, ElementError, Reading

_BUILT_IN = {
    "tag": INPUT_FAILURE,
    "formula": "false",
    "priority": "high",
    "message": "Some alarms cannot be evaluated",
    "cause": "An input is dead, missing or INVALID, a formula fails, rules are not loaded, "
    "or the journal has lost something",
    "response": "Read failedAlarms and healthInfo, and watch those quantities by other means",
}
_HANDLING = ("ack", "shelve", "unshelve", "disable")


class Memory(Protocol):
    def record(self, entry: JournalRecord) -> None: ...
    def put(self, kind: str, key: str, value: Any) -> None: ...
    def flush_soon(self) -> None: ...


class Observer(Protocol):
    def show(self, alarm: Alarm) -> None:
        """An alarm is new, or something of it has changed. This is the urgent path."""

    def drop(self, alarm: Alarm) -> None: ...
    def note(self, entry: JournalRecord) -> None: ...
    def command(self, alarm: Alarm, name: str) -> None: ...
    def failed_again(self, alarm: Alarm, reason: str) -> None:
        """A built-in alarm that is already in ALARM has one more cause."""


class Engine:
    """Runs on the board's thread."""

    def __init__(
        self, board: Board, memory: Memory, facts: Facts, observer: Observer, patience: float
    ) -> None:
        self.board = board
        self.memory = memory
        self.alarms: dict[str, Alarm] = {}
        self.first_out = FirstOut(facts.get("first", {}), memory.put)
        self.settled: Callable[[], None] = lambda: None
        """Called when nothing is stale any more."""
        self._observer = observer
        self._saved = facts.get("status", {})
        self._occurrences: int = max(
            [facts.get("handler", {}).get("occurrences", 0)]
            + [saved.get("occurrence", 0) for saved in self._saved.values()]
        )
        self._stale: dict[str, Alarm] = {}
        self._shared: dict[str, tuple[object, ...]] = {}
        board.settled = self.settle
        board.bindings_of = lambda key: self.alarms[key].bindings if key in self.alarms else ()
        board.modes.update({name: AdminMode[mode] for name, mode in facts.get("mode", {}).items()})
        board.matches.update(facts.get("matches", {}))
        board.remember = memory.put
        self.built_in = self._create(built_in_rule(_BUILT_IN))
        drive = functools.partial(self.drive, self.built_in)
        self.failures = Failures(facts.get("failed", {}), memory.put, board, patience, drive)
        self.failures.annunciated = self._failure_annunciated

    def start(self, rules: Iterable[Rule], others: Iterable[str], complete: bool) -> None:
        """Take up the rules where the last run left them.

        `others` may be reported to `failures` too. Unless the rules are `complete`, the states of
        those that are missing are kept for when they have been repaired.
        """
        for rule in rules:
            self._create(rule)
        if complete:
            self.memory.put("handler", "occurrences", self._occurrences)
            for key in self._saved:
                self.memory.put("status", key, None)
        self._saved = {}
        for alarm in self.alarms.values():
            self._introduce(alarm)
            self.first_out.place(alarm.key, alarm.rule, alarm.status)
        self.first_out.prune()
        self.failures.keep_only({*self.alarms, *others})
        self.settle()
        for key in BUILT_IN.keys() & self.alarms.keys():
            self._observer.show(self.alarms[key])

    def close(self) -> None:
        self.failures.close()
        self.board.settled = lambda: None
        for alarm in self.alarms.values():
            alarm.close()

    def get(self, tag: str) -> Alarm | None:
        """Find an alarm by its tag or its attribute's name."""
        key = key_of(tag.strip())
        return self.alarms.get(key) or self.alarms.get(key.removeprefix("alarm"))

    def find(self, tag: str) -> Alarm:
        """As `get`, but raise if there is none."""
        if alarm := self.get(tag):
            return alarm
        hint = nearest(tag, [alarm.rule.tag for alarm in self.alarms.values()])
        raise ElementError("NOT_FOUND", f'there is no alarm "{tag[:128]}"{hint}')

    def add(self, rule: Rule, actor: Actor) -> None:
        alarm = self._create(rule)
        self._introduce(alarm)
        alarm.act("load", actor, rule.text)
        self.settle()

    def add_built_in(self, rule: Rule) -> None:
        alarm = self._create(rule)
        self._share(alarm.key)
        self._observer.show(alarm)

    def change(self, rule: Rule, actor: Actor) -> None:
        alarm = self.alarms[rule.key]
        self._forget_matches(alarm.rule)
        alarm.bind(rule)
        self._introduce(alarm)
        alarm.act("modify", actor, rule.text, **_adapted(alarm.status, rule))
        self.settle()

    def remove(self, alarm: Alarm, actor: Actor) -> None:
        rule = alarm.rule
        self.record(alarm, "remove", rule.text, actor)
        self.memory.put("status", alarm.key, None)
        self.memory.put("handler", "occurrences", self._occurrences)
        self._forget_matches(rule)
        alarm.close()
        del self.alarms[alarm.key]
        self._stale.pop(alarm.key, None)
        self.failures.report(alarm.key, None)
        self.first_out.place(alarm.key, rule, Status())
        self._share(alarm.key)
        self._observer.drop(alarm)
        self.settle()

    def stale(self, alarm: Alarm) -> None:
        if not alarm.rule.is_built_in:
            self._stale[alarm.key] = alarm

    def settle(self) -> None:
        """Evaluate what is stale, each alarm after those that it refers to."""
        seen: set[str] = set()
        while self._stale:
            for alarm in self._causes_first(tuple(self._stale.values()), seen):
                if alarm.key not in self._stale:
                    continue
                failing = self.built_in.status
                try:
                    self._evaluate(alarm)
                finally:
                    # Even after a fault, which would otherwise recur ahead of every other alarm.
                    del self._stale[alarm.key]
                if self.built_in.status is not failing:
                    seen.clear()
                    if self.built_in.key in alarm.needs:
                        self.stale(alarm)  # It has itself ended the failure that it refers to.
        self.settled()

    def moved(self, alarm: Alarm, before: Status, event: str, detail: str, actor: Actor) -> None:
        self._observer.show(alarm)
        if notes := self._notes(alarm, before, event, actor):
            alarm.status = alarm.status._replace(**notes)
        rule, status = alarm.rule, alarm.status
        if status != before:
            self.memory.put("status", alarm.key, status)
        if event:
            self.record(alarm, event, detail, actor, before)
        if status.latched and not before.latched:
            self.memory.flush_soon()
        command = rule.on_command if status.commanded else rule.off_command
        if command and status.commanded != before.commanded:
            self._observer.command(alarm, command)
        self.first_out.place(alarm.key, rule, status)
        self._share(alarm.key)
        if alarm is not self.built_in:
            self.failures.report(alarm.key, None if status.state.hidden else alarm.trouble)

    def record(
        self,
        alarm: Alarm,
        event: str,
        detail: str,
        actor: Actor = NOBODY,
        before: Status | None = None,
    ) -> None:
        rule, status, now = alarm.rule, alarm.status, self.board.clock.now()
        states = (before or status).state, status.state
        entry = JournalRecord(
            now, rule.tag, event, *states, rule.priority, actor, detail, alarm.inputs()
        )
        self.memory.record(entry)
        alarm.episode.take(entry)
        self._observer.note(entry)

    def recall(self, alarm: Alarm, entries: Iterable[JournalRecord]) -> None:
        """Let an alarm's row tell of entries that the alarm did not make in this run."""
        for entry in entries:
            alarm.episode.take(entry)
        self._observer.show(alarm)

    def _notes(self, alarm: Alarm, before: Status, event: str, actor: Actor) -> dict[str, Any]:
        """Give the fields of a status that tell operators about a change, and decide nothing."""
        status, notes = alarm.status, dict[str, Any]()
        is_annunciation = status.state is AlarmState.ALARM and before.state is not status.state
        if is_annunciation or status.rises != before.rises:
            notes.update(self._occur())
        if event in _HANDLING:
            notes.update(handling=event, handled_by=actor)
        elif before.disabled and not status.disabled:
            notes.update(handling="")
        if not alarm.trouble:
            if status.blind_since:
                notes.update(blind_since=0)
        elif not status.blind_since and alarm.trouble.lack is not Lack.AWAITED:
            notes.update(blind_since=alarm.trouble_began)
        return notes

    def _occur(self) -> dict[str, Any]:
        self._occurrences += 1
        return {"occurrence": self._occurrences, "occurred": self.board.clock.now()}

    def drive(self, alarm: Alarm, active: bool, reason: str) -> None:
        """Set the condition of a built-in alarm."""
        before = alarm.status
        alarm.drive(active, reason)
        if active and alarm.status.occurrence == before.occurrence:
            # One more failure does not annunciate what is already in ALARM, but it is unseen.
            alarm.status = alarm.status._replace(**self._occur())
            self.memory.put("status", alarm.key, alarm.status)
            self._observer.show(alarm)
            self._observer.failed_again(alarm, reason)

    def _evaluate(self, alarm: Alarm) -> None:
        if self._is_referred_to(alarm.key):
            # A rule that refers to itself must see its state even while it is blind.
            self._write_cells(alarm.key, None)
            alarm.evaluate()
            self._write_cells(alarm.key, alarm.blind)
        else:
            alarm.evaluate()

    def _causes_first(self, alarms: Iterable[Alarm], seen: set[str]) -> Iterator[Alarm]:
        """Give each alarm after all that it refers to, however indirectly, but for those `seen`."""
        for alarm in alarms:
            if not alarm.needs:
                yield alarm
                continue
            path = [(alarm, iter(alarm.needs))]
            while path:
                if (key := next(path[-1][1], None)) is None:
                    yield path.pop()[0]
                elif key not in seen and (cause := self.alarms.get(key)):
                    seen.add(key)
                    path.append((cause, iter(cause.needs)))

    def _failure_annunciated(self, key: str) -> None:
        if alarm := self.alarms.get(key):
            alarm.failure_annunciated()

    def _create(self, rule: Rule) -> Alarm:
        status = Status(since=self.board.clock.now())
        if saved := self._saved.pop(rule.key, None):
            status = restored(saved)
        status = status._replace(**_adapted(status, rule))
        if status.disabled:
            status = status._replace(state=AlarmState.OUT_OF_SERVICE)
        alarm = self.alarms[rule.key] = Alarm(self, rule, status)
        return alarm

    def _forget_matches(self, rule: Rule) -> None:
        for name in {name for formula in rule.formulas for name in formula.inputs}:
            self.board.forget_matches(name)

    def _introduce(self, alarm: Alarm) -> None:
        for key in (alarm.key, *alarm.needs):
            other = self.alarms.get(key)
            self._write_cells(key, other.blind if other else None)

    def _is_referred_to(self, key: str) -> bool:
        return key in self.board.cells or f"{key}.state" in self.board.cells

    def _share(self, key: str) -> None:
        """Tell the rules that refer to an alarm what it now is."""
        if not self._is_referred_to(key):
            self._shared.pop(key, None)
            return
        alarm = self.alarms.get(key)
        blind = alarm.blind if alarm else None
        self._write_cells(key, blind)
        gist = (alarm.status.state, alarm.status.active, blind and blind.reason) if alarm else ()
        if self._shared.get(key) != gist:
            self._shared[key] = gist
            for name in (key, f"{key}.state"):
                if cell := self.board.cells.get(name):
                    cell.notify()

    def _write_cells(self, key: str, blind: Unknown | None) -> None:
        alarm, now = self.alarms.get(key), self.board.clock.now()
        status = alarm.status if alarm else Status()
        if alarm is None:
            blind = Unknown(f"there is no alarm called {key}")
        # A stuck sensor's alarm gets disabled, and must not go on hiding its consequences.
        active = status.active and not status.disabled
        # One that is hidden raises no InputFailure, so those that refer to it have to.
        holds = active and not (status.state.hidden and blind and blind.lack is Lack.FAILED)
        for name, reading, labels in (
            (key, Reading(active, status.onset if active else now), ()),
            (f"{key}.state", Reading(int(status.state), status.since), ALARM_LABELS),
        ):
            if cell := self.board.cells.get(name):
                if blind is None or holds or status.disabled:
                    cell.take(reading, labels, now)
                elif blind.lack is Lack.AWAITED:
                    cell.forget(blind.reason)
                else:
                    cell.take(Reading.invalid(blind.reason, now), (), now)


def _adapted(status: Status, rule: Rule) -> dict[str, Any]:
    """Disable and Enable outlast a rule's `enabled`, until someone changes that field."""
    return {
        "rule_enabled": rule.enabled,
        "disabled": status.disabled if rule.enabled == status.rule_enabled else not rule.enabled,
        "latched": status.latched and rule.latch,
    }


def restored(saved: dict[str, Any]) -> Status:
    """Rebuild a status from its JSON."""
    fields = {**saved, "state": AlarmState(saved["state"]), "actor": Actor(*saved["actor"])}
    if "handled_by" in saved:
        fields["handled_by"] = Actor(*saved["handled_by"])
    elif saved["action"] in _HANDLING:
        fields.update(handling=saved["action"], handled_by=fields["actor"])
    return Status(**fields)
