"""Builds the text of a formula from parts, with the brackets that our language needs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ska_elements.formula.parser import MAX_LENGTH
from ska_elements.formula.values import CONSTANTS, QUALITY_LABELS, STATE_LABELS
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.ska import SkaObsMode, SkaObsState

CHOICE, LOGIC, NOT, COMPARISON, BITS, SHIFT, SUM, PRODUCT, SIGN, POWER, ATOM = range(11)
"""How tightly a part binds, from the loosest."""

_RANKS = {
    **dict.fromkeys(("and", "or"), LOGIC),
    **dict.fromkeys("&|^", BITS),
    **dict.fromkeys(("<<", ">>"), SHIFT),
    **dict.fromkeys("+-", SUM),
    **dict.fromkeys("*/%", PRODUCT),
}
_PLAIN_NAME = re.compile(
    r"(tango://[\w.-]+:[0-9]+/)?[A-Za-z_*][\w+*-]*(/[\w+*-]+){2}/(\w|\*(?![0-9]))+", re.ASCII
)
_RENUMBERED = {
    "obsstate": ("obsState", SkaObsState, ObsState),
    "obsmode": ("obsMode", SkaObsMode, ObsMode),
}
"""The attributes whose numbers on SKA's subarrays are not those of a Subarray."""
_NOT_A_NUMBER = (
    r"""(?:'\))?(?:\.(?:quality|exception|time|not_)| *[=!]= *(?:['"]|[A-Z_]+\b(?!/)))"""
)


class Term(NamedTuple):
    """A part of a formula, in our language."""

    text: str
    rank: int = ATOM
    kind: str = ""
    """What is known of its value: truth, whole, text, state, quality, input, list, obsstate or
    obsmode."""
    label: str = ""
    """The name of one of Tango's constants, whose number is the text."""
    operator: str = ""
    items: tuple["Term", ...] = ()
    """What a list holds, if that is known."""

    def at(self, rank: int) -> str:
        """Give the text for a place where nothing may bind more loosely than `rank`."""
        # The middle of a < b < c is written twice, so nesting could double the text without end.
        if len(self.text) > MAX_LENGTH:
            raise ValueError(f"in our language the formula has over {MAX_LENGTH} characters")
        return self.text if self.rank >= rank else f"({self.text})"


def attribute(name: str, notes: list[str]) -> Term:
    """Refer to an attribute, or to those that match a pattern."""
    last = name.rpartition("/")[2].lower()
    if re.match(r"[0-9.]*[-+]", name) or "-" in last:
        notes.append(f"{name} was read as one name, and still is; an operator needs spaces")
    text = name if _PLAIN_NAME.fullmatch(name) else f"attr('{name}')"
    return Term(text, kind=last if last in ("state", *_RENUMBERED) else "input")


def constant(name: str) -> Term:
    kind = "state" if name in STATE_LABELS else "quality" if name in QUALITY_LABELS else "whole"
    return Term(str(CONSTANTS[name]), kind=kind, label=name)


def call(name: str, *arguments: Term, kind: str = "") -> Term:
    return Term(f"{name}({', '.join(each.text for each in arguments)})", kind=kind)


def listed(items: Sequence[Term]) -> Term:
    return Term(f"[{', '.join(each.text for each in items)}]", kind="list", items=tuple(items))


def negation(operand: Term) -> Term:
    return Term(f"not {operand.at(ATOM)}", NOT, "truth")


def choice(test: Term, yes: Term, no: Term) -> Term:
    text = f"{yes.at(LOGIC)} if {test.at(LOGIC)} else {no.at(LOGIC)}"
    return Term(text, CHOICE, "truth" if yes.kind == no.kind == "truth" else "")


def binary(left: Term, operator: str, right: Term) -> Term:
    rank = _RANKS[operator]
    # Our parser wants brackets between unlike logical operators, and between unlike bit operators.
    runs_on = left.operator == operator or rank not in (LOGIC, BITS)
    text = f"{left.at(rank if runs_on else rank + 1)} {operator} {right.at(rank + 1)}"
    kind = "truth" if rank == LOGIC else "whole" if rank in (BITS, SHIFT) else ""
    return Term(text, rank, kind, operator=operator)


def comparison(left: Term, operator: str, right: Term, notes: list[str]) -> Term:
    sides = _side(left, right, notes), operator, _side(right, left, notes)
    return Term(" ".join(sides), COMPARISON, "truth")


def _side(term: Term, other: Term, notes: list[str]) -> str:
    """Write one side of a comparison.

    There we take OFF for a label of the other side, and the other systems for Tango's number 1.
    """
    if term.kind == "list" and term.items:
        return f"[{', '.join(_side(item, other, notes) for item in term.items)}]"
    if term.label and not other.label:
        if term.kind == other.kind != "whole":
            return term.label
        if term.kind == "state":
            notes.append(
                f"{term.label} stood for DevState's number, and is now written {term.text}; "
                f"if a label of {other.text} was meant, write {term.label} again"
            )
    if other.kind in _RENUMBERED and not term.label and (number := _whole(term.text)) is not None:
        name, *enums = _RENUMBERED[other.kind]
        theirs, ours = (kind(number).name if number < len(kind) else "nothing" for kind in enums)
        notes.append(
            f"{name} {number} is {theirs} on SKA's subarrays and on ElementSubarray, but {ours} "
            "on Subarray; write the label if the device becomes a Subarray"
        )
    return term.at(SHIFT)


def _whole(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-fA-F]{1,8}", text):
        return int(text, 16)
    return int(float(text)) if re.fullmatch(r"[0-9]{1,9}(\.0*)?", text) else None


def note_renumbered(formula: str, notes: list[str]) -> None:
    """Note each use of obsState or obsMode as a number that has no more exact note yet."""
    for name, _, _ in _RENUMBERED.values():
        is_used = re.search(rf"/(?i:{name})\b(?!{_NOT_A_NUMBER})", formula)
        if is_used and not any(note.startswith(f"{name} ") for note in notes):
            notes.append(f"a Subarray numbers {name} differently from SKA's; write the label")
