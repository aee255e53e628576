"""Calls a URL for as long as the handler evaluates, so that its silence is noticed from outside."""

from collections.abc import Callable

from ska_elements.alarms.notifications.address import Address
from ska_elements.alarms.notifications.message import Message
from ska_elements.alarms.notifications.outbox import Owner

_RECHECK = 1.0
_RETRY = 10.0


class Heartbeat:
    """Its timer runs on the thread that evaluates, so a handler that hangs falls silent too."""

    def __init__(
        self,
        owner: Owner,
        address: Address,
        period: float,
        is_evaluating: Callable[[], bool],
        changed: Callable[[], None],
    ) -> None:
        self.address = address
        self.failure = ""
        self._owner, self._period = owner, period
        self._is_evaluating, self._changed = is_evaluating, changed
        self._is_closed = False
        self._timer = owner.board.clock.later(min(period, _RECHECK), self._beat)

    def close(self) -> None:
        self._is_closed = True
        self._timer.cancel()

    def _beat(self) -> None:
        if not self._is_evaluating():
            self._later(_RECHECK)
            return
        began = self._owner.board.steady()
        text = f"{self._owner.origin.handler} is evaluating its alarms"
        message = Message("Heartbeat", text)
        self._owner.sender.ping(self.address, message, lambda why: self._ended(began, why))

    def _ended(self, began: float, failure: str) -> None:
        if self._is_closed:
            return
        if failure != self.failure:
            self.failure = failure
            self._changed()
        self._later(_RETRY if failure else began + self._period - self._owner.board.steady())

    def _later(self, delay: float) -> None:
        self._timer = self._owner.board.clock.later(min(max(0, delay), self._period), self._beat)
