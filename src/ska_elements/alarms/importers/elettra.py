"""Rules from Elettra's AlarmHandler. Formulas are read by its grammar, and written in ours."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import lark

from ska_elements.alarms.importers import terms
from ska_elements.alarms.importers.result import Import, Imported
from ska_elements.alarms.importers.sources import Properties, Source
from ska_elements.alarms.importers.terms import Term
from ska_elements.alarms.names import key_of
from ska_elements.alarms.rules.rule import FIELDS, field_name, join_fields, make_rule, read_fields
from ska_elements.formula.parser import MAX_LENGTH
from ska_elements.formula.values import CONSTANTS

_GRAMMAR = r"""
?choice: logic | logic "?" choice ":" choice
?logic: bits | logic LOGIC bits                 -> binary
?bits: equality | bits BITS equality            -> binary
?equality: order | equality EQUALITY order      -> comparison
?order: shift | order ORDER shift               -> comparison
?shift: sum | shift SHIFT sum                   -> binary
?sum: product | sum SIGN product                -> binary
?product: unary | product PRODUCT unary         -> binary
?unary: atom | (SIGN | NOT) unary               -> prefixed
?atom: PATH (INDEX | SUFFIX)?                   -> path
    | NUMBER                                    -> number
    | TEXT                                      -> text
    | WORD                                      -> constant
    | WORD "(" choice ("," choice)? ")"         -> call
    | "(" choice ")"

PATH.3: /(tango:\/\/[\w.+-]+:[0-9]+\/)?([\w.+-]+\/){3}\w+/
LOGIC.2: "&&" | "||"
SHIFT.2: "<<" | ">>"
EQUALITY.2: "==" | "!="
ORDER: /[<>]=?/
BITS: /[&|^]/
SIGN: /[-+]/
NOT: "!"
PRODUCT: /[*\/]/
INDEX: /\[ *[0-9]+ *\]/
SUFFIX: /\.(quality|alarm|normal)/
NUMBER: /0x[0-9a-fA-F]+|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
TEXT: /'[^']*'/
WORD: /[A-Za-z_]+/
%ignore /\s+/
"""
_FUNCTIONS = {"abs": 1, "sin": 1, "cos": 1, "min": 2, "max": 2, "pow": 2}
_NO_QUALITY = "the quality of the alarm that it names has no equivalent; use that alarm's inputs"
_GENERAL = (
    "For every rule: a failed input raises InputFailure after 1 s, and the rule still trips if its "
    "other inputs prove it. An input's device whose adminMode is not ONLINE suppresses the alarm. "
    "When a shelf ends, a standing alarm is annunciated again. Commands also run just after a "
    "start. The alarm's attribute is alarm<Tag>."
)


def convert(sources: Sequence[Source]) -> Import:
    found = Import(notes=[_GENERAL])
    own = {
        f"{source.name}/{name}".lower(): "".join(properties.get("tag", [name]))
        for source in sources
        for name, properties in source.stored.items()
    }
    for source in sources:
        found.rules += (_rule(line, own) for line in _load_strings(source))
    return found


def translate(text: str, own: Mapping[str, str], notes: list[str]) -> str:
    """Rewrite a formula. `own` gives the tags of the imported alarms by their old attributes."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula has at most {MAX_LENGTH} characters")
    try:
        tree = _parser().parse(text)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        at = len(text) if token is not None and token.type == "$END" else error.pos_in_stream or 0
        raise ValueError(f"formula column {at + 1}: Elettra's grammar does not go on so") from None
    try:
        result: Term = _Writer(own, notes).transform(tree)
    except lark.exceptions.VisitError as error:
        raise error.orig_exc from None
    terms.note_renumbered(result.text, notes)
    if result.kind in ("truth", "whole", "state", "quality"):
        return result.text
    # Elettra's handler cuts the result to a whole number, so 0.9 is no alarm.
    return f"abs({result.text}) >= 1"


def _load_strings(source: Source) -> Iterator[str]:
    known = {name.lower() for name in source.stored}
    for name, properties in source.stored.items():
        yield _load_string({"tag": [name], **properties})
    yield from (line for line in source.listed if line.lower() not in known)


