"""Decides what one route is told of each alarm: at once, after a delay, again, or not at all."""

from collections.abc import Callable, Mapping, Sequence

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.episode import ALARM, REMINDER, UNACKNOWLEDGED
from ska_elements.alarms.journal.store import JournalRecord
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.notifications.case import Case
from ska_elements.alarms.notifications.message import (
    News,
    Subject,
    news_of,
    utc,
)
from ska_elements.alarms.notifications.outbox import Outbox, Owner
from ska_elements.formula.live import Timer

_UNACKNOWLEDGED = (AlarmState.ALARM, AlarmState.RETURNED_TO_NORMAL)


class Escalation:
    """Once a route has been told of an alarm, it hears every change until that alarm is over."""

    def __init__(
        self,
        owner: Owner,
        outbox: Outbox,
        alarms: Mapping[str, Alarm],
        causes: Callable[[Alarm], Sequence[str]],
    ) -> None:
        self._owner, self._outbox, self._alarms, self._causes = owner, outbox, alarms, causes
        self._route, self._clock = outbox.route, owner.board.clock
        self._timers: dict[str, Timer] = {}

    def take(self, alarm: Alarm, entry: JournalRecord) -> None:
        """Follow an entry of the journal."""
        route, case = self._route, self._outbox.cases.get(alarm.key)
        if case is None and not (entry.state in _UNACKNOWLEDGED and route.takes(alarm.rule)):
            return
        case = (case or Case(Subject.of(alarm)))._replace(subject=Subject.of(alarm))
        kind = _kind(entry)
        is_prompt = kind == ALARM and not route.after and not self._owner.is_muted
        if kind and (case.informed or (is_prompt and route.takes(alarm.rule))):
            is_latched = kind == "RETURNED" and entry.state.abnormal
            detail = "but stays latched" if is_latched else entry.detail
            news = news_of(
                alarm, entry.time, kind, "" if kind == "REMOVED" else detail, entry.actor
            )
            case = case.with_news(news)._replace(informed=True)
            if kind == ALARM:
                case = case._replace(due=route.repeat and entry.time + route.repeat)
        if kind == "REMOVED":
            self._put(alarm.key, case._replace(informed=False, due=0))
        else:
            self._put(alarm.key, self._fitted(case, alarm))

    def review(self) -> None:
        """Fit the cases to the alarms as they are, after a start or a mute."""
        now = self._clock.now()
        for key in {*self._outbox.cases, *self._alarms}:
            case, alarm = self._outbox.cases.get(key), self._alarms.get(key)
            if alarm and (case or alarm.status.state in _UNACKNOWLEDGED):
                case = case or Case(Subject.of(alarm))
                if case.informed and not alarm.status.state.annunciated:
                    case = case.with_news(news_of(alarm, now, alarm.status.state.name))
                self._stop_timer(key)
                self._put(key, self._fitted(case, alarm))
            elif case and (case.informed or case.due):
                if case.informed:
                    case = case.with_news(News(now, "REMOVED", "its rule is not loaded", ()))
                self._put(key, case._replace(informed=False, due=0))
        self._outbox.send_soon()

    def close(self) -> None:
        for key in list(self._timers):
            self._stop_timer(key)

    def _fitted(self, case: Case, alarm: Alarm) -> Case:
        route, status = self._route, alarm.status
        informed = case.informed and status.state.annunciated
        if status.state not in _UNACKNOWLEDGED or not route.takes(alarm.rule):
            due = 0.0
        elif informed:
            due = route.repeat and (case.due or self._clock.now() + route.repeat)
        else:
            # The delay runs from the first rise, so that chatter cannot put an escalation off.
            due = case.due or status.since + route.after
        return case._replace(informed=informed, due=due)

    def _put(self, key: str, case: Case) -> None:
        before = self._outbox.cases.get(key)
        self._outbox.put(key, case)
        if before is None or before.due != case.due:
            self._stop_timer(key)
        if case.due and key not in self._timers:
            # No longer than the route says, whatever has happened to the clock or to the route.
            longest = self._route.repeat if case.informed else self._route.after
            delay = min(max(0, case.due - self._clock.now()), longest)
            self._timers[key] = self._clock.later(delay, lambda: self._fall_due(key))

    def _stop_timer(self, key: str) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()

    def _fall_due(self, key: str) -> None:
        if self._owner.is_muted:
            return  # `review` sets the timer again when the mute ends.
        del self._timers[key]
        case, alarm, now = self._outbox.cases[key], self._alarms[key], self._clock.now()
        status = alarm.status
        detail = f"nobody has acknowledged it; it rose at {utc(status.risen)}"
        if not status.active:
            detail += " and has returned"
        if not case.informed:
            kind = UNACKNOWLEDGED if self._route.after or not status.active else ALARM
            case = case.with_news(news_of(alarm, now, kind, detail, causes=self._causes(alarm)))
        elif status.state is AlarmState.ALARM and not case.news:
            case = case.with_news(news_of(alarm, now, REMINDER, detail, causes=self._causes(alarm)))
        repeat = self._route.repeat
        self._put(key, case._replace(informed=True, due=repeat and now + repeat))


def _kind(entry: JournalRecord) -> str:
    """Say what an entry means to those who were told of its alarm, if anything."""
    state, has_moved = entry.state, entry.state is not entry.before
    if entry.event == "remove":
        return "REMOVED"
    if state.hidden:
        return state.name if has_moved else ""
    if entry.event == "rise" or (has_moved and state is AlarmState.ALARM):
        return ALARM
    if has_moved and entry.event in ("ack", "unshelve"):
        return "ACKNOWLEDGED"
    return "RETURNED" if has_moved or entry.event == "return" else ""
