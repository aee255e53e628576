"""One route's undelivered news: gathers it into messages, paces them, and tries again."""

from collections.abc import Callable
from typing import Protocol

from ska_elements.alarms.episode import REMINDER
from ska_elements.alarms.notifications.address import Address
from ska_elements.alarms.notifications.case import Case
from ska_elements.alarms.notifications.message import Message, Origin, Report, compose
from ska_elements.alarms.notifications.routes import Route
from ska_elements.formula.live import Board, Timer

GATHER = 2.0
"""Seconds for which a message waits for the other alarms of the same cause."""
BURST, INTERVAL = 6, 60.0
"""After a burst of messages a route gets one in each interval, which holds all that is new."""
_SHORTEST_RETRY, _LONGEST_RETRY = 2.0, 600.0

Outcome = Callable[[str], None]
"""Is told why a delivery failed, or nothing if it succeeded."""


class Sender(Protocol):
    """Reaches the outside. No method waits; each calls `done` once, on the board's thread."""

    def verify(self, address: Address, done: Outcome) -> None:
        """See that an address is usable, and send nothing."""

    def send(self, address: Address, message: Message, done: Outcome) -> None: ...

    def ping(self, address: Address, message: Message, done: Outcome) -> None:
        """As `send`, but a plain web address is simply fetched."""


class Owner(Protocol):
    board: Board
    sender: Sender
    origin: Origin

    @property
    def is_muted(self) -> bool: ...
    def store(self, key: str, case: Case | None) -> None: ...
    def delivered(self, route: Route, reports: dict[str, Report]) -> None: ...
    def failure_changed(self, outbox: "Outbox") -> None: ...


class Outbox:
    """Holds a case for each alarm, so its size does not grow with the length of an outage.

    News leaves its case only when it has been delivered. A kill in between repeats a message,
    and loses none.
    """

    def __init__(self, owner: Owner, route: Route, key: str, cases: dict[str, Case]) -> None:
        self.route = route
        self.cases = cases
        """By the alarm's key."""
        self.failure = ""
        self._owner, self._key = owner, key
        self._waiting = {alarm for alarm, case in cases.items() if case.news}
        self._timer: Timer | None = None
        self._send_at = 0.0
        self._is_sending = self._is_closed = False
        self._failing_since: float | None = None
        self._paced_until = owner.board.steady()
        """Each message puts this off by an interval, and it may run a burst ahead of the clock."""

    @property
    def waiting(self) -> int:
        """The number of alarms with undelivered news."""
        return len(self._waiting)

    def put(self, alarm: str, case: Case) -> None:
        before = self.cases.pop(alarm, None)
        if case.is_open:
            self.cases[alarm] = case
        if before != case and (before or case.is_open):
            self._owner.store(f"{self._key} {alarm}", case if case.is_open else None)
        (self._waiting.add if case.news else self._waiting.discard)(alarm)
        if case.news and (before is None or case.news != before.news):
            self.send_soon()

    def send_soon(self, delay: float = GATHER) -> None:
        if self._is_sending or self._is_closed or not self._waiting:
            return
        now = self._owner.board.steady()
        at = max(now + delay, self._paced_until - (BURST - 1) * INTERVAL)
        if self._timer is None or at < self._send_at:
            if self._timer:
                self._timer.cancel()
            self._send_at, self._timer = at, self._owner.board.clock.later(at - now, self._send)

    def note_outcome(self, failure: str) -> None:
        """Take the outcome of any attempt at this route, a test too."""
        if self._is_closed:
            return
        if not failure:
            self._failing_since = None
        if failure != self.failure:
            self.failure = failure
            self._owner.failure_changed(self)
        if not failure:
            self.send_soon()

    def close(self) -> None:
        self._is_closed = True
        if self._timer:
            self._timer.cancel()

    def _send(self) -> None:
        self._timer = None
        if self._owner.is_muted or not self._waiting:
            return
        reports = {alarm: self.cases[alarm].report for alarm in sorted(self._waiting)}
        self._is_sending = True
        message = compose(list(reports.values()), self._owner.origin)
        self._owner.sender.send(self.route.to, message, lambda why: self._sent(reports, why))

    def _sent(self, reports: dict[str, Report], failure: str) -> None:
        if self._is_closed:
            return
        now = self._owner.board.steady()
        if failure:
            self._is_sending = False
            self._failing_since = now if self._failing_since is None else self._failing_since
            pause = (now - self._failing_since) / 10
            self.send_soon(min(max(pause, _SHORTEST_RETRY), _LONGEST_RETRY))
        else:
            # Reminders come at the pace that the route asks for, and use up none of the burst.
            if any(news.kind != REMINDER for report in reports.values() for news in report.news):
                self._paced_until = max(now, self._paced_until) + INTERVAL
            for alarm, report in reports.items():
                self.put(alarm, self.cases[alarm].without(report))
            self._is_sending = False
            self._owner.delivered(self.route, reports)
        self.note_outcome(failure)
