"""A formula of PANIC's, which is Python with Tango names in it, in our language.

Python's own parser reads it, and nothing is run. Only the constructs that have a method here are
carried over, so none can keep its spelling and lose its meaning.
"""

import ast
import functools
import re
import warnings
from collections.abc import Sequence

from ska_elements.alarms.importers import terms
from ska_elements.alarms.importers.panic_inputs import SUFFIXES, Inputs
from ska_elements.alarms.importers.terms import Term
from ska_elements.formula.parser import MAX_LENGTH
from ska_elements.formula.values import QUALITY_LABELS, STATE_LABELS

_TOKEN = re.compile(
    rf"""\b(?P<macro>FIND|GROUP)\((?P<inside>(?:[^()]|\([^()]*\))*)\)
    |'[^']*'|"[^"]*"
    |(?P<name>(?:tango://)?(?:[\w.-]+:[0-9]+//?)?\w[\w.+-]*/[\w.+-]+
        /(?:[\w+-]|\.(?!(?:{SUFFIXES})\b))+(?:/\w+(?:(?:-\w+)++(?!/))?)?)
    |&&|\|\||\w+(?:[-.]\w+)*""",
    re.VERBOSE | re.ASCII,
)
_WORDS = {"&&": "and", "||": "or"} | {w.upper(): w for w in ("or", "and", "not", "in", "is", "now")}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Mod: "%",
    ast.And: "and",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
    ast.Is: "==",
    ast.IsNot: "!=",
    ast.Or: "or",
    ast.USub: "-",
    ast.UAdd: "+",
    ast.Invert: "~",
}
_CLOCKS = ("now", "NOW", "T", "str2time", "time.time")
_INSTEAD = {
    "t": "t, the time since PyAlarm started, does not exist here; see StartupGrace",
    "CACHE": "CACHE does not exist here; age(X) finds a value that has stopped, rate(X, s) a trend",
    "PREV": "PREV does not exist here; see .delta and rate(X, s)",
}


