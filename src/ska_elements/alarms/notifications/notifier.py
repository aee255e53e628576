"""All of a handler's routes, with the mute, the heartbeat and what they mean for its health."""

import json
import operator
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Protocol

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.engine import Engine
from ska_elements.alarms.journal.store import Facts, JournalRecord, handler_entry
from ska_elements.alarms.lifecycle import NOBODY, Actor
from ska_elements.alarms.names import key_of
from ska_elements.alarms.notifications.address import Address
from ska_elements.alarms.notifications.case import Case
from ska_elements.alarms.notifications.escalation import Escalation
from ska_elements.alarms.notifications.heartbeat import Heartbeat
from ska_elements.alarms.notifications.message import Origin, Report, trial_message, utc
from ska_elements.alarms.notifications.outbox import Outbox, Sender
from ska_elements.alarms.notifications.routes import MAX_ROUTES, Route, parse_route
from ska_elements.alarms.notifications.sender import EXPOSED, ThreadSender
from ska_elements.formula.live import Timer
from ska_elements.model import ElementError, Health, HealthState

MAX_MUTE = 7 * 86400


@dataclass(frozen=True, slots=True)
class NotifySettings:
    sender: Sender = field(default_factory=lambda: ThreadSender(operator.call))
    lines: Sequence[str] = ()
    origin: Origin = field(default_factory=Origin)
    heartbeat: str = ""
    heartbeat_period: float = 60
    is_evaluating: Callable[[], bool] = lambda: True


class Display(Protocol):
    def publish(self, name: str, value: object) -> None: ...
    def set_health(self, part: str, health: Health) -> None: ...


