"""What a formula can ask of an input: its value, quality, age and so on."""

from collections.abc import Callable
from typing import Any, Protocol

from ska_elements.formula.cell import Cell
from ska_elements.formula.operations import BINARY, comparison
from ska_elements.formula.summaries import Summary
from ska_elements.formula.values import QUALITY_LABELS, InvalidQuality, Labelled, Lack, Unknown
from ska_elements.model import Quality

TICK = 1.0
"""Seconds between evaluations of a formula that changes with time alone."""


class Scope(Protocol):
    """What a compiled formula runs against."""

    cells: dict[str, Cell]
    item: Any
    """The value of a comprehension's variable."""
    only: Cell | None
    """The one member that a pattern stands for, while a summary is brought up to date."""
    summaries: dict[object, Summary]

    def now(self) -> float: ...
    def wake_in(self, seconds: float) -> None: ...


Aspect = Callable[[Cell, Scope], Any]


def _quality(cell: Cell, scope: Scope) -> Any:
    if cell.stand_in or cell.deferred_failure or cell.reading is None:
        return cell.value
    if cell.reading.quality == Quality.INVALID:
        return InvalidQuality(cell.value.reason)
    return Labelled(cell.reading.quality, QUALITY_LABELS)


def _failed(cell: Cell, scope: Scope) -> Any:
    if isinstance(cell.value, Unknown):
        return cell.value.lack is Lack.FAILED or cell.value
    return False


def _time(cell: Cell, scope: Scope) -> Any:
    return cell.value if isinstance(cell.value, Unknown) or not cell.reading else cell.time


def age(limit: float | None) -> Aspect:
    """Ask for the seconds since the timestamp. Against a known limit, that needs no ticking."""

    def read(cell: Cell, scope: Scope) -> Any:
        stamp = _time(cell, scope)
        if isinstance(stamp, Unknown):
            return stamp
        seconds = scope.now() - stamp
        if limit is None:
            scope.wake_in(TICK)
        elif seconds <= limit:
            scope.wake_in(limit - seconds + 0.001)
        return seconds

    return read


def rate(window: float) -> Aspect:
    """Ask for the change per second over a window. A value holds until the next one arrives."""

    def read(cell: Cell, scope: Scope) -> Any:
        if isinstance(cell.value, Unknown):
            return cell.value
        now = scope.now()
        history = cell.history(window, now)
        if len(history) > 1:
            scope.wake_in(history[1][0] + window - now + 0.001)
        return BINARY["/"](BINARY["-"](cell.value, history[0][1]), window)

    return read


def _among(*states: int) -> Aspect:
    within = comparison("in", 0)
    return lambda cell, scope: within(cell.value, states)


SUFFIXES: dict[str, Aspect] = {
    "value": lambda cell, scope: cell.value,
    "state": lambda cell, scope: cell.value,
    "quality": _quality,
    "time": _time,
    "delta": lambda cell, scope: BINARY["-"](cell.value, cell.before),
    "alarm": _among(1, 2),
    "normal": _among(0, 3),
    "exception": _failed,
    "not_readable": _failed,
    "not_accessible": _failed,
}
TESTS_OF_FAILURE = ("quality", "exception", "not_readable", "not_accessible")
"""The suffixes that still say something of an input that has failed."""
