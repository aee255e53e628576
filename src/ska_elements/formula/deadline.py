"""A timer that goes by when the inputs' news happened, and not by when it was handled."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ska_elements.formula.live import Binding

_ON_TIME = 0.05
_LOOK_AGAIN = 0.2
_PAUSES = 3
"""How many are allowed for. On a machine that is always late, a deadline must still come."""


class Deadline:
    """Calls a function at a moment of `Board.steady`, in its place among a binding's news.

    Suppose that a process is paused, and then handles a rise and a return together. If they were
    further apart than the delay, the board calls `expire` between the two. If they were not, the
    overdue timer finds that older news may be on its way, and waits for the return to cancel it.
    """

    def __init__(self, binding: "Binding", due: float, function: Callable[[], object]) -> None:
        self.due = due
        self._binding, self._board, self._function = binding, binding.board, function
        self._allowances = _PAUSES
        binding.deadlines.append(self)
        self._board.deadlines += 1
        self._arm(max(0, due - self._board.steady()))

    def cancel(self) -> None:
        self._timer.cancel()
        if self in self._binding.deadlines:
            self._binding.deadlines.remove(self)
            self._board.deadlines -= 1

    def move_to(self, binding: "Binding") -> None:
        self._binding.deadlines.remove(self)
        self._binding = binding
        binding.deadlines.append(self)

    def expire(self) -> None:
        """Call the function as if it were the deadline's own moment."""
        self.cancel()
        with self._board.at(self.due):
            self._function()

    def _arm(self, seconds: float) -> None:
        self._expected = self._board.steady() + seconds
        self._timer = self._board.clock.later(seconds, self._ring)

    def _ring(self) -> None:
        board = self._board
        # A timer that rings late tells of a pause, after which the news takes a moment to arrive.
        if (late := board.steady() - self._expected) > _ON_TIME and self._allowances:
            self._allowances -= 1
            self._arm(min(1, _LOOK_AGAIN + late))
        elif any(board.is_behind(cell, self.due) for cell in self._binding.inputs()):
            self._arm(_LOOK_AGAIN)
        else:
            self.expire()
