"""Formula text to a tree."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import lark
from lark import Token

from ska_elements.formula.aliases import with_aliases
from ska_elements.formula.tree import FormulaError, Node
from ska_elements.parsing.names import attribute_name

MAX_LENGTH = 8192

# Operators are read as flat runs and given their precedence below. That is several times faster
# than a grammar rule for each level, and lets us refuse the runs that dialects read differently.
# In PATH, a domain is not a number before an operator, and `*` before a number multiplies.
_GRAMMAR = r"""
?choice: logic
    | logic "?" choice ":" choice                    -> question
    | logic _IF logic _ELSE choice                   -> conditional
?logic: negation (LOGIC negation)*
?negation: run | NOT negation                        -> prefixed
?run: unary (OPERATOR unary)*
?unary: postfix | SIGN unary                         -> prefixed
    | postfix POWER unary                            -> power
?postfix: NUMBER                                     -> number
    | TEXT                                           -> text
    | PATH                                           -> path
    | NAME                                           -> name
    | NAME "(" (choice ("," choice)* | each)? ")"    -> call
    | "(" choice ")"
    | "(" choice "," (choice ("," choice)* ","?)? ")" -> items
    | "[" choice ("," choice)* ","? "]"              -> items
    | "[" each "]"
    | postfix "[" choice "]"                         -> index
    | postfix SUFFIX                                 -> suffix
each: choice _FOR NAME _IN logic (_IF logic)?

