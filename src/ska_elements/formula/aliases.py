"""Tango's aliases, and the names that the grammar would misread, in a formula."""

import contextlib
import re
from collections.abc import Callable, Container, Iterator

from ska_elements.formula.tree import FormulaError, Node
from ska_elements.formula.values import CONSTANTS
from ska_elements.parsing import names

_MEMBER = r"(?:\w|\*(?!\.?[0-9]|\())++"
_FIELD = r"[\w.+@*-]++"
_NAME = re.compile(
    rf"""'[^']*'|"[^"]*"|\#[^\n]*
    |(?<![\w./@])(?P<name>
        (?:tango:)?//[\w.-]++:[0-9]++(?:,[\w.-]++:[0-9]++)*+/
            (?:{_FIELD}/{_FIELD}/{_FIELD}/{_MEMBER}(?:\#dbase=(?:yes|no))?
            |{_FIELD}/{_MEMBER}(?![\w.+@*-]*/)|\w++(?![\w.+@*-]*/))
        |(?:tango://)?[a-z_]\w*+(?:[.-]\w++)*+/(?=[a-z_*]){_MEMBER}(?![\w.+@*-]*/|\()
    )
    |{_FIELD}(?:/{_FIELD}){{2}}(?:/{_MEMBER})?|\w+""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_WORDS = ("true", "false", "now")
_OF_CONDITIONS = ("and", "or", "any", "all", "count", "not", "list", "choice", "each")


def with_aliases(text: str, parse: Callable[[str], Node]) -> Node:
    """Parse a formula in which `rx/temperature` may be an attribute of the device aliased `rx`."""
    found: dict[int, str] = {}
    variables = {"now", *re.findall(r"\bfor\s+(\w+)", text, re.IGNORECASE)}

    def as_word(match: re.Match[str]) -> str:
        name = match["name"]
        if not name or name.partition("/")[0] in variables:
            return match[0]
        try:
            found[match.start() + 1] = names.attribute_name(name, wildcards=True)
        except ValueError as error:
            advice = "" if ":" in name else "; to divide, put spaces around /"
            raise FormulaError(match.start() + 1, f"{error}{advice}") from None
        return "_" * len(name)  # of the same length, so that the columns stay right

    def restored(node: Node) -> Node:
        if node.kind == "name" and node.column in found:
            return Node("path", node.column, found[node.column])
        return node._replace(parts=tuple(map(restored, node.parts)))

    tree = parse(_NAME.sub(as_word, text))
    return restored(tree) if found else tree


def with_bare_aliases(
    node: Node,
    *,
    alarms: bool,
    is_value: bool = False,
    variable: str = "",
    tags: Container[str] = (),
) -> Node:
    """Make paths of the bare names that are aliases.

    Where a bare name may be an alarm's tag or a label, it is one. So with `alarms`, only a name
    that is compared or computed with is looked up.
    """
    if node.kind in ("compare", "binary", "call") and not is_value and _counts(node, tags):
        return node
    if node.kind == "name":
        is_word = node.value in (variable, *CONSTANTS) or node.value.lower() in _WORDS
        if not is_word and (is_value or not alarms):
            with contextlib.suppress(ValueError):  # The compiler says what else it should be.
                return Node("path", node.column, names.attribute_name(node.value))
        return node
    variable = node.value if node.kind == "each" else variable
    kind = node.value if node.kind in ("call", "unary") else node.kind
    is_value = kind not in (*_OF_CONDITIONS, "suffix", "quality", "age")
    parts: list[Node] = []
    for part in node.parts:
        # In `mode == STANDBY` and `mode in (ON, STANDBY)`, what follows the attribute is labels.
        others = [*parts, *node.parts[len(parts) + 1 :]]
        if kind == "compare" and _has_labels(node, part, others):
            parts.append(part)
        else:
            parts.append(
                with_bare_aliases(
                    part, alarms=alarms, is_value=is_value, variable=variable, tags=tags
                )
            )
    return node._replace(parts=tuple(parts))


def _counts(node: Node, tags: Container[str]) -> bool:
    """Whether a term makes sense of tags as 0 or 1: `A + B >= 2` does, and `wind > 15` does not."""
    if not tags:
        return False
    leaves = list(_leaves(node))
    words = [leaf.value.lower() for leaf in leaves if leaf.kind == "name"]
    most = sum(word in tags for word in words)
    constants = [leaf.value for leaf in leaves if leaf.kind == "constant"]
    operators = [name for name, _ in node.value] if node.kind == "compare" else []
    is_never = operators == [">"] and node.parts[1].value == most
    return (
        all(word in tags or word in ("true", "false") for word in words)
        and all(value in range(most + 1) for value in constants)
        and len(words) + len(constants) == len(leaves)
        and not is_never
    )


def _leaves(node: Node) -> Iterator[Node]:
    if not node.parts:
        yield node
    for part in node.parts:
        yield from _leaves(part)


def _has_labels(comparison: Node, part: Node, others: list[Node]) -> bool:
    if part.kind not in ("name", "list") or any(name[0] in "<>" for name, _ in comparison.value):
        return False
    return any(other.kind not in ("constant", "list", "name") for other in others)
