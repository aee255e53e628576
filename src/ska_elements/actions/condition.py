"""A formula with fields and device patterns, as `wait` and `Requires` have it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ska_elements.actions.fields import FIELD, Fields, fill, look_up
from ska_elements.formula.aliases import with_bare_aliases
from ska_elements.formula.compiler import Formula, from_tree
from ska_elements.formula.operations import SUMMARIES
from ska_elements.formula.parser import parse_tree
from ska_elements.formula.tree import FormulaError, Node

Select = Callable[[str], Sequence[str]]
"""Gives the devices that a pattern stands for."""

_TEXT_OR_FIELD = re.compile(rf"""'[^']*'|"[^"]*"|{FIELD.pattern}""", re.ASCII)


@dataclass(frozen=True, slots=True)
class Condition:
    """A formula that is still to be given its fields' values and its patterns' devices.

    A field goes into the parsed formula as a constant, so its text is never read as a formula.
    A pattern outside of `any`, `count` and their like has to hold for each of its devices.
    """

    text: str
    tree: Node = field(compare=False, repr=False)

    @property
    def fields(self) -> list[str]:
        """The paths of the fields that it uses."""
        return list(dict.fromkeys(_fields(self.tree)))

    @property
    def attributes(self) -> list[str]:
        """The attributes that it reads, some of which may be patterns."""
        return list(dict.fromkeys(node.value for node in _walk(self.tree) if node.kind == "path"))

    @property
    def devices(self) -> list[str]:
        """The devices that it names, and its patterns of devices."""
        return list(dict.fromkeys(name.rpartition("/")[0] for name in self.attributes))

    def bind(self, fields: Fields, select: Select) -> Formula | None:
        """Compile it. None means that its patterns select nothing, so nothing is asked."""
        tree = _filled(self.tree, fields)
        terms = tree.parts if tree.kind == "and" else (tree,)
        each = tuple(copy for term in terms for copy in _for_each(_summed(term, select), select))
        shown = FIELD.sub(lambda match: str(look_up(match[1], fields))[:80], self.text)
        return from_tree(shown, Node("and", 1, None, each)) if each else None


def parse_condition(text: str) -> Condition:
    """Read a condition. A FormulaError gives the column of the first mistake."""
    columns: dict[int, str] = {}

    def as_text(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        columns[match.start() + 1] = match[1]
        return f"'{match[1]}'"  # of the same length, so that the columns stay right

    def marked(node: Node) -> Node:
        if node.kind == "constant" and node.column in columns:
            return Node("field", node.column, columns[node.column])
        return node._replace(parts=tuple(map(marked, node.parts)))

    try:
        tree = with_bare_aliases(parse_tree(_TEXT_OR_FIELD.sub(as_text, text)), alarms=False)
        condition = Condition(text, marked(tree))
        trial = _summed(_filled(condition.tree, None), _any_device)
        from_tree(text, _for_each(trial, _any_device)[0])
    except RecursionError:
        raise FormulaError(1, "the formula nests too deep") from None
    return condition


def _any_device(pattern: str) -> list[str]:
    return [pattern.replace("*", "x")]


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts:
        yield from _walk(part)


def _fields(tree: Node) -> Iterator[str]:
    for node in _walk(tree):
        if node.kind == "field":
            yield node.value
        elif node.kind == "constant" and isinstance(node.value, str):
            yield from FIELD.findall(node.value)


def _filled(node: Node, fields: Fields | None) -> Node:
    """Put the fields' values in, or with None a number for each, to try the formula out."""
    if node.kind == "field":
        return _constant(node, 1 if fields is None else look_up(node.value, fields))
    if node.kind == "constant" and isinstance(node.value, str) and fields is not None:
        return node._replace(value=str(fill(node.value, fields)))
    return node._replace(parts=tuple(_filled(part, fields) for part in node.parts))


def _constant(node: Node, value: Any) -> Node:
    if isinstance(value, list):
        return Node("list", node.column, None, tuple(_constant(node, item) for item in value))
    if not isinstance(value, int | float | str):
        raise ValueError(f"{node.value}: a formula takes a number, text, a boolean or a list")
    return Node("constant", node.column, value)


def _summed(node: Node, select: Select) -> Node:
    """Write out the patterns inside `any`, `count` and their like, innermost first."""
    node = node._replace(parts=tuple(_summed(part, select) for part in node.parts))

    def listed(part: Node) -> Node:
        return Node("list", part.column, None, _for_each(part, select)) if _pattern(part) else part

    if node.kind == "each":
        return node._replace(parts=(node.parts[0], listed(node.parts[1]), *node.parts[2:]))
    if node.kind == "call" and node.value in SUMMARIES:
        return node._replace(parts=tuple(map(listed, node.parts)))
    return node


def _for_each(node: Node, select: Select) -> tuple[Node, ...]:
    """Copy a tree for each device of its patterns."""
    if not (pattern := _pattern(node)):
        return (node,)
    copies = (_renamed(node, pattern, device) for device in select(pattern))
    return tuple(each for copy in copies for each in _for_each(copy, select))


def _pattern(tree: Node) -> str:
    devices = (node.value.rpartition("/")[0] for node in _walk(tree) if node.kind == "path")
    return next((device for device in devices if "*" in device), "")


def _renamed(node: Node, pattern: str, device: str) -> Node:
    if node.kind == "path" and node.value.rpartition("/")[0] == pattern:
        return node._replace(value=device + node.value[len(pattern) :])
    return node._replace(parts=tuple(_renamed(part, pattern, device) for part in node.parts))
