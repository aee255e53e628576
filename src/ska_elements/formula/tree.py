"""A parsed formula, and the questions that its shape alone answers."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple


class FormulaError(ValueError):
    """A mistake at one column of a formula, counted from 1."""

    def __init__(self, column: int, cause: str) -> None:
        super().__init__(f"column {column}: {cause}")
        self.column = column
        self.cause = cause


class Node(NamedTuple):
    """One construct. `kind` says what `value` and `parts` hold.

    constant  the number or text         path     an attribute's name or a pattern
    name      an alarm, label or `now`   suffix   its name; the subject
    call      the function; arguments    index    the array and the index
    unary     the operator; the operand  binary   the operators; the operands
    and, or   the operands               compare  (operator, slack) pairs; the operands
    choice    test, if true, if false    list     the items
    each      the variable; the result, the source and perhaps a filter
    """

    kind: str
    column: int
    value: Any = None
    parts: tuple["Node", ...] = ()


def depends_on(node: Node, absent: Callable[[str], bool]) -> bool:
    """Whether a formula loses its meaning without some inputs. `or` needs only one side."""
    if node.kind == "path":
        return absent(node.value)
    combine = all if node.kind == "or" else any
    return combine(depends_on(part, absent) for part in node.parts)


def thresholds(node: Node) -> Iterator[tuple[str, str, float]]:
    """Each attribute or pattern that is compared with a number: its name, the operator, the number.

    One that is computed with first, as in `2 * x > 5` or `rate(x, 10) > 5`, has no such level.
    """
    if node.kind == "compare":
        for (operator, _), (left, right) in zip(node.value, pairwise(node.parts), strict=True):
            mirrored = operator.translate(str.maketrans("<>", "><"))
            for subject, sign, other in ((left, operator, right), (right, mirrored, left)):
                if (level := _number(other)) is not None:
                    yield from ((name, sign, level) for name in _attributes(subject))
    for part in node.parts:
        yield from thresholds(part)


def _number(node: Node) -> float | None:
    if node.kind == "unary" and node.value == "-":
        return None if (number := _number(node.parts[0])) is None else -number
    return node.value if node.kind == "constant" and not isinstance(node.value, str) else None


def _attributes(node: Node) -> list[str]:
    """Those whose own value an operand may be."""
    if node.kind == "call" and node.value in ("min", "max"):
        return [name for part in node.parts for name in _attributes(part)]
    return [node.value] if node.kind == "path" else []


def widened(node: Node, slack: float) -> Node:
    """Move each limit that decides a condition, so that it stays true `slack` further."""
    if node.kind == "compare":
        moved = tuple((name, slack if name[0] in "<>" else 0) for name, _ in node.value)
        return node._replace(value=moved)
    if node.kind == "unary" and node.value == "not":
        return node._replace(parts=(widened(node.parts[0], -slack),))
    if node.kind == "each":
        return node._replace(parts=(widened(node.parts[0], slack), *node.parts[1:]))
    if node.kind in ("and", "or", "list") or (node.kind == "call" and node.value in ("any", "all")):
        return node._replace(parts=tuple(widened(part, slack) for part in node.parts))
    return node