def _load_string(properties: Properties) -> str:
    """Leave out the properties that Tango itself gives an attribute, such as its label."""
    return join_fields((key, ", ".join(properties[key])) for key in FIELDS if key in properties)


def _rule(line: str, own: Mapping[str, str]) -> Imported:
    result = Imported(line[:100], line)
    try:
        if "=" not in line:
            raise ValueError("it is no Load string, and has no attribute properties")
        fields = [(field_name(key), text.strip()) for key, text in read_fields(line)]
        fields = [(key, text) for key, text in fields if text]
        given = dict(fields)
        result.tag = given.get("tag", result.tag)
        if "shlvd_time" not in given:
            fields.append(("shlvd_time", "0"))  # Elettra's default forbids shelving; ours does not.
        if "priority" not in given:
            result.notes.append("it had no priority; now it is medium")
        result.rule = make_rule(
            (key, translate(text, own, result.notes) if key == "formula" else text)
            for key, text in fields
        )
    except ValueError as error:
        result.leave_out(error)
    return result


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start="choice", parser="lalr")


@lark.v_args(inline=True)
class _Writer(lark.visitors.Transformer_NonRecursive[Any, Term]):
    def __init__(self, own: Mapping[str, str], notes: list[str]) -> None:
        super().__init__()
        self._own, self._notes = own, notes

    def path(self, name: str, suffix: str = "") -> Term:
        if tag := self._own.get(name.lower()):
            if suffix in (".alarm", ".normal"):
                return Term(key_of(tag) + suffix, kind="truth")
            if suffix == ".quality":
                raise ValueError(_NO_QUALITY)
            return Term(f"{key_of(tag)}.state", kind="whole")
        whole = terms.attribute(str(name), self._notes)
        if suffix in (".alarm", ".normal"):
            self._notes.append(
                f"if {name} is an alarm that moves here too, its attribute becomes alarm<Tag>"
            )
        if suffix.startswith("."):
            return Term(whole.text + suffix, kind="quality" if suffix == ".quality" else "truth")
        if suffix.strip("[ ]0"):
            return Term(f"{whole.text}[{int(suffix[1:-1])}]", kind="input")
        if whole.kind != "input":
            return whole
        # Nothing in a rule says whether an attribute is an array, of which Elettra took element 0.
        return terms.call("first", whole, kind="input")._replace(items=(whole,))

    def number(self, token: str) -> Term:
        return Term(str(token), kind="whole" if token.isdigit() or token[:2] == "0x" else "")

    def text(self, token: str) -> Term:
        return Term(str(token), kind="text")

    def constant(self, name: str) -> Term:
        if name not in CONSTANTS:
            raise ValueError(f"Elettra's handler has no constant called {name[:40]}")
        return terms.constant(str(name))

    def call(self, name: str, *arguments: Term) -> Term:
        if _FUNCTIONS.get(name) == len(arguments):
            return terms.call(name, *arguments)
        if name not in ("quality", "AND", "OR") or len(arguments) != 1:
            raise ValueError(f"Elettra's handler has no {name[:40]}() of {len(arguments)} values")
        if name == "quality":
            if arguments[0].text in (f"{key_of(tag)}.state" for tag in self._own.values()):
                raise ValueError(_NO_QUALITY)
            return terms.call(name, _whole(arguments[0]), kind="quality")
        return terms.call("all" if name == "AND" else "any", _whole(arguments[0]), kind="truth")

    def prefixed(self, sign: str, operand: Term) -> Term:
        if sign == "!":
            return terms.negation(operand)
        return Term(sign + operand.at(terms.ATOM), terms.SIGN)

    def binary(self, left: Term, operator: str, right: Term) -> Term:
        if operator == "/" and "/" in right.text:
            self._notes.append("a division by zero gave infinity; now it is an input failure")
        return terms.binary(left, {"&&": "and", "||": "or"}.get(operator, str(operator)), right)

    def comparison(self, left: Term, operator: str, right: Term) -> Term:
        return terms.comparison(
            _whole(left) if right.kind == "text" else left, str(operator), right, self._notes
        )

    def choice(self, test: Term, yes: Term, no: Term) -> Term:
        return terms.choice(test, yes, no)


def _whole(term: Term) -> Term:
    """Give the attribute itself, and not its first element."""
    return term.items[0] if term.items else term