PATH.4: /(tango:\/\/([\w.-]+:[0-9]{1,5}\/)?)?(?![0-9.]+(e[+-]?[0-9]+)?[-+*\/])[\w*][\w.+*@-]*
    \/[\w.+*@-]+\/([\w+*@-]|\.(?!(quality|exception|not_accessible|time)\b))+
    (\/(\w|\*(?!\.?[0-9]|\())+)?/ix
NUMBER.3: /0x[0-9a-f]+|([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?/i
LOGIC.2: /&&|\|\||(and|or)\b/i
NOT.2: /not\b/i
POWER.2: "**"
OPERATOR: /<<|>>|[<>=!]=|[-+*\/%&|^<>]|(not\s+)?(?a:in)\b/i
SIGN: /[-+!~]/
SUFFIX: /\.[a-z_]+/i
TEXT: /'[^']*'|"[^"]*"/
NAME: /[a-z_]\w*/i
_IF: /if\b/i
_ELSE: /else\b/i
_FOR: /for\b/i
_IN: /in\b/i
%ignore /\s+|#[^\n]*/
"""

_COMPARISONS = frozenset(("==", "!=", "<", "<=", ">", ">=", "in", "not in"))
_BITS = frozenset("&|^")
_LEVELS = (_COMPARISONS, _BITS, frozenset(("<<", ">>")), frozenset("+-"), frozenset("*/%"))
_WORDS = {"&&": "and", "||": "or", "!": "not"}
_HINTS = {"=": "; compare with ==", "'": "; the quote is not closed", '"': "; it is not closed"}


def parse_tree(text: str) -> Node:
    """Read a formula. A FormulaError gives the column of the first mistake."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(MAX_LENGTH + 1, f"a formula has at most {MAX_LENGTH} characters")
    try:
        return with_aliases(text, _parse)
    except RecursionError:
        raise FormulaError(1, "the formula nests too deep") from None


def _parse(text: str) -> Node:
    try:
        tree: Any = _parser().parse(text)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        if token is not None and token.type == "$END":
            cause = "the formula ends too soon" if text.strip() else "the formula is empty"
            raise FormulaError(len(text.rstrip()) + 1, cause) from None
        at = error.pos_in_stream or 0
        found = str(token or text[at])[:40]
        raise FormulaError(at + 1, f"{found!r} is not expected{_HINTS.get(found, '')}") from None
    assert isinstance(tree, Node)
    return tree


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start="choice", parser="lalr", transformer=_Builder())


def _column(token: Token) -> int:
    return (token.start_pos or 0) + 1


def _spelling(token: Token) -> str:
    return _WORDS.get(token) or " ".join(token.lower().split())


def _split(run: Sequence[Any], names: frozenset[str]) -> tuple[list[Sequence[Any]], list[str]]:
    """Cut operand, operator, operand, ... at some of its operators."""
    cuts = [at for at in range(1, len(run), 2) if _spelling(run[at]) in names]
    ends = zip([-1, *cuts], [*cuts, len(run)], strict=True)
    return [run[start + 1 : end] for start, end in ends], [_spelling(run[at]) for at in cuts]


def _ranked(run: Sequence[Any], level: int = 0) -> Node:
    if len(run) == 1:
        operand: Node = run[0]
        return operand
    pieces, names = _split(run, _LEVELS[level])
    if not names:
        return _ranked(run, level + 1)
    parts = tuple(_ranked(piece, level + 1) for piece in pieces)
    if _LEVELS[level] is _COMPARISONS:
        return Node("compare", parts[0].column, tuple((name, 0) for name in names), parts)
    return Node("binary", parts[0].column, tuple(names), parts)


def _refuse_ambiguity(operators: Sequence[Token]) -> None:
    """Elettra's handler and Python rank these pairs differently, so either reading may be meant."""
    first: dict[str, Token] = {}
    for token in operators:
        name = _spelling(token)
        if name in _BITS or name in _COMPARISONS:
            family = name if name in _BITS else "order" if name[0] in "<>" else "equality"
            first.setdefault(family, token)
        if len(first) > 1:
            raise FormulaError(
                _column(token),
                f"{' and '.join(first.values())} need brackets, because Elettra's handler and "
                "Python apply them in different orders",
            )


def _joined(kind: str, parts: Sequence[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(kind, parts[0].column, None, tuple(parts))


@lark.v_args(inline=True)
class _Builder(lark.Transformer[Token, Node]):
    def number(self, token: Token) -> Node:
        hexadecimal = token[:2].lower() == "0x"
        if len(token) > 40 or not (hexadecimal or math.isfinite(float(token))):
            raise FormulaError(_column(token), "the number is too long or too large")
        value = int(token, 16) if hexadecimal else int(token) if token.isdigit() else float(token)
        return Node("constant", _column(token), value)

    def text(self, token: Token) -> Node:
        return Node("constant", _column(token), token[1:-1])

    def path(self, token: Token) -> Node:
        return Node("path", _column(token), _attribute(token, _column(token)))

    def name(self, token: Token) -> Node:
        return Node("name", _column(token), str(token))

    def call(self, token: Token, *arguments: Node) -> Node:
        if token.lower() == "attr" and [type(part.value) for part in arguments] == [str]:
            return Node("path", _column(token), _attribute(arguments[0].value, _column(token)))
        name = {"and": "all", "or": "any"}.get(token.lower(), token.lower())
        return Node("call", _column(token), name, arguments)

    def items(self, *items: Node) -> Node:
        return Node("list", items[0].column, None, items)

    def each(self, result: Node, variable: Token, *source: Node) -> Node:
        return Node("each", result.column, str(variable), (result, *source))

    def index(self, array: Node, index: Node) -> Node:
        return Node("index", array.column, None, (array, index))

    def suffix(self, subject: Node, token: Token) -> Node:
        return Node("suffix", _column(token), token[1:].lower(), (subject,))

    def prefixed(self, token: Token, operand: Node) -> Node:
        return Node("unary", _column(token), _spelling(token), (operand,))

    def power(self, base: Node, token: Token, exponent: Node) -> Node:
        return Node("binary", base.column, ("**",), (base, exponent))

    def run(self, *run: Any) -> Node:
        _refuse_ambiguity(run[1::2])
        return _ranked(run)

    def logic(self, *run: Any) -> Node:
        operators = run[1::2]
        others = [token for token in operators if _spelling(token) != _spelling(operators[0])]
        if others and any(token in _WORDS for token in operators):
            raise FormulaError(
                _column(others[0]),
                f"{operators[0]} and {others[0]} need brackets: Elettra's handler applies && and "
                "|| from left to right, while C and Python apply && first",
            )
        choices, _ = _split(run, frozenset(["or"]))
        return _joined("or", [_joined("and", choice[::2]) for choice in choices])

    def question(self, test: Node, yes: Node, no: Node) -> Node:
        return Node("choice", test.column, None, (test, yes, no))

    def conditional(self, yes: Node, test: Node, no: Node) -> Node:
        return Node("choice", yes.column, None, (test, yes, no))


def _attribute(text: str, column: int) -> str:
    """Give the lower-case name that compares. A device alone means its State."""
    try:
        return attribute_name(str(text), wildcards=True)
    except ValueError as error:
        raise FormulaError(column, str(error)) from None
