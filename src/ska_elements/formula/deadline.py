"""A timer that goes by when the inputs' news happened, and not by when it was handled."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ska_elements.formula.binding import Binding
    from ska_elements.formula.cell import Cell

_ON_TIME = 0.05
_LOOK_AGAIN = 0.2
_PAUSES = 3
"""How many are allowed for. On a machine that is always late, a deadline must still come."""


class Deadline:
    """Calls a function at a moment of `Board.steady`, in its place among a binding's news.

    Suppose that a process is paused, and then handles a rise and a return together. If they were
    further apart than the delay, the board calls `expire` between the two. If they were not, the
    overdue timer finds that older news may be on its way, and waits for the return to cancel it.

    `cause` is the input whose news began a delay. If that may have happened as late as to make the
    deadline `latest`, the timer waits until then, and only later news brings it forward.
    """

    def __init__(
        self,
        binding: "Binding",
        due: float,
        function: Callable[[], object],
        cause: "Cell | None" = None,
        latest: float = -math.inf,
    ) -> None:
        self.due, self.cause = due, cause
        self._board, self._function = binding.board, function
        self._allowances = _PAUSES
        self._attach(binding)
        self._arm(max(0, max(due, latest) - self._board.steady()))
        if binding.has_news_in_hand:
            # If it is overdue already, that news sat out a pause, and the timer counts as late.
            self._expected = max(due, latest)

    @property
    def is_pending(self) -> bool:
        return bool(self._hosts)

    def cancel(self) -> None:
        self._timer.cancel()
        self._detach()

    def move_to(self, binding: "Binding") -> None:
        self._detach()
        self._attach(binding)

    def expire(self) -> None:
        """Call the function as if it were the deadline's own moment, after those due before it."""
        while earlier := [each for each in self.binding.deadlines if each.due < self.due]:
            min(earlier, key=lambda each: each.due).expire()
        if self.is_pending:
            self.cancel()
            with self._board.at(self.due):
                self._function()

    def _attach(self, binding: "Binding") -> None:
        self.binding, self._hosts = binding, binding.upstream()
        for host in self._hosts:
            host.deadlines.append(self)
        self._board.deadlines += 1

    def _detach(self) -> None:
        if self._hosts:
            self._board.deadlines -= 1
        while self._hosts:
            self._hosts.pop().deadlines.remove(self)

    def _arm(self, seconds: float) -> None:
        self._expected = self._board.steady() + seconds
        self._timer = self._board.clock.later(seconds, self._ring)

    def _ring(self) -> None:
        board = self._board
        # A timer that rings late tells of a pause, after which the news takes a moment to arrive.
        if (late := board.steady() - self._expected) > _ON_TIME and self._allowances:
            self._allowances -= 1
            self._arm(min(1, _LOOK_AGAIN + late))
        elif any(board.is_behind(cell, self.due) for host in self._hosts for cell in host.inputs()):
            self._arm(_LOOK_AGAIN)
        else:
            self.expire()
