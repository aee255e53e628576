"""One protection: when its actions are tried, and when they count as confirmed."""

from collections.abc import Callable
from typing import Any, Protocol

from ska_elements.actions.waiting import explain
from ska_elements.alarms.protections.states import (
    TRANSITIONS,
    Demand,
    Event,
    ProtectionState,
    Standing,
)
from ska_elements.alarms.rules.rule import Rule
from ska_elements.formula.binding import Binding
from ska_elements.formula.live import Board, Cancel, Timer
from ska_elements.formula.values import Lack, Unknown

FIRST_RETRY = 0.5
LONGEST_RETRY = 10.0
RESUME_WAIT = 5.0
"""Seconds after a start for which a triggered protection waits for its inputs before it acts."""
ATTEMPT_DONE, ATTEMPT_FAILED = "actions done", "actions failed"

News = list[tuple[str, str]]
"""Events for the journal, each with its detail."""


class Owner(Protocol):
    board: Board
    blind_delay: float

    def attempt(self, rule: Rule, ended: Callable[[str], None]) -> Cancel:
        """Begin the actions. `ended` is called later, with why they failed or with nothing."""

    def can_drive(self, rule: Rule) -> bool:
        """Whether any device that the actions drive is in service."""

    def reported(self, protection: "Protection", news: News) -> None: ...


