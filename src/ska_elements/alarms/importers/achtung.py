"""A formula of Achtung's, whose language is nearly a part of ours."""

import re
from collections.abc import Iterator, Mapping

from ska_elements.formula.parser import MAX_LENGTH, parse_tree
from ska_elements.formula.tree import Node
from ska_elements.formula.values import CONSTANTS, STATE_LABELS

_OPAQUE = r"""'[^']*'|"[^"]*"|(?:tango://[\w.:-]+/)?[\w.+*-]+(?:/[\w.+*-]+){2,3}"""
"""Text and Tango names, inside which nothing is to be rewritten."""
_ORDER = ("<", "<=", ">", ">=")


def translate(text: str, variables: Mapping[str, str], is_new: bool, notes: list[str]) -> str:
    """Rewrite a formula for the default evaluator, or with `is_new` for UseNewEvaluator."""
    text = expand(text, variables)
    if not is_new:
        text = re.sub(rf"{_OPAQUE}|\^", lambda match: "**" if match[0] == "^" else match[0], text)
    # Achtung has no wildcards, so a star after an attribute's name multiplies.
    text = re.sub(r"""('[^']*'|"[^"]*")|(?<=\w)\*(?=\w)""", lambda match: match[1] or " * ", text)
    ahead = [parse_tree(text)]
    while ahead:
        node = ahead.pop()
        notes += _differences(node, is_new)
        ahead += node.parts
    return text


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Put in the values of the property Variables."""

    def value(match: re.Match[str]) -> str:
        return f"({variables[match[0]][:MAX_LENGTH]})" if match[0] in variables else match[0]

    for _ in range(len(variables) + 2):
        if len(text) > MAX_LENGTH:
            raise ValueError(f"with its Variables it has more than {MAX_LENGTH} characters")
        text, before = re.sub(rf"{_OPAQUE}|(?<![\w.])\w+", value, text), text
        if text == before:
            return text
    raise ValueError("its Variables refer to each other")


def _differences(node: Node, is_new: bool) -> Iterator[str]:
    kind, value, parts = node.kind, node.value, node.parts
    if kind == "compare":
        names = [part.value for part in parts if part.kind == "name"]
        paths = [part.value for part in parts if part.kind == "path"]
        for name in names:
            if name in STATE_LABELS and paths and not paths[0].endswith("/state"):
                yield f"{name} stood for DevState's number; now it is a label of {paths[0]}"
            elif len(name) > 1 and name not in CONSTANTS and value[0][0] in _ORDER:
                yield f"{name} is read as an enum label; if it is a variable, write its value"
    if not is_new and len(parts) > 2:
        if kind in ("and", "or"):
            yield f"Achtung used only the last term of this chain of `{kind}`; now all count"
        elif kind in ("compare", "binary"):
            yield "Achtung ended in ERROR on this chain of operators; now it is evaluated"
    if kind == "suffix" and value == "not_accessible":
        yield ".not_accessible is now true for any failure of the input, INVALID quality too"
