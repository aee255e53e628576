"""Carries one formula over from another alarm system, saying where its meaning changes."""

import re
from collections.abc import Iterator, Mapping

from ska_elements.formula.parser import MAX_LENGTH, parse_tree
from ska_elements.formula.tree import FormulaError, Node
from ska_elements.formula.values import CONSTANTS

_OPAQUE = r"""'[^']*'|"[^"]*"|(?:tango://[\w.:-]+/)?[\w.+*-]+(?:/[\w.+*-]+){2,3}"""
"""Text and Tango names, inside which nothing is to be rewritten."""
_ORDER = ("<", "<=", ">", ">=")


def from_python(text: str, variables: Mapping[str, str], caret_is_power: bool) -> str:
    """Rewrite a formula of PANIC's or Achtung's. A ValueError says why that cannot be done."""

    def rewrite(match: re.Match[str]) -> str:
        if match[0] == "^" and caret_is_power:
            return "**"
        if match[0].upper() == "GROUP" and match.string[match.end() :].lstrip().startswith("("):
            raise ValueError("GROUP fires on a change; name its alarms, as in A or B")
        return f"({variables[match[0]][:MAX_LENGTH]})" if match[0] in variables else match[0]

    for _ in range(len(variables) + 2):
        if len(text) > MAX_LENGTH:
            raise ValueError(f"with its Variables it has more than {MAX_LENGTH} characters")
        text, before = re.sub(rf"{_OPAQUE}|\^|(?<![\w.])\w+", rewrite, text), text
        if text == before:
            return text
    raise ValueError("its Variables refer to each other")


def from_elettra(text: str) -> str:
    """Add the brackets that Elettra's left-to-right reading of && and || implies."""
    if len(text) > MAX_LENGTH:
        return text
    starts, last = [0], [""]
    openings, closings = [], []
    for match in re.finditer(rf"{_OPAQUE}|&&|\|\||[()\[\],?:]", text):
        token = match[0]
        if token in ("(", "["):
            starts.append(match.end())
            last.append("")
        elif token in (")", "]") and len(starts) > 1:
            del starts[-1], last[-1]
        elif token in (",", "?", ":"):
            starts[-1], last[-1] = match.end(), ""
        elif token in ("&&", "||"):
            if last[-1] not in ("", token):
                openings.append(starts[-1])
                closings.append(len(text[: match.start()].rstrip()))
            last[-1] = token
    marks = [(at, "(") for at in openings] + [(at, ")") for at in closings]
    for at, bracket in sorted(marks, reverse=True):
        text = text[:at] + bracket + text[at:]
    return text


def differences(text: str, system: str) -> list[str]:
    """List how our reading of a formula differs from that of `system`.

    That is panic, elettra, achtung (its default evaluator) or achtung-new.
    """
    found = (note for node in _nodes(parse_tree(text)) for note in _differences(node, system))
    return list(dict.fromkeys(found))


def _nodes(root: Node) -> Iterator[Node]:
    ahead = [root]
    while ahead:
        yield (node := ahead.pop())
        ahead += node.parts


def _differences(node: Node, system: str) -> Iterator[str]:
    kind, value, parts = node.kind, node.value, node.parts
    if kind == "call" and value == "find" and parts and parts[0].kind not in ("path", "suffix"):
        raise FormulaError(node.column, "FIND takes a pattern whose only wildcard is *")
    if kind == "compare" and {name for name, _ in value} <= set(_ORDER):
        for part in parts:
            if (
                part.kind == "name"
                and len(part.value) > 1
                and part.value not in (*CONSTANTS, "now")
            ):
                yield f"{part.value} is read as an enum label; if it is a variable, write its value"
    if system == "achtung" and len(parts) > 2:
        if kind in ("and", "or"):
            yield f"Achtung used only the last term of this chain of `{kind}`; now all count"
        elif kind in ("compare", "binary"):
            yield "Achtung ended in ERROR on this chain of operators; now it is evaluated"
    if system == "elettra":
        if kind == "compare" and len(parts) > 2:
            yield "Elettra read a < b < c as (a < b) < c; now it means a < b and b < c"
        if kind == "suffix" and value in ("alarm", "normal"):
            yield "if that attribute is an alarm which moves here too, its name becomes alarm<Tag>"
    if system == "panic":
        if kind == "suffix" and value == "delta":
            yield ".delta was the change between scans; now it is between events (see rate)"
        if kind == "suffix" and value in ("not_readable", "not_accessible"):
            yield f"PyAlarm never tripped on .{value}; now it does"
        if kind == "call" and value == "t":
            yield "T() was local time; now it is UTC unless it has an offset"
    elif kind == "suffix" and value == "not_accessible":
        yield ".not_accessible is now true for any failure of the input, INVALID quality too"
