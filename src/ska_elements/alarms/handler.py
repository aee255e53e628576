"""A whole alarm handler but for Tango: it joins rules, engine, journal, lists and figures."""

import graphlib
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ska_elements.alarms import operations
from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.commands import Commands
from ska_elements.alarms.display import Display
from ska_elements.alarms.engine import Engine, restored
from ska_elements.alarms.figures import Figures, Thresholds
from ska_elements.alarms.health import HealthParts, first_few
from ska_elements.alarms.hierarchy import Hierarchy
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.losses import Losses
from ska_elements.alarms.journal.soundness import is_sound
from ska_elements.alarms.journal.uptime import Uptime
from ska_elements.alarms.journal.writer import Journal, Progress
from ska_elements.alarms.lifecycle import Actor, AlarmState
from ska_elements.alarms.lists import Lists
from ska_elements.alarms.names import described_attribute
from ska_elements.alarms.notices import Notices
from ska_elements.alarms.notifications.notifier import Notifier, NotifySettings
from ska_elements.alarms.protections import registry
from ska_elements.alarms.rules.catalogue import TAKEN, Catalogue
from ska_elements.alarms.rules.rule import Rule, among, make_rule, read_fields
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.alarms.statistics import WINDOW, Statistics
from ska_elements.alarms.targets import Targets
from ska_elements.alarms.wire import escaped
from ska_elements.formula.live import Board, Timer
from ska_elements.model import AdminMode, ElementError, HealthState
from ska_elements.parsing.text import with_literal_escapes

_LIST_DELAY = 0.1
_LIST_SHARE = 0.05
"""The most of the handler's time that rebuilding lists may take."""
_BURST = 10
_MOST_POSTPONEMENTS = 10
_FIGURES_PERIOD = 10.0
_FAILURE = registry.FAILURE_RULE.key


@dataclass(frozen=True, slots=True)
class Configuration:
    rules: Sequence[str] = ()
    rule_file: Path | None = None
    children: Sequence[str] = ()
    patience: float = 1
    thresholds: Thresholds = field(default_factory=Thresholds)
    notify: NotifySettings = field(default_factory=NotifySettings)
    rule_values: Mapping[str, str] = field(default_factory=dict)
    """For a rule file that is a template."""