class Notifier:
    """Runs on the board's thread. A bad line is reported, and stops no other."""

    def __init__(
        self,
        engine: Engine,
        facts: Facts,
        settings: NotifySettings,
        display: Display,
        causes: Callable[[Alarm], Sequence[str]],
    ) -> None:
        self.board, self.sender, self.origin = engine.board, settings.sender, settings.origin
        self._engine, self._memory, self._display = engine, engine.memory, display
        self._mistakes: list[str] = []
        self._muted_until: float = facts.get("handler", {}).get("muted", 0)
        self._unmute: Timer | None = None
        self._shown: dict[str, object] = {}
        self._outboxes = self._open(settings.lines, facts)
        self._escalations = [
            Escalation(self, each, engine.alarms, causes) for each in self._outboxes
        ]
        self._heartbeat: Heartbeat | None = None
        if settings.heartbeat:
            self._start_heartbeat(settings)

    @property
    def is_muted(self) -> bool:
        return bool(self._muted_until)

    def start(self) -> None:
        """Take up what the last run left undone. The alarms must be loaded."""
        for outbox in self._outboxes:
            self.sender.verify(outbox.route.to, _only_failure(outbox))
        self._set_mute(self._muted_until)

    def close(self) -> None:
        for part in (*self._escalations, *self._outboxes, self._heartbeat):
            if part:
                part.close()
        if self._unmute:
            self._unmute.cancel()

    def take(self, entry: JournalRecord) -> None:
        """Follow an entry of the journal."""
        if self._escalations and (alarm := self._engine.alarms.get(key_of(entry.tag))):
            for escalation in self._escalations:
                escalation.take(alarm, entry)

    def mute(self, seconds: float, actor: Actor) -> None:
        if not 0 < seconds <= MAX_MUTE:
            raise ValueError(f"give a duration of at most {MAX_MUTE // 86400} days, as duration=2h")
        until = self.board.clock.now() + seconds
        self._record("mute", f"no notifications until {utc(until)}", actor)
        self._set_mute(until)

    def unmute(self, actor: Actor = NOBODY) -> None:
        if not self.is_muted:
            raise ElementError("NothingChanged", "notifications are not muted")
        self._record("unmute", "the mute has expired" if actor is NOBODY else "", actor)
        self._set_mute(0)

    def test(self) -> list[tuple[str, Future[str]]]:
        """Send a test on every line, muted or not. Each future gives a failure, or nothing."""
        outcomes: list[tuple[str, Future[str]]] = []

        def attempt(outbox: Outbox) -> None:
            label, outcome = outbox.route.label, Future[str]()
            outcomes.append((label, outcome))

            def done(failure: str) -> None:
                self._record("notification test", f"{label}: {failure or 'delivered'}")
                outbox.note_outcome(failure)
                outcome.set_result(failure)

            self.sender.send(outbox.route.to, trial_message(label, self.origin), done)

        for outbox in self._outboxes:
            attempt(outbox)
        for mistake in self._unusable:
            outcomes.append(("Notify", Future()))
            outcomes[-1][1].set_result(mistake)
        return outcomes

    def show(self) -> None:
        """Bring the attributes and health up to date."""
        problems = [f"Notify {mistake}" for mistake in self._unusable] + self._mistakes
        problems += [
            f"notifications to {each.route.label} fail: {each.failure}"
            for each in self._outboxes
            if each.failure
        ]
        if self._heartbeat and self._heartbeat.failure:
            problems.append(f"the heartbeat fails: {self._heartbeat.failure}")
        notes = [f"notifications are muted until {utc(self._muted_until)}"] * self.is_muted
        health = Health(HealthState.DEGRADED if problems else HealthState.OK, (*problems, *notes))
        routes = [
            json.dumps({"to": each.route.label, "waiting": each.waiting, "failure": each.failure})
            for each in self._outboxes
        ]
        shown = {"notificationRoutes": routes, "mutedUntil": self._muted_until, "": health}
        for name, value in shown.items():
            if self._shown.get(name) == value:
                continue
            if name:
                self._display.publish(name, value)
            else:
                self._display.set_health("notifications", health)
        self._shown = shown

    # The outboxes call these.

    def store(self, key: str, case: Case | None) -> None:
        self._memory.put("notification", key, case)

    def delivered(self, route: Route, reports: dict[str, Report]) -> None:
        now = self.board.clock.now()
        for key, (subject, news, _) in reports.items():
            kinds = ", ".join(dict.fromkeys(each.kind for each in news))
            entry = handler_entry(now, "notified", f"{route.label}: {kinds}")
            entry = entry._replace(tag=subject.tag, priority=subject.priority)
            if alarm := self._engine.alarms.get(key):
                entry = entry._replace(before=alarm.status.state, state=alarm.status.state)
                self._engine.recall(alarm, [entry])
            self._memory.record(entry)
        self.show()

    def failure_changed(self, outbox: Outbox) -> None:
        event = "notification failed" if outbox.failure else "notification restored"
        self._record(event, ": ".join(filter(None, [outbox.route.label, outbox.failure])))
        self.show()

    def _open(self, lines: Sequence[str], facts: Facts) -> list[Outbox]:
        stored: dict[str, dict[str, Case]] = {}
        for key, saved in facts.get("notification", {}).items():
            owner, _, alarm = key.partition(" ")
            stored.setdefault(owner, {})[alarm] = Case.restored(saved)
        outboxes, uses = [], Counter[str]()
        self._unusable: list[str] = []
        for number, line in enumerate(lines[:MAX_ROUTES], 1):
            try:
                route = parse_route(line)
            except ValueError as error:
                self._unusable.append(f"line {number} {error}")
                continue
            if route.to.exposes_secret:
                self._mistakes.append(f"Notify line {number} {EXPOSED}")
            # By its name, a route keeps its undelivered news while its address is being mended.
            uses[route.label] += 1
            key = f"{zlib.crc32(ascii(route.label).encode()):08x}.{uses[route.label]}"
            outboxes.append(Outbox(self, route, key, stored.pop(key, {})))
        if len(lines) > MAX_ROUTES:
            self._unusable.append(f"has over {MAX_ROUTES} lines, and the rest are not used")
        if not self._unusable:  # Otherwise they may belong to a line with a slip in it.
            self._discard(stored)
        return outboxes

    def _discard(self, stored: dict[str, dict[str, Case]]) -> None:
        for owner, cases in stored.items():
            for alarm in cases:
                self.store(f"{owner} {alarm}", None)
            if tags := [case.subject.tag for case in cases.values() if case.news]:
                text = f"its line has gone, with news of {len(tags):,}: {', '.join(tags[:20])}"
                self._record("notification dropped", text)

    def _start_heartbeat(self, settings: NotifySettings) -> None:
        try:
            address = Address(settings.heartbeat)
        except ValueError as error:
            self._mistakes.append(f"Heartbeat {error}")
            return
        if address.exposes_secret:
            self._mistakes.append(f"Heartbeat {EXPOSED}")
        period = settings.heartbeat_period
        self._heartbeat = Heartbeat(self, address, period, settings.is_evaluating, self.show)

    def _set_mute(self, until: float) -> None:
        self._muted_until = until
        self._memory.put("handler", "muted", until or None)
        if self._unmute:
            self._unmute.cancel()
        if until:
            rest = min(max(0, until - self.board.clock.now()), MAX_MUTE)
            self._unmute = self.board.clock.later(rest, self.unmute)
        for escalation in self._escalations:
            escalation.review()
        self.show()

    def _record(self, event: str, detail: str, actor: Actor = NOBODY) -> None:
        entry = handler_entry(self.board.clock.now(), event, detail)
        self._memory.record(entry._replace(actor=actor))


def _only_failure(outbox: Outbox) -> Callable[[str], None]:
    """A usable address is no evidence that a delivery would succeed."""
    return lambda failure: outbox.note_outcome(failure) if failure else None
