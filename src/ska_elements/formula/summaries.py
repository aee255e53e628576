"""A summary over a pattern, kept up to date one member at a time.

`any(vac/gauge/*/p > 50)` asks the same of each gauge, so when one sends an event the answers of
the others still hold.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from ska_elements.formula.cell import Cell
from ska_elements.formula.operations import FUNCTIONS, SUMMARIES
from ska_elements.formula.tree import Node
from ska_elements.formula.values import ARRAYS, Unknown, elements, most_severe, plain

_DECISIVE = {"any": True, "count": True, "all": False}
"""For the summaries of truths, the verdict that makes a member worth naming."""
_OF_EACH_MEMBER = (*(FUNCTIONS.keys() - {"first"}), "age", "find", "quality", "rate")


def sole_pattern(node: Node) -> str | None:
    """Name the pattern of an expression whose results each depend on one of its members alone."""
    if node.kind == "path":
        return node.value if "*" in node.value else None
    spanning = [at for at, part in enumerate(node.parts) if _has_pattern(part)]
    if len(spanning) != 1:
        return None
    at = spanning[0]
    others = [*node.parts[:at], *node.parts[at + 1 :]]
    if node.kind == "each":
        fits = at == 1
    elif node.kind == "compare" and any(name.endswith("in") for name, _ in node.value):
        fits = at == 0 and len(others) == 1
    else:
        applies = node.kind == "call" and node.value in _OF_EACH_MEMBER
        fits = applies or node.kind in ("suffix", "unary", "binary", "compare")
        # An array beside the pattern is paired with the members by position.
        fits = fits and not any(map(_makes_array, others))
    return sole_pattern(node.parts[at]) if fits else None


def _has_pattern(node: Node) -> bool:
    return "*" in node.value if node.kind == "path" else any(map(_has_pattern, node.parts))


def _makes_array(node: Node) -> bool:
    is_list = node.kind in ("list", "each") or node[::2] == ("call", "find")
    return is_list or any(map(_makes_array, node.parts))


class Summary:
    """One call of `any`, `max` or the like in one binding.

    `results_of` evaluates the call's argument for one member, or for the pattern itself, whose
    value says why there may be more members. `others` are the argument's other inputs.
    """

    def __init__(
        self, name: str, pattern: Cell, others: list[Cell], results_of: Callable[[Cell], Any]
    ) -> None:
        self.pattern = pattern
        self.changed: dict[Cell, None] = {}
        """The members that have had news since the last `result`."""
        self._name, self._others, self._results_of = name, others, results_of
        self._summarise = SUMMARIES[name]
        self._seen: list[Any] | None = None
        self._values: dict[Cell, list[Any]] = {}
        self._verdicts: dict[Cell, Any] = {}
        self._decisive: dict[Cell, int] = {}
        self._unknown: dict[Cell, Unknown] = {}
        self._turned: Cell | None = None
        self._result: Any = None

    @property
    def applies(self) -> bool:
        """False while another input is an array, which makes a member's position matter."""
        return not (self._others and any(isinstance(each.value, ARRAYS) for each in self._others))

    def reset(self) -> None:
        """Have every member evaluated again."""
        self._seen = None

    def result(self) -> Any:
        seen = [item for cell in self._others for item in (cell.value, cell.reading)]
        if self._seen is None or not all(map(operator.is_, seen, self._seen)):
            self._seen = None
            for kept in (self._values, self._verdicts, self._decisive, self._unknown):
                kept.clear()
            for cell in (*(self.pattern.members or {}).values(), self.pattern):
                self._evaluate(cell)
            self._seen, self._turned = seen, None
        else:
            for cell in self.changed:
                self._evaluate(cell)
        self.changed.clear()
        self._result = self._combine()
        return self._result

    def deciding(self) -> Iterator[Cell]:
        """Give the members that explain the result, the one that last changed its answer first."""
        members: list[Cell | None] = [self._turned, *reversed(self._decisive)]
        if self._name in ("min", "max"):
            members += [cell for cell, values in self._values.items() if self._result in values]
        return (cell for cell in members if cell and cell is not self.pattern)

    def _evaluate(self, cell: Cell) -> None:
        result = self._results_of(cell)
        values = elements(result) if isinstance(result, ARRAYS) else [plain(result)]
        if self._name not in _DECISIVE:
            self._values[cell], self._turned = values, cell
            return
        verdict = result if type(result) is bool else self._summarise(values)
        if verdict != self._verdicts.pop(cell, None):
            self._turned = cell
        self._unknown.pop(cell, None)
        self._decisive.pop(cell, None)
        if isinstance(verdict, Unknown):
            self._unknown[cell] = verdict
        elif values:
            self._verdicts[cell] = verdict
            if bool(verdict) is _DECISIVE[self._name]:
                self._decisive[cell] = verdict

    def _combine(self) -> Any:
        if self._name not in _DECISIVE:
            return self._summarise(list(itertools.chain.from_iterable(self._values.values())))
        if self._name == "count":
            return most_severe(self._unknown.values()) or sum(self._decisive.values())
        if self._decisive:
            return _DECISIVE[self._name]
        if not self._unknown:
            return not _DECISIVE[self._name]
        one_known = [not _DECISIVE[self._name]] if self._verdicts else []
        return self._summarise([*one_known, *self._unknown.values()])