class Handler:
    """Runs on the board's thread."""

    def __init__(
        self, board: Board, journal: Journal, display: Display, configuration: Configuration
    ) -> None:
        self._board, self._journal, self._display = board, journal, display
        self._lists = Lists()
        self._timers: dict[str, Timer] = {}
        self._list_delay = _LIST_DELAY
        self._health = health = HealthParts(display.set_health)
        self._commands = Commands(display, health)
        self._unlogged: dict[str, None] = {}
        now = board.clock.now()
        found = journal.restore(now - WINDOW, is_sound)
        facts, own = found.facts, found.facts.get("handler", {})
        self._uptime = Uptime(board.clock, journal, own, found.newest)
        self._statistics = Statistics(board.clock, journal, found, configuration.thresholds)
        self._catalogue = catalogue = Catalogue(journal.put)
        path = configuration.rule_file
        catalogue.configure(
            configuration.rules, read_rules(path, configuration.rule_values) if path else None
        )
        catalogue.restore(facts.get("configured", {}), facts.get("rule", {}))
        catalogue.finish()
        self._notices = Notices(board.clock, journal, display, health)
        saved = facts.get("status", {})
        self._notices.take(
            catalogue, lambda key: restored(saved[key]).state if key in saved else AlarmState.NORMAL
        )
        self.engine = Engine(board, journal, facts, self, configuration.patience)
        self.notifier = Notifier(self.engine, facts, configuration.notify, display, self._causes)
        rules = [*catalogue.rules.values()]
        failure = saved.get(_FAILURE)
        stands = failure and restored(failure).state and _FAILURE not in catalogue.rules
        if stands or any(rule.protect for rule in rules):
            rules.insert(0, registry.FAILURE_RULE)
        display.define_alarms(dict(map(_attribute, (self.engine.built_in.rule, *rules))))
        self._unloaded = unloaded = _unloaded(catalogue.mistakes)
        self._losses = Losses(self.engine, own)
        others = [*configuration.children, *unloaded, *self._losses.reasons]
        self.engine.start(rules, others, complete=not unloaded)
        self._protections = protections = registry.Protections(
            self.engine,
            display.actuator,
            facts.get("protection", {}),
            configuration.patience,
            self._touch,
        )
        protections.start(complete=not unloaded)
        self._targets = Targets(
            board, display.actuator, self._refresh_soon, protections.target_changed
        )
        for rule in rules:
            self._targets.set(rule.key, rule)
        if found.loss:
            self._lose(found.loss)
        for key, reason in unloaded.items():
            self.engine.failures.count(key, reason)
        self._lists.touched = {**self.engine.alarms}
        self._hierarchy = Hierarchy(self.engine, configuration.children, display, self._lists)
        self._hierarchy.changed = self.engine.failures.changed = self._refresh_soon
        display.publish("subAlarmHandlers", configuration.children)
        mistakes = [*map(with_literal_escapes, catalogue.mistakes)]
        display.publish("ruleErrors", mistakes[:1000])
        display.publish("journalFailure", "")
        self._health.set("rules", mistakes, "not loaded: ")
        self._health.set("rival", [found.rival] if found.rival else [], "journal: ")
        self._notices.show()
        self._uptime.start()
        self.notifier.start()
        self.refresh()

    def recall(self, read: Callable[[str], Sequence[store.JournalRecord]]) -> None:
        """Take from the journal what tripped the standing alarms, and who was told."""
        for alarm in self.engine.alarms.values():
            if alarm.status.state and alarm.status.rises and not alarm.episode.tripped_by:
                self.engine.recall(alarm, read(alarm.rule.tag))

    def resume(self) -> None:
        """Let the protections act, now that the inputs are connected."""
        self._targets.resume()
        self._protections.resume()

    def pause(self) -> None:
        """Stop acting on other devices, since the handler is being disabled."""
        self._targets.pause()
        self._protections.pause()

    def close(self) -> None:
        self._targets.pause()
        self._protections.close()
        self.engine.close()
        self.notifier.close()
        self._uptime.close()
        for timer in self._timers.values():
            timer.cancel()

    def load(self, text: str, host: str, new: bool) -> None:
        """Carry out Load, or Modify."""
        fields = read_fields(text)
        signature = [pair for pair in fields if pair[0].strip().lower() in ("user", "comment")]
        actor = operations.read_request(["=".join(pair) for pair in signature], host).actor
        rule = make_rule(pair for pair in fields if pair not in signature)
        if not new:
            rule = _respelt(rule, self.engine.find(rule.tag).rule)
        rule = among(rule, {rule.key, *self._catalogue.rules})
        if new and rule.key == _FAILURE and self._protections.has_failure_alarm:
            raise ElementError("NOT_ALLOWED", TAKEN)
        self._catalogue.check(rule, new)
        if new:
            self._display.add_alarm(*_attribute(rule))
        self._catalogue.set(rule.key, rule, actor.user or actor.host)
        self._put_in_force(rule, actor, new)
        self._notices.withdraw(rule.key)

    def reload(self, catalogue: Catalogue, actor: Actor) -> list[str]:
        """Go over to newly configured rules, and say what has changed.

        An alarm whose rule is the same is not touched, and a changed one is as after Modify.
        """
        if _FAILURE in catalogue.rules and self._protections.has_failure_alarm:
            raise ValueError(f"the rules stay as they were; {TAKEN}")
        catalogue.replace(self._catalogue)
        self._catalogue, rules, alarms = catalogue, catalogue.rules, self.engine.alarms
        self._notices.take(
            catalogue, lambda key: alarms[key].status.state if key in alarms else AlarmState.NORMAL
        )
        gone = {key: a for key, a in alarms.items() if not (key in rules or a.rule.is_built_in)}
        done = []
        if own := gone.pop(_FAILURE, None):  # First, since a new protection needs its tag.
            self._take_out_of_force(own, actor)
            done.append(f"removed {own.rule.tag}")
        # Causes first, so that no mixture of old and new rules refers to itself.
        for key in graphlib.TopologicalSorter(
            {k: r.alarms for k, r in rules.items()}
        ).static_order():
            if not (rule := rules.get(key)):
                continue
            if key not in alarms:
                self._display.add_alarm(*_attribute(rule))
                self._put_in_force(rule, actor, new=True)
                done.append(f"added {rule.tag}")
            elif rule.text != (old := alarms[key].rule).text or rule.alarms != old.alarms:
                # The attribute keeps its spelling until the next Init, and so its subscribers.
                rule = among(make_rule((dict(rule.written) | {"tag": old.tag}).items()), rules)
                if rule.text != old.text or rule.alarms != old.alarms:
                    self._put_in_force(rule, actor, new=False)
                    done.append(f"changed {rule.tag}")
        for alarm in gone.values():
            self._take_out_of_force(alarm, actor)
            done.append(f"removed {alarm.rule.tag}")
        for key in self._unloaded:
            self.engine.failures.report(key, None)
        self._unloaded = {}
        self._display.publish("ruleErrors", [])
        self._health.set("rules", [])
        self._notices.show()
        return done

    def _put_in_force(self, rule: Rule, actor: Actor, new: bool) -> None:
        if rule.protect and _FAILURE not in self.engine.alarms:
            self._display.add_alarm(*_attribute(registry.FAILURE_RULE))
            self.engine.add_built_in(registry.FAILURE_RULE)
        if not new:
            self._protections.retire(self.engine.alarms[rule.key], rule)
        self._targets.set(rule.key, rule)
        (self.engine.add if new else self.engine.change)(rule, actor)
        self._protections.adopt(self.engine.alarms[rule.key])

    def remove(self, request: operations.Request) -> None:
        if len(request.tags) != 1:
            raise ValueError("give one tag")
        alarm = self.engine.find(request.tags[0])
        self._catalogue.check_own(alarm.key)
        self._catalogue.set(alarm.key, None, request.actor.user or request.actor.host)
        self._take_out_of_force(alarm, request.actor)
        self._notices.withdraw(alarm.key)

    def _take_out_of_force(self, alarm: Alarm, actor: Actor) -> None:
        self._protections.retire(alarm, None)
        self._targets.set(alarm.key, None)
        self.engine.remove(alarm, actor)

    @property
    def figures(self) -> Figures:
        return self._statistics.figures

    def statistics(self) -> dict[str, Any]:
        return self._statistics.summary(self.engine)

    def reset_statistics(self) -> None:
        self._statistics.reset()

    def refresh(self) -> None:
        """Bring the lists, the figures and health up to date."""
        began = time.thread_time()
        self.engine.settle()
        self._hierarchy.review()
        self.notifier.show()
        if self._unlogged:
            self._display.log.info("annunciated: %s", ", ".join(first_few([*self._unlogged])))
            self._unlogged = {}
        for timer in self._timers.values():
            timer.cancel()
        self._timers = {"figures": self._board.clock.later(_FIGURES_PERIOD, self.refresh)}
        changes = [*self._lists.changes(self.engine)]
        changes += self._statistics.attributes(self.engine, self._lists.tags).items()
        for name, value in changes:
            self._display.publish(name, value)
        self._health.set("children", list(self._hierarchy.problems.values()), "child handler ")
        losses = list(self._losses.reasons.values())
        self._health.set("losses", losses, "journal: ")
        told = {*losses, *self._unloaded.values()}
        blind = [reason for reason in self.engine.failures.reasons if reason not in told]
        self._health.set("inputs", blind, "an alarm is blind: ")
        self._health.set("targets", self._targets.problems(), "a rule cannot act: ")
        self._health.set("protections", self._protections.problems(), "protection ")
        self._health.set("protecting", self._protections.notes(), "protection ", HealthState.OK)
        maintained = self._board.devices_in(AdminMode.MAINTENANCE)
        notes = [
            f"{name} is in MAINTENANCE, so its alarms are out of service" for name in maintained
        ]
        self._health.set("maintenance", notes, state=HealthState.OK)
        self._list_delay = min(1, max(_LIST_DELAY, (time.thread_time() - began) / _LIST_SHARE))

    def journal_progressed(self, progress: Progress) -> None:
        self._display.publish("lastJournalId", progress.last_id)
        self._display.publish("droppedJournalEntries", progress.dropped)
        self._display.publish("journalFailure", progress.failure or progress.warning)
        failures = [progress.failure] if progress.failure else []
        self._health.set("journal", failures, "the journal has failed: ")
        self._health.set("disk", [progress.warning] if progress.warning else [])
        self._statistics.whole_since = progress.whole_since or self._statistics.whole_since
        if progress.loss:
            self._lose(progress.loss)
        if progress.dropped:
            self._lose("entries were dropped, since too many were waiting for the disk")

    # The engine calls these.

    def show(self, alarm: Alarm) -> None:
        self._display.show_alarm(alarm.attribute, alarm.status.state, alarm.quality)
        self._lists.touched[alarm.key] = alarm
        self._refresh_soon()

    def drop(self, alarm: Alarm) -> None:
        self._display.remove_alarm(alarm.attribute)
        self._lists.touched[alarm.key] = None
        self._refresh_soon()

    def note(self, entry: store.JournalRecord) -> None:
        self.notifier.take(entry)
        self._statistics.take(entry)
        if entry.state is AlarmState.ALARM and entry.before is not entry.state:
            self._unlogged[entry.tag] = None

    def failed_again(self, alarm: Alarm, reason: str) -> None:
        rule, state, now = alarm.rule, alarm.status.state, self._board.clock.now()
        self.notifier.take(
            store.JournalRecord(now, rule.tag, "rise", state, state, rule.priority, detail=reason)
        )

    def command(self, alarm: Alarm, name: str) -> None:
        self._commands.send(self.engine, alarm, name)

    def _causes(self, alarm: Alarm) -> list[str]:
        """Say what keeps a built-in alarm up, since it has no values to show."""
        if alarm is self.engine.built_in:
            return first_few(self.engine.failures.reasons)
        is_protections = alarm.rule is registry.FAILURE_RULE
        return first_few(self._protections.problems()) if is_protections else []

    def _touch(self, alarm: Alarm) -> None:
        self._lists.touched[alarm.key] = alarm
        self._refresh_soon()

    def _lose(self, reason: str) -> None:
        if self._losses.add(reason):
            self._display.log.error("journal: %s", reason)

    def _refresh_soon(self) -> None:
        if "lists" not in self._timers:
            self._timers["lists"] = self._board.clock.later(self._list_delay, self._after_flood)

    def _after_flood(self, seen: int = 0, turns: int = 0) -> None:
        """Rebuilding the lists costs more than evaluating, so it lets a flood pass first."""
        waiting = len(self._lists.touched)
        if waiting - seen < _BURST or turns == _MOST_POSTPONEMENTS:
            self.refresh()
        else:
            self._timers["lists"] = self._board.clock.later(
                _LIST_DELAY / 2, lambda: self._after_flood(waiting, turns + 1)
            )


def _unloaded(mistakes: Sequence[str]) -> dict[str, str]:
    """Make rules that are left out a failure, under a key that other mistakes do not share."""
    if not mistakes:
        return {}
    checksum = zlib.crc32(ascii(mistakes).encode())
    more = f"; ruleErrors has {len(mistakes) - 1:,} more" if mistakes[1:] else ""
    return {f"rules {checksum:08x}": f"not loaded: {mistakes[0]}{more}"}


def _respelt(rule: Rule, old: Rule) -> Rule:
    """Keep the old tag's case, and texts that come back with SearchAlarm's escapes."""
    kept = {(key, escaped(text)): text for key, text in old.written}
    fields = {key: kept.get((key, text), text) for key, text in rule.written} | {"tag": old.tag}
    return rule if fields == dict(rule.written) else make_rule(fields.items())


def _attribute(rule: Rule) -> tuple[str, str]:
    return described_attribute(rule.tag)
