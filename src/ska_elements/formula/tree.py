"""A parsed formula, and the questions that its shape alone answers."""

from collections.abc import Callable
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