def translate(text: str, inputs: Inputs) -> Term:
    """Give the condition. A ValueError says why it cannot be carried over."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula has at most {MAX_LENGTH} characters")
    if probe := re.fullmatch(r"\?(\S+) +and +(.+)", text, re.DOTALL):
        inputs.notes.append(f"?{probe[1]} is read as PANIC's manual says: it trips if that is dead")
        dead = inputs.aspect(inputs.attribute(probe[1]), "exception")
        return terms.binary(dead, "or", _Writer(inputs).condition(probe[2]))
    return _Writer(inputs).condition(text)


class _Writer:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._notes = inputs, inputs.notes
        self._names: dict[str, Term] = {}
        """What stands for the Tango names, and for the variables of a comprehension."""
        self._by_element = False
        """Whether variables stand for whole lists, to which operators apply element by element."""
        parts = zip(("DOMAIN", "FAMILY", "MEMBER"), inputs.device.split("/"), strict=False)
        self._texts = {"DEVICE": inputs.device, "TAG": inputs.tag, **dict(parts)}

    def condition(self, text: str) -> Term:
        for name, value in self._texts.items():
            text = text.replace(f"$({name})", value).replace(f"${{{name}}}", value)
        if uses := re.search(r"\b(CACHE|PREV)[\[.]", text):
            raise ValueError(_INSTEAD[uses[1]])
        python = _TOKEN.sub(self._replace, text).replace("\n", " ").strip()
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._truth(ast.parse(python, mode="eval").body)
        except SyntaxError as error:
            raise ValueError(f"the formula is not PANIC's Python: {error.msg}") from None
        except (RecursionError, MemoryError):
            raise ValueError("the formula is nested too deeply") from None

    def _replace(self, match: re.Match[str]) -> str:
        word = match[0]
        if match["macro"] == "GROUP":
            members, _, test = match["inside"].partition(";")
            if not test.strip():
                self._notes.append("GROUP tripped when a member rose; now it stands while one does")
            test = _TOKEN.sub(self._replace, test.strip() or "x")
            return f"any([{test} for x in {self._name(self._inputs.group(members))}])"
        if match["macro"]:
            return self._name(self._inputs.find(match["inside"]))
        if match["name"]:
            return self._name(self._inputs.attribute(word))
        if not word.isidentifier() and word[0].isalpha() and self._is_tag(word):
            return self._name(self._inputs.alarm(word))
        return f" {_WORDS[word]} " if word in _WORDS else word

    def _name(self, term: Term) -> str:
        self._names[name := f"_input_{len(self._names)}"] = term
        return name

    def _is_tag(self, word: str) -> bool:
        return any(word in tags for tags in self._inputs.tags.values())

    def _truth(self, node: ast.expr) -> Term:
        """Write an expression of which only the truth matters. A list is true unless empty."""
        if isinstance(node, ast.BoolOp):
            operator = _OPERATORS[type(node.op)]
            return self._joined(operator, [self._truth(value) for value in node.values])
        if isinstance(node, ast.ListComp):
            each = self._each(node, ast.Constant(True), is_any=True, is_truth=True)
            return terms.call("any", each, kind="truth")
        if isinstance(node, ast.IfExp) and not self._by_element:
            return terms.choice(*map(self._truth, (node.test, node.body, node.orelse)))
        term = self._value(node)
        if term.kind == "list" and not self._by_element:
            return Term(f"len({term.text}) > 0", terms.COMPARISON, "truth")
        return term

    def _joined(self, operator: str, parts: Sequence[Term]) -> Term:
        if self._by_element:
            operator = "&" if operator == "and" else "|"
            parts = list(map(_boolean, parts))
        whole = functools.reduce(lambda left, right: terms.binary(left, operator, right), parts)
        return whole._replace(kind="truth") if parts[1:] else whole

    def _value(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(bool(value)):
                return Term(str(value), kind="truth")
            case ast.Constant(int(value) | float(value)):
                return Term(repr(value))
            case ast.Constant(str(value)):
                return Term(f'"{value}"' if "'" in value else f"'{value}'", kind="text")
            case ast.Name(name):
                return self._named(name)
            case ast.Attribute(subject, suffix):
                return self._inputs.aspect(self._value(subject), suffix)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items) if items:
                return terms.listed([self._value(item) for item in items])
            case ast.ListComp() | ast.GeneratorExp():
                return self._each(node, node.elt, is_any=False, is_truth=False)
            case ast.Subscript(array, index):
                return Term(f"{self._value(array).at(terms.ATOM)}[{self._value(index).text}]")
            case ast.UnaryOp(ast.Not(), operand):
                return terms.negation(self._truth(operand))
            case ast.UnaryOp(sign, operand):
                return Term(
                    _OPERATORS[type(sign)] + self._value(operand).at(terms.ATOM), terms.SIGN
                )
            case ast.BinOp(subject, ast.Add(), ast.Constant(str(text))) if text.startswith("."):
                return self._proposed(subject, text[1:])
            case ast.BinOp(left, ast.Pow(), right):
                return terms.call("pow", self._value(left), self._value(right))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._arithmetic(self._value(left), operator, self._value(right))
            case ast.BoolOp(operator, values):
                parts = [self._value(value) for value in values]
                if any(part.kind not in ("truth", "alarm") for part in parts):
                    raise ValueError("`and` or `or` gives a value here; write it with if and else")
                return self._joined(_OPERATORS[type(operator)], parts)
            case ast.IfExp(test, yes, no) if not self._by_element:
                return terms.choice(self._truth(test), self._value(yes), self._value(no))
            case ast.Compare(first, operators, rest):
                links = map(self._link, [first, *rest], operators, rest)
                return self._joined("and", list(links))
            case ast.Call(function, arguments, []):
                return self._call(ast.unparse(function), arguments)
        raise self._unsupported(ast.unparse(node))

    def _named(self, name: str) -> Term:
        if name in self._names:
            return self._names[name]
        if self._is_tag(name):
            return self._inputs.alarm(name)
        if name in STATE_LABELS or name in QUALITY_LABELS:
            return terms.constant(name)
        if self._texts.get(name):
            return Term(f"'{self._texts[name]}'", kind="text")
        if name in _INSTEAD:
            raise ValueError(_INSTEAD[name])
        if name != "now":
            self._notes.append(
                f"{name} is read as an enum label; if it is a variable, write its value"
            )
        return Term(name)

    def _arithmetic(self, left: Term, operator: ast.operator, right: Term) -> Term:
        if "list" not in (left.kind, right.kind) or self._by_element:
            return terms.binary(left, _OPERATORS[type(operator)], right)
        if left.kind == right.kind and isinstance(operator, ast.Add):
            return terms.listed([*(left.items or [left]), *(right.items or [right])])
        raise self._unsupported("arithmetic on a list")

    def _link(self, first: ast.expr, operator: ast.cmpop, second: ast.expr) -> Term:
        name, left = _OPERATORS[type(operator)], self._operand(first)
        if isinstance(second, ast.Constant) and second.value is None and name in ("==", "!="):
            failed = self._inputs.aspect(left, "exception")
            return failed if name == "==" else terms.negation(failed)
        if isinstance(operator, ast.Is | ast.IsNot):
            raise self._unsupported("`is`")
        right = self._operand(second)
        if self._by_element and not name.endswith("in"):
            left, right = map(_like_its_items, (left, right))
        elif name.endswith("in") and right.kind == "list" and "/" in right.text:
            among = terms.comparison(_like_its_items(right), "==", left, self._notes)
            found = terms.call("any", among, kind="truth")
            return found if name == "in" else terms.negation(found)
        elif self._by_element:
            left = _like_its_items(left)
        elif left.kind == "list" or (right.kind == "list" and not name.endswith("in")):
            raise self._unsupported("comparing a whole list")
        return terms.comparison(left, name, right, self._notes)

    def _operand(self, node: ast.expr) -> Term:
        """In a comparison, we would take an alarm's bare tag for a label."""
        term = self._value(node)
        return terms.choice(term, Term("1"), Term("0")) if term.kind == "alarm" else term

    def _call(self, name: str, arguments: Sequence[ast.expr]) -> Term:
        match name, arguments:
            case _, [] if name in _CLOCKS:
                return Term("now")
            case "T" | "str2time", [ast.Constant(str(text))]:
                return self._inputs.instant(text)
            case "READ" | "ATTR" | "XATTR", [ast.Constant(str(text))]:
                return self._inputs.attribute(text)
            case "QUALITY" | "VALUE" | "TIME", [subject]:
                return self._proposed(subject, name.lower())
            case "float" | "list" | "tuple", [value]:
                return self._value(value)
            case "bool", [value]:
                return _boolean(self._truth(value))
            case "abs" | "round" | "pow", _:
                return terms.call(name, *map(self._value, arguments))
            case _ if self._by_element:
                pass
            case "any" | "all", [ast.ListComp() | ast.GeneratorExp() as each]:
                values = self._each(each, each.elt, is_any=name == "any", is_truth=True)
                return terms.call(name, values, kind="truth")
            case ("any" | "all" | "len" | "sum", [_]) | ("min" | "max", _):
                parts = [self._value(argument) for argument in arguments]
                if name == "len" and parts[0].kind != "list":
                    self._notes.append("len() counts an array's elements, and is 1 for any text")
                return terms.call(name, *parts, kind="truth" if name in ("any", "all") else "")
        raise self._unsupported(f"the call {name}()")

    def _proposed(self, subject: ast.expr, suffix: str) -> Term:
        self._notes.append(f"PyAlarm failed on this way to write .{suffix}; now it is evaluated")
        return self._inputs.aspect(self._value(subject), suffix)

    def _each(
        self,
        node: ast.ListComp | ast.GeneratorExp,
        result: ast.expr,
        *,
        is_any: bool,
        is_truth: bool,
    ) -> Term:
        """Write a comprehension. In `any`, what the filter drops may as well count as false."""
        if len(node.generators) > 1 or self._by_element:
            raise self._unsupported("a comprehension within another")
        loop, outer = node.generators[0], self._names
        match loop.target, loop.iter:
            case ast.Name(name), source:
                lists = {name: self._value(source)}
            case ast.Tuple(names), ast.Call(ast.Name("zip"), sources) if len(names) == len(sources):
                lists = dict(zip(map(ast.unparse, names), map(self._value, sources), strict=True))
            case _:
                raise self._unsupported(f"for {ast.unparse(loop.target)}")
        write = self._truth if is_truth else self._value
        # Our loop has one variable, and that is a bare value without quality or time.
        self._by_element = len(lists) > 1 or any(
            _has_aspect(part, lists) for part in (result, *loop.ifs)
        )
        if self._by_element:
            if loop.ifs and not is_any:
                raise self._unsupported("a filter beside zip or a suffix, except in any()")
            self._names = outer | lists
            parts = [*map(self._truth, loop.ifs), write(result)]
            text = (self._joined("and", parts) if loop.ifs else parts[0]).at(terms.ATOM)
        else:
            ((name, values),) = lists.items()
            self._names = outer | {name: Term(name, kind=_like_its_items(values).kind)}
            tests = [self._truth(test) for test in loop.ifs]
            wanted = f" if {self._joined('and', tests).at(terms.LOGIC)}" if tests else ""
            text = f"[{write(result).at(terms.LOGIC)} for {name} in {values.text}{wanted}]"
        self._names, self._by_element = outer, False
        return Term(text, kind="list")

    def _unsupported(self, what: str) -> ValueError:
        shown = re.sub(r"_input_[0-9]+", lambda m: self._names.get(m[0], Term(m[0])).text, what)
        return ValueError(f"{shown[:100]} has no equivalent in a formula here")


def _boolean(term: Term) -> Term:
    return term if term.kind == "truth" else terms.negation(terms.negation(term))


def _like_its_items(term: Term) -> Term:
    """Treat a list of States, say, as one State."""
    if term.kind != "list":
        return term
    kinds = {item.kind for item in term.items} - {"alarm", "list"}
    return Term(term.text, term.rank, kinds.pop() if len(kinds) == 1 else "")


def _has_aspect(root: ast.expr, variables: dict[str, Term]) -> bool:
    for node in ast.walk(root):
        match node:
            case (
                ast.Attribute(ast.Name(name))
                | ast.BinOp(ast.Name(name), ast.Add(), ast.Constant(str()))
                | ast.Call(ast.Name("QUALITY" | "VALUE" | "TIME"), [ast.Name(name)])
            ) if name in variables:
                return True
    return False