class Protection:
    """It does nothing until `resume`, and makes one attempt at a time.

    `decide` acts and `report` tells of it. They are apart so that the actions leave before the
    alarm is published and journalled, and yet follow its rise in the journal.
    """

    def __init__(
        self,
        owner: Owner,
        rule: Rule,
        standing: Standing,
        demand: Callable[[], tuple[Demand, str]],
        changed: Callable[[], None],
    ) -> None:
        self.rule, self.standing = rule, standing
        self.is_running = False
        self.attempts = 0
        """How many have begun since it was triggered."""
        self.failure = ""
        """Why the last attempt failed."""
        self.unverifiable = ""
        """Why `safe_when` cannot be evaluated, although its devices are in service."""
        self._owner, self._board, self._demand = owner, owner.board, demand
        self._safe_when = rule.safe_when and Binding(owner.board, rule.safe_when, changed)
        self._timers: dict[str, Timer] = {}
        self._news: News = []
        self._reported: object = None
        self._cancel_attempt: Cancel | None = None
        self._is_due = self._has_succeeded = self._blind_for_long = False
        self._failures = self._losses = 0
        self._patience = 0.0
        """How long the instrument was last given to carry out actions that it had accepted."""
        self._attempted_at = self._released_at = self._unconfirmed_for = 0.0

    @property
    def state(self) -> ProtectionState:
        return self.standing.state

    def resume(self) -> None:
        """Go on from `standing`. An earlier confirmation is no evidence now."""
        self.is_running = True
        if self.state.is_triggered:
            limit, left = self.rule.safe_within, self.standing.deadline - self._board.clock.now()
            if self.state is ProtectionState.SAFE:
                self._move(Event.LOSE, "it has to be confirmed again after a start")
            elif self.state is ProtectionState.ACTING:
                self._set_deadline(min(limit, max(left, RESUME_WAIT)))
            self._stop("retry")
            self._is_due, self._has_succeeded = True, False
            self._start("resume", RESUME_WAIT)
        self.review()

    def pause(self) -> None:
        """Stop acting, and keep `standing` for `resume`."""
        self.is_running = self._blind_for_long = False
        self._abandon_attempt()
        self._stop(*self._timers)

    def close(self) -> None:
        self.pause()
        if self._safe_when:
            self._safe_when.cancel()

    def review(self) -> None:
        self.decide()
        self.report()

    def decide(self) -> None:
        if not self.is_running:
            return
        demand, reason = self._demand()
        is_new = self._follow(demand, reason)
        if is_new:
            self._attempt()  # Even if it is safe already, since `safe_when` may show only a part.
        verdict = self._verdict()
        is_unknown = isinstance(verdict, Unknown)
        lack = verdict.lack if isinstance(verdict, Unknown) else None
        self.unverifiable = self._why_unsafe() if is_unknown and lack is Lack.FAILED else ""
        if verdict is True:
            self._unconfirmed_for = 0
            self._move(Event.CONFIRM, self._safe_when.formula.text if self._safe_when else "")
        elif self.state is ProtectionState.SAFE:
            self._move(Event.LOSE, self._why_unsafe())
        if demand is not Demand.AWAITED and lack is not Lack.AWAITED:
            self._stop("resume")
        if self._is_due and "resume" not in self._timers:
            self._attempt()

    def report(self) -> None:
        shown = self.is_running, self.standing, self.attempts, self.failure, self.unverifiable
        if self._news or shown != self._reported:
            news, self._news, self._reported = self._news, [], shown
            self._owner.reported(self, news)

    def target_returned(self) -> None:
        """Try again soon, and not at the end of the back-off."""
        self._failures = 0
        if "retry" in self._timers:
            self._retry_in(FIRST_RETRY / 5)

    def described(self) -> dict[str, Any]:
        return {
            "state": self.state.name if self.is_running else "PAUSED",
            "since": self.standing.since,
            "cause": self.standing.cause,
            "attempts": self.attempts,
            "failure": self.failure or self.unverifiable,
            "actions": [action.line for action in self.rule.protect],
        }

    def _follow(self, demand: Demand, reason: str) -> bool:
        """Apply the demand, and say whether that has triggered the protection."""
        self._move(Event.DISABLE if demand is Demand.DISABLED else Event.ENABLE, "")
        if demand is Demand.BLIND and not self._owner.can_drive(self.rule):
            demand, reason = Demand.ABSENT, "it is blind, and its devices are out of service"
        if demand is not Demand.BLIND or not self.rule.protect_if_blind:
            self._blind_for_long = False
            self._stop("blind")
        elif self._blind_for_long:
            return self._move(Event.TRIGGER, f"the rule is blind: {reason}")
        elif "blind" not in self._timers:
            delay = max(self._owner.blind_delay, self.rule.on_delay)
            self._start("blind", delay, self._blind_too_long)
        if demand is Demand.ABSENT:
            unconfirmed = ", and the actions were not confirmed" * self.state.is_unconfirmed
            self._move(Event.RELEASE, reason + unconfirmed)
        return demand is Demand.PRESENT and self._move(Event.TRIGGER, reason)

    def _move(self, event: Event, detail: str) -> bool:
        before, limit = self.standing, self.rule.safe_within
        if (state := TRANSITIONS.get((before.state, event))) is None:
            return False
        now, steady = self._board.clock.now(), self._board.steady()
        cause = detail if event is Event.TRIGGER else before.cause if state.is_triggered else ""
        self.standing = Standing(state, now, cause)
        self._news.append((event.value, detail))
        if not state.is_unconfirmed:
            self._stop("deadline", "retry")
            self._is_due, self.failure = False, ""
        if not state.is_triggered:
            self._has_succeeded, self.attempts = False, 0
        if state is ProtectionState.ACTING:
            self._failures, self._patience = 0, 0
        if event is Event.TRIGGER:
            self._is_due, self._losses = True, 0
            # Gusts that are each shorter than the limit must not hide a dish that never stows.
            is_recent = steady - self._released_at < limit
            self._set_deadline(limit - self._unconfirmed_for * is_recent)
        elif event is Event.RELEASE:
            was_acting = before.state is ProtectionState.ACTING
            spent = min(limit, max(0, limit - (before.deadline - now))) * was_acting
            self._released_at, self._unconfirmed_for = steady, spent
        elif event is Event.LOSE:
            self._set_deadline(limit)
            # At once, unless something keeps undoing it.
            self._losses = 1 if now - before.since >= limit else self._losses + 1
            wait = _back_off(self._losses - 1) - (steady - self._attempted_at)
            self._is_due = self._losses == 1 or wait <= 0
            if not self._is_due:
                self._retry_in(wait)
        elif event is Event.DISABLE:
            self._abandon_attempt()
        return True

    def _verdict(self) -> bool | Unknown:
        if not self._safe_when:
            return self._has_succeeded
        doubts = (cell.doubt for cell in self._safe_when.inputs() if cell.doubt and not cell.aside)
        return next(doubts, None) or self._safe_when.verdict()

    def _why_unsafe(self) -> str:
        if isinstance(verdict := self._verdict(), Unknown):
            return verdict.reason
        return explain(self._safe_when) if self._safe_when else "the actions have not succeeded"

    def _attempt(self) -> None:
        if self._cancel_attempt:
            return

        def ended(failure: str) -> None:
            if self._cancel_attempt is cancel:
                self._attempt_ended(failure)
                self.review()

        cancel = self._cancel_attempt = self._owner.attempt(self.rule, ended)
        self._is_due, self._attempted_at = False, self._board.steady()
        self.attempts += 1

    def _attempt_ended(self, failure: str) -> None:
        self._cancel_attempt = None
        lines = "; ".join(action.line for action in self.rule.protect)
        self._news.append((ATTEMPT_FAILED, failure) if failure else (ATTEMPT_DONE, lines))
        self.failure = failure if self.state.is_triggered else ""
        if not self.state.is_unconfirmed or self._is_due or "retry" in self._timers:
            return
        if failure:
            self._failures += 1
            self._retry_in(_back_off(self._failures))
        else:
            # A second `stow` may restart the first, so a slow instrument gets ever more time.
            limit = self.rule.safe_within
            self._has_succeeded, self._failures = True, 0
            self._patience = min(limit, max(limit / 4, 2 * self._patience))
            self._retry_in(max(FIRST_RETRY, self._patience))

    def _abandon_attempt(self) -> None:
        if cancel := self._cancel_attempt:
            self._cancel_attempt = None
            cancel()

    def _retry_in(self, seconds: float) -> None:
        def due() -> None:
            self._is_due = True

        self._start("retry", seconds, due)

    def _set_deadline(self, seconds: float) -> None:
        def time_out() -> None:
            why = self.failure or self._why_unsafe()
            self._move(Event.TIME_OUT, f"not confirmed within {self.rule.safe_within:g} s: {why}")

        self.standing = self.standing._replace(deadline=self._board.clock.now() + seconds)
        self._start("deadline", seconds, time_out)

    def _blind_too_long(self) -> None:
        self._blind_for_long = True

    def _start(self, name: str, delay: float, function: Callable[[], None] = lambda: None) -> None:
        def fire() -> None:
            del self._timers[name]
            function()
            self.review()
            self._board.settled()

        self._stop(name)
        self._timers[name] = self._board.clock.later(delay, fire)

    def _stop(self, *names: str) -> None:
        for name in names:
            if timer := self._timers.pop(name, None):
                timer.cancel()


def _back_off(times: int) -> float:
    return min(LONGEST_RETRY, FIRST_RETRY * 2.0 ** min(times - 1, 16))
