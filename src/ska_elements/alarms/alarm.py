"""One alarm: its condition, delays and timers, around the life cycle."""

import functools
from collections.abc import Callable
from itertools import islice
from typing import Any, Protocol

from ska_elements.alarms.episode import Episode
from ska_elements.alarms.lifecycle import NOBODY, Actor, AlarmState, Status, next_state
from ska_elements.alarms.names import attribute_of
from ska_elements.alarms.protections.protection import Protection
from ska_elements.alarms.protections.states import Demand
from ska_elements.alarms.rules.rule import Rule
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula
from ska_elements.formula.live import Board, Timer
from ska_elements.formula.values import Lack, Unknown, most_severe
from ska_elements.model import AdminMode, Quality, Reading

MAX_RECORDED_INPUTS = 50


class Owner(Protocol):
    board: Board

    def stale(self, alarm: "Alarm") -> None:
        """Have `evaluate` called before the board is next at rest."""

    def moved(self, alarm: "Alarm", before: Status, event: str, detail: str, actor: Actor) -> None:
        """Take note of a change. It has a line in the journal if it has an event."""


class Alarm:
    __slots__ = (
        "_bindings",
        "_clear",
        "_condition",
        "_failed",
        "_fresh",
        "_imposed",
        "_now",
        "_onset",
        "_overdue",
        "_owner",
        "_present",
        "_suppress",
        "_timers",
        "attribute",
        "blind",
        "episode",
        "key",
        "needs",
        "protection",
        "rule",
        "status",
        "trouble",
        "trouble_began",
    )

    def __init__(self, owner: Owner, rule: Rule, status: Status) -> None:
        self.rule = rule
        self.key = rule.key
        self.attribute = attribute_of(rule.tag)
        self.status = status
        self.trouble = _NOT_YET if rule.formula.inputs else None
        """Why an input is unavailable."""
        self.trouble_began = owner.board.clock.now()
        """When that began, as far as this run knows."""
        self.blind: Unknown | None = None
        """Why the condition is not known."""
        self.protection: Protection | None = None
        self.episode = Episode()
        self._owner = owner
        self._now = owner.board.clock.now
        self._bindings: list[Binding] = []
        self._timers: dict[str, Timer] = {}
        self._imposed: AlarmState | None = None
        self._present: bool | None = None
        self._onset = 0.0
        self._overdue = False
        """Whether the on-delay ran out while the condition could not be seen."""
        self._failed = False
        self.bind(rule)
        self._time_shelf()

    @property
    def quality(self) -> Quality:
        if self.status.state.abnormal:
            return Quality.ALARM
        return Quality.WARNING if self.trouble else Quality.VALID

    @property
    def condition(self) -> Binding:
        return self._condition

    @property
    def bindings(self) -> list[Binding]:
        return self._bindings

    @property
    def hidden_by(self) -> str:
        """Explain suppression by design, or being out of service."""
        if self.status.disabled:
            return "disabled"
        if self._imposed is not None:
            cells = self._condition.inputs()
            return next((c.stand_in.reason for c in cells if c.aside and c.stand_in), "")
        return self.rule.suppress.text if self.status.suppressed and self.rule.suppress else ""

    def demand(self) -> tuple[Demand, str]:
        """Say what the condition asks of a protection, and why. Only Disable hides it."""
        if self.status.disabled:
            return Demand.DISABLED, ""
        if self._fresh or (self.blind and self.blind.lack is Lack.AWAITED):
            return Demand.AWAITED, ""
        if self.status.active:
            return Demand.PRESENT, self.rule.formula.text
        if self._imposed is not None:
            # A mode that was remembered from the last run may no longer hold.
            modes = (self._owner.board.known_mode(c.device) for c in self._condition.inputs())
            return Demand.AWAITED if None in modes else Demand.BLIND, self.hidden_by
        unknown = self.blind
        if self.trouble and not unknown:
            unknown = next(
                (c.doubt for c in self._condition.inputs() if not c.aside and c.doubt), None
            )
        if unknown:
            return Demand.BLIND, unknown.reason
        return (Demand.DELAYED, "") if self._present else (Demand.ABSENT, "the condition has gone")

    def bind(self, rule: Rule) -> None:
        """Take on a rule. The new inputs come before the old go, so shared ones stay connected."""
        old, self._bindings = self._bindings, []
        if old and _timing(rule) != _timing(self.rule):
            self._drop_delay()
        self.rule = rule
        self._fresh = True
        self.needs = tuple(rule.alarms)
        self._condition = self._follow(rule.formula)
        if old:
            self._condition.take_over(old[0])
        self._clear = rule.clear and self._follow(rule.clear)
        self._suppress = rule.suppress and self._follow(rule.suppress)
        for binding in old:
            binding.cancel()
        self._owner.stale(self)

    def close(self) -> None:
        for name in tuple(self._timers):
            self._stop(name)
        for binding in self._bindings:
            binding.cancel()

    def inputs(self) -> tuple[tuple[str, Reading], ...]:
        """Give the readings of the inputs that decided."""
        found = {
            cell.name: cell.reading
            for binding in self._bindings
            for cell in binding.deciding()
            if cell.reading
        }
        return tuple(islice(found.items(), MAX_RECORDED_INPUTS))

    def evaluate(self) -> None:
        before, trouble, blind = self.status, self.trouble, self.blind
        first, self._fresh = self._fresh, False
        was_imposed, absence = self._imposed, self._condition.absence()
        if absence is None:
            self._imposed = None
            self._judge()
        else:
            # Nothing is known of the condition meanwhile, so afterwards it starts afresh.
            self._imposed = _IMPOSED.get(absence, AlarmState.SUPPRESSED_BY_DESIGN)
            self._present = self.trouble = self.blind = None
            self._drop_delay()
            self.status = before._replace(active=False)
        if self.trouble and not trouble:
            self.trouble_began = self._now()
        if self._present is not None and self._present != self.status.active:
            delay = self.rule.on_delay if self._present else self.rule.off_delay
            if self._overdue:
                self._overdue = False
                self._flip()
            elif "delay" not in self._timers:
                self._onset = self._condition.stamp or self._now()
                if delay:
                    self._start("delay", delay, self._delay_over)
                else:
                    self._flip()
        elif (self._timers or self._overdue) and (self.status.active or not self.blind):
            # An on-delay outlasts blindness, or an input that flickers would restart it for ever.
            self._drop_delay()
        unsettled = before.state.hidden or before.commanded != before.active
        if self.status != before or self._imposed is not was_imposed or unsettled or first:
            self._advance(before, self._event(before))
        if first or _differ(trouble, self.trouble) or _differ(blind, self.blind):
            self._report_trouble()
        if self.protection:
            self.protection.review()

    def failure_annunciated(self) -> None:
        """Let an on-delay start afresh, since the operator has been told that this is blind."""
        if self.blind:
            self._drop_delay()

    def act(self, event: str, actor: Actor, detail: str = "", **changes: Any) -> None:
        """Apply an operator's action."""
        before = self.status
        self.status = before._replace(action=event, actor=actor, **changes)
        self._time_shelf()
        self._advance(before, event, detail, actor)

    def drive(self, active: bool, detail: str) -> None:
        """Set the condition of an alarm that has no formula. Each new rise is annunciated."""
        before = self.status
        self._onset = self._now()
        if active:
            again = AlarmState.ALARM if before.state.abnormal else before.state
            if before.active and again is before.state:
                return
            self.status = before._replace(active=False, state=again)
        elif not before.active:
            return
        self._flip()
        self._advance(before, "rise" if active else "return", detail)

    def _judge(self) -> None:
        verdict = self._condition.verdict()
        if verdict is False and self._clear and self.status.active:
            clear = self._clear.verdict()
            verdict = clear if isinstance(clear, Unknown) else not clear
        suppress = self._suppress.verdict() if self._suppress else False
        if isinstance(suppress, Unknown) and suppress.lack is Lack.AWAITED:
            # A protection does not wait to hear whether its alarm will be hidden.
            if not (self.status.active or self.rule.protect):
                verdict = most_severe((verdict, suppress)) or verdict
        elif self.status.suppressed != (suppress is True):
            # A suppression that cannot be evaluated hides nothing.
            self.status = self.status._replace(suppressed=suppress is True)
        self.blind = verdict if isinstance(verdict, Unknown) else None
        self._present = None if self.blind else verdict is True
        troubles = list(map(Binding.trouble, self._bindings))
        if isinstance(suppress, Unknown) and suppress.lack is not Lack.SET_ASIDE:
            troubles.append(suppress)
        self.trouble = most_severe((self.blind, *troubles)) if self.blind or any(troubles) else None

    def _report_trouble(self) -> None:
        failed, event = self._failed, ""
        if self.trouble is None or self.trouble.lack is not Lack.AWAITED:
            self._failed = self.trouble is not None
        if self._failed != failed and self._imposed is None:
            event = "input failed" if self._failed else "input restored"
        reason = self.trouble.reason if self.trouble else ""
        self._owner.moved(self, self.status, event, reason, NOBODY)

    def _flip(self) -> None:
        status = self.status
        if status.active:
            self.status = status._replace(active=False)
        else:
            self.status = status._replace(
                active=True, onset=self._onset, risen=self._now(), rises=status.rises + 1
            )

    def _event(self, before: Status) -> str:
        if self._imposed is None and self.status.active != before.active:
            return "rise" if self.status.active else "return"
        return ""

    def _advance(self, before: Status, event: str, detail: str = "", actor: Actor = NOBODY) -> None:
        if self.protection:
            self.protection.decide()
        status = self.status
        state = next_state(status, self._imposed, event in ("ack", "unshelve"))
        latched = self.rule.latch and (status.latched or state is AlarmState.ALARM)
        # The return is acted on only when it was seen, not when its device was merely set aside.
        returned = not status.active and self._present is False
        commanded = (status.commanded and not returned) or (status.active and state.abnormal)
        since = status.since if state is before.state else self._now()
        self.status = status._replace(
            state=state, since=since, latched=latched, commanded=commanded
        )
        if state is not before.state and not event:
            event = _ENTERING.get(state) or _LEAVING.get(before.state, "return")
        if event or self.status != before:
            self._owner.moved(self, before, event, detail or self.hidden_by, actor)
        if self.protection:
            self.protection.report()

    def _drop_delay(self) -> None:
        self._overdue = False
        self._stop("delay")

    def _delay_over(self) -> None:
        if self.blind:
            self._overdue = True
            return
        before = self.status
        self._flip()
        self._advance(before, self._event(before))
        self._owner.stale(self)

    def _time_shelf(self) -> None:
        for field, event in (("shelved_until", "shelf expired"), ("silenced_until", "")):
            self._stop(field)
            if until := getattr(self.status, field):

                def expire(field: str = field, event: str = event) -> None:
                    before = self.status
                    changes: dict[str, Any] = {field: 0}
                    self.status = before._replace(**changes)
                    self._advance(before, event)

                self._start(field, max(0, until - self._now()), expire)

    def _start(self, name: str, delay: float, function: Callable[[], None]) -> None:
        def fire() -> None:
            del self._timers[name]
            function()
            self._owner.board.settled()

        later = self._condition.after if name == "delay" else self._owner.board.clock.later
        self._timers[name] = later(delay, fire)

    def _stop(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()

    def _follow(self, formula: Formula) -> Binding:
        changed = functools.partial(self._owner.stale, self)
        self._bindings.append(Binding(self._owner.board, formula, changed))
        return self._bindings[-1]


_NOT_YET = Unknown("not yet evaluated", Lack.AWAITED)
_IMPOSED = {AdminMode.MAINTENANCE: AlarmState.OUT_OF_SERVICE}
_ENTERING = {
    AlarmState.SUPPRESSED_BY_DESIGN: "suppress",
    AlarmState.OUT_OF_SERVICE: "out of service",
}
_LEAVING = {
    AlarmState.SUPPRESSED_BY_DESIGN: "unsuppress",
    AlarmState.OUT_OF_SERVICE: "in service",
}


def _timing(rule: Rule) -> tuple[object, ...]:
    return rule.formula.text, rule.on_delay, rule.off_delay


def _differ(old: Unknown | None, new: Unknown | None) -> bool:
    return (old.lack, old.reason) != (new.lack, new.reason) if old and new else old is not new
