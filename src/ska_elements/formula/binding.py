"""One formula, bound to the cells of a board. It runs on the board's thread."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ska_elements.formula.cell import Cell
from ska_elements.formula.compiler import Formula
from ska_elements.formula.deadline import Deadline
from ska_elements.formula.summaries import Summary
from ska_elements.formula.tree import depends_on
from ska_elements.formula.values import Lack, Unknown, truth
from ska_elements.model import AdminMode, Quality, Reading
from ska_elements.model.reading import worse

if TYPE_CHECKING:
    from ska_elements.formula.live import Board

MAX_DECIDING = 10
"""The most members of one pattern that `Binding.deciding` names."""


class Binding:
    """One formula on a board. `changed` is called when its result may have changed."""

    __slots__ = (
        "_changed",
        "_news",
        "_news_at",
        "_planned_at",
        "_wake_up",
        "board",
        "cells",
        "deadlines",
        "formula",
        "item",
        "only",
        "stamp",
        "summaries",
    )

    def __init__(self, board: "Board", formula: Formula, changed: Callable[[], None]) -> None:
        self.formula = formula
        self.item: Any = None
        self.stamp = 0.0
        """The source's time of the news that last concerned the formula."""
        self.only: Cell | None = None
        self.summaries: dict[object, Summary] = {}
        self.deadlines: list[Deadline] = []
        """Its own, and those of the formulas that refer to its alarm."""
        self.board = board
        self._changed = changed
        self._wake_up: Deadline | None = None
        self._planned_at = -math.inf
        """The moment of the evaluation that asked for `_wake_up`."""
        self._news: Cell | None = None
        self._news_at = board.moment()
        self.cells = {name: board.listen(name, self, self._told) for name in formula.inputs}
        self._start_histories()

    def cancel(self) -> None:
        if self._wake_up:
            self._wake_up.cancel()
        for cell in self.cells.values():
            self.board.release(cell, self)
        self.cells = {}

    def now(self) -> float:
        """The time of day at which the news in hand happened."""
        board = self.board
        return board.clock.now() - (board.steady() - self._formula_moment())

    @property
    def has_news_in_hand(self) -> bool:
        """Whether it is being evaluated for an input's news, and not for a later deadline."""
        return self.board.moment() <= self._news_at

    def after(self, seconds: float, function: Callable[[], object]) -> Deadline:
        """Call a function some seconds after the news in hand happened."""
        board, cause = self.board, self._news
        latest = min(board.moment() + (board.uncertainty(cause) if cause else 0), board.steady())
        return Deadline(self, self._moment() + seconds, function, cause, latest + seconds)

    def upstream(self) -> list["Binding"]:
        """List this binding and those of the alarms that it refers to, however indirectly."""
        found = [self]
        for binding in found:
            for name, cell in binding.cells.items():
                if not cell.device:
                    others = self.board.bindings_of(name.removesuffix(".state"))
                    found += [other for other in others if other not in found]
        return found

    def wake_in(self, seconds: float) -> None:
        moment = self._formula_moment()
        due = moment + min(seconds, 3600)
        if due < (self._wake_up.due if self._wake_up else math.inf):
            if self._wake_up:
                self._wake_up.cancel()
            self._wake_up, self._planned_at = Deadline(self, due, self._wake), moment

    def take_over(self, earlier: "Binding") -> None:
        """Keep the running delays of the binding that this one replaces."""
        for deadline in [each for each in earlier.deadlines if each is not earlier._wake_up]:
            if deadline.binding is earlier:
                deadline.move_to(self)

    def verdict(self) -> bool | Unknown:
        return truth(self._result())

    def reading(self) -> Reading:
        """Evaluate, with the worst quality and the newest time of the inputs that have a value."""
        value = self._result() if self.absence() is None else self._aside()
        if isinstance(value, Unknown):
            return Reading.invalid(value.reason, self.now())
        if not isinstance(value, int | float):
            return Reading.invalid("the result is text or an array, not a number", self.now())
        readings = [cell.reading for cell in self.inputs() if cell.reading and not cell.aside]
        # The result stands without an input that has failed, but must not look untroubled.
        qualities = {
            Quality.WARNING if r.quality == Quality.INVALID else r.quality for r in readings
        }
        if self.trouble():
            qualities.add(Quality.WARNING)
        newest = max([reading.time for reading in readings], default=self.now())
        return Reading(
            bool(value) if self.formula.boolean else float(value),
            max(newest, self.stamp),
            functools.reduce(worse, qualities, Quality.VALID),
        )

    def inputs(self) -> Iterator[Cell]:
        for cell in self.cells.values():
            yield from (cell,) if cell.members is None else cell.members.values()

    def deciding(self) -> Iterator[Cell]:
        """Give the inputs that explain the result: of a pattern, only a few members."""
        for cell in self.cells.values():
            if cell.members is None:
                yield cell
                continue
            summaries = [each for each in self.summaries.values() if each.pattern is cell]
            named: list[Cell | None] = [
                member for summary in summaries for member in summary.deciding()
            ]
            chosen = dict.fromkeys([*(named or [self._news]), *cell.lacking])
            members = (each for each in chosen if each and each.name in cell.members)
            yield from itertools.islice(members, MAX_DECIDING)

    def trouble(self) -> Unknown | None:
        """Find an input that is needed and unavailable, even if the result stands without it."""
        found = None
        for name, needed in self.formula.inputs.items():
            source = self.cells[name]
            for cell in (source, *source.lacking) if source.lacking else (source,):
                value = cell.value
                if isinstance(value, Unknown) and value.lack is not Lack.SET_ASIDE:
                    if value.lack is Lack.AWAITED:
                        found = value
                    elif needed:
                        return value
                elif cell.doubt and not cell.aside:
                    return cell.doubt
        return found

    def absence(self) -> AdminMode | None:
        """Give the adminMode of a device that is set aside, if the formula cannot do without."""
        modes = self.board.modes
        if not modes or not depends_on(self.formula.tree, self._is_aside):
            return None
        found = [modes[cell.device] for cell in self.inputs() if cell.aside]
        return next((mode for mode in found if mode is not AdminMode.MAINTENANCE), found[0])

    def _result(self) -> Any:
        try:
            return self.formula.run(self)
        except Exception as error:  # A value of a kind that nobody foresaw must stop no other rule.
            return Unknown(f"the formula cannot be computed: {error!r}")

    def _moment(self) -> float:
        # Late news of one input cannot take the formula back before that of another.
        return max(self.board.moment(), self._news_at)

    def _formula_moment(self) -> float:
        """An overdue wake-up waits for late news, so the formula's time must not pass it."""
        moment = self._moment()
        is_overdue = self._wake_up and self._wake_up.due < moment
        return max(self._planned_at, self._news_at) if is_overdue else moment

    def _aside(self) -> Unknown:
        return next(cell.stand_in for cell in self.inputs() if cell.aside and cell.stand_in)

    def _is_aside(self, name: str) -> bool:
        cell = self.cells[name]
        if cell.members and cell.value is None:
            return all(member.aside for member in cell.members.values())
        return cell.aside

    def _start_histories(self) -> None:
        for name, window in self.formula.windows:
            if source := self.cells.get(name):
                for cell in (source,) if source.members is None else source.members.values():
                    cell.history(window, self.now())

    def _told(self, cell: Cell) -> None:
        if cell.members is not None:
            self._start_histories()
            self._reset_summaries()
        for summary in self.summaries.values():
            if cell.name in (summary.pattern.members or ()):
                summary.changed[cell] = None
        if cell.reading:
            self.stamp = cell.reading.time
        if not self.board.is_doubting:
            self._news, self._news_at = cell, self._moment()
        self._changed()

    def _reset_summaries(self) -> None:
        for summary in self.summaries.values():
            summary.reset()

    def _wake(self) -> None:
        self._wake_up, self.stamp = None, self.now()
        self._reset_summaries()
        self._changed()
        self.board.settled()
