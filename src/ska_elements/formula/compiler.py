"""A tree to closures. No text of a formula is ever run as code."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from typing import Any

from ska_elements.formula import aspects, operations
from ska_elements.formula.aliases import with_bare_aliases
from ska_elements.formula.aspects import Aspect, Scope
from ska_elements.formula.cell import Cell
from ska_elements.formula.parser import parse_tree
from ska_elements.formula.summaries import Summary, sole_pattern
from ska_elements.formula.tree import FormulaError, Node, widened
from ska_elements.formula.values import ARRAYS, CONSTANTS, Unknown, Word, elements, truth
from ska_elements.parsing.text import suggestion
from ska_elements.parsing.times import parse_duration, parse_instant

MAX_DEPTH = 40
MAX_WINDOW = 86400
_MAX_PARTS = 20_000
"""More than any text holds. The middle of `a < b < c` counts twice, which nesting multiplies."""

Program = Callable[[Scope], Any]

_BOOLEANS = {"true": True, "false": False}
_SPECIAL = ("age", "attr", "find", "quality", "rate", "t")
_BOOLEAN_SUFFIXES = ("alarm", "normal", "exception", "not_readable", "not_accessible")


@dataclass(frozen=True, slots=True, eq=False)
class Formula:
    """A compiled formula.

    Its inputs are named in lower case: attributes and patterns in full, another alarm's condition
    by its tag, and that alarm's state as `tag.state`.
    """

    text: str
    tree: Node
    run: Program
    inputs: dict[str, bool]
    """For each, whether its value is needed, as opposed to a test of whether it has failed."""
    windows: tuple[tuple[str, float], ...]
    """The inputs whose rate of change is taken, and over how long."""

    @property
    def alarms(self) -> set[str]:
        return {name.removesuffix(".state") for name in self.inputs if "/" not in name}

    @property
    def devices(self) -> list[str]:
        """The devices that are named without a wildcard."""
        names = (name.rpartition("/")[0] for name in self.inputs)
        return list(dict.fromkeys(name for name in names if name and "*" not in name))

    @property
    def boolean(self) -> bool:
        """Whether the result is true or false, as opposed to a number."""
        return _boolean(self.tree)


def parse(text: str, *, alarms: bool = False, tags: Container[str] = ()) -> Formula:
    """Compile a formula. With `alarms`, a bare name may be another alarm of the same handler.

    `tags` are names that are known to be, in lower case.
    """
    tree = parse_tree(text)
    with contextlib.suppress(RecursionError):  # The compiler says where it nests too deep.
        tree = with_bare_aliases(tree, alarms=alarms, tags=tags)
    return _compiled(text, tree, alarms)


def from_tree(text: str, tree: Node) -> Formula:
    """Compile a tree that has been parsed and then changed. `text` is only for showing."""
    return _compiled(text, tree, False)


def clearing(formula: Formula, deadband: float) -> Formula:
    """Derive the formula that is true once a condition is false by more than a deadband."""
    tree = widened(formula.tree, deadband)
    if tree == formula.tree:
        raise ValueError("needs a formula that compares with <, <=, > or >=")
    return _compiled(formula.text, Node("unary", 1, "not", (tree,)), True)


def _compiled(text: str, tree: Node, alarms: bool) -> Formula:
    compiler = _Compiler(alarms)
    run = compiler.condition(tree)
    return Formula(text, tree, run, compiler.inputs, tuple(compiler.windows))


def _boolean(node: Node) -> bool:
    if node.kind == "choice":
        return all(map(_boolean, node.parts[1:]))
    words = {"unary": ("not",), "call": ("any", "all"), "suffix": _BOOLEAN_SUFFIXES}
    if node.kind == "name":
        return node.value.lower() in _BOOLEANS
    return node.kind in ("and", "or", "compare") or node.value in words.get(node.kind, ())


def _constant(value: Any) -> Program:
    return lambda scope: value


def _unknown(node: Node, what: str, choices: Iterable[str]) -> FormulaError:
    hint = suggestion(node.value, choices)
    return FormulaError(node.column, f"there is no {what} called {node.value[:40]}{hint}")


class _Compiler:
    """Has a method for each kind of node."""

    def __init__(self, alarms: bool) -> None:
        self.inputs: dict[str, bool] = {}
        self.windows: list[tuple[str, float]] = []
        self._alarms = alarms
        self._depth = self._parts = 0
        self._summaries = 0
        self._variable: str | None = None
        self._in_source = False
        """Whether a comprehension will go through what is being built."""

    def build(self, node: Node) -> Program:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(node.column, f"a formula nests at most {MAX_DEPTH} deep")
        self._parts += 1
        if self._parts > _MAX_PARTS:
            raise FormulaError(node.column, "too many chains like a < b < c lie within each other")
        program: Program = getattr(self, f"_{node.kind}")(node)
        self._depth -= 1
        return program

    def condition(self, node: Node) -> Program:
        if node.kind == "name" and node.value in CONSTANTS:
            cause = f"{node.value} is a constant; write an alarm of that name in lower case"
            raise FormulaError(node.column, cause)
        return self.build(node)

    def _constant(self, node: Node) -> Program:
        return _constant(node.value)

    def _path(self, node: Node) -> Program:
        if "*" in node.value:
            return self._aspect(node, aspects.SUFFIXES["value"])
        return self._value(node.value)

    def _value(self, name: str) -> Program:
        self.inputs[name] = True
        return lambda scope: scope.cells[name].value

    def _aspect(self, node: Node, aspect: Aspect, needed: bool = True) -> Program:
        if node.kind == "name" and self._alarms and node.value != self._variable:
            name = f"{node.value.lower()}.state"
        elif node.kind == "path":
            name = node.value
        else:
            raise FormulaError(node.column, "an attribute's name is needed here")
        self.inputs[name] = needed or self.inputs.get(name, False)
        if "*" not in name:
            return lambda scope: aspect(scope.cells[name], scope)
        if not self._summaries:
            raise FormulaError(
                node.column,
                "a wildcard belongs inside any, all, count, min, max, mean, sum or len; "
                "to multiply, put spaces around *",
            )

        is_iterated = self._in_source

        def each_member(scope: Scope) -> Any:
            pattern = scope.cells[name]
            if (only := scope.only) and only is not pattern:
                if only.aside:
                    return []
                # Operators take one value faster than a list of one.
                return [aspect(only, scope)] if is_iterated else aspect(only, scope)
            members = () if only else (pattern.members or {}).values()
            found = [aspect(cell, scope) for cell in members if not cell.aside]
            return [*found, pattern.value] if isinstance(pattern.value, Unknown) else found

        return each_member

    def _name(self, node: Node) -> Program:
        name = node.value
        if name == self._variable:
            return lambda scope: scope.item
        if name.lower() in _BOOLEANS or name in CONSTANTS:
            return _constant(_BOOLEANS.get(name.lower(), CONSTANTS.get(name)))
        if name.lower() == "now":
            return _now
        if not self._alarms:
            raise FormulaError(
                node.column,
                f"{name[:40]} is not an attribute (domain/family/member/attribute) or an alias",
            )
        return self._value(name.lower())

    def _suffix(self, node: Node) -> Program:
        if node.value not in aspects.SUFFIXES:
            raise _unknown(node, "suffix", aspects.SUFFIXES)
        needed = node.value not in aspects.TESTS_OF_FAILURE
        return self._aspect(node.parts[0], aspects.SUFFIXES[node.value], needed)

    def _call(self, node: Node) -> Program:
        name, parts = node.value, node.parts
        if name in operations.SUMMARIES and parts:
            return self._summary(node)
        function, counts = operations.FUNCTIONS.get(name, (None, (2 if name == "rate" else 1,)))
        known = (*operations.FUNCTIONS, *operations.SUMMARIES, *_SPECIAL)
        if name not in known:
            raise _unknown(node, "function", known)
        if len(parts) not in counts:
            wanted = " or ".join(map(str, counts))
            raise FormulaError(node.column, f"{name} takes {wanted} argument(s), not {len(parts)}")
        if function is None:
            return self._special(name, *parts)
        arguments = [self.build(part) for part in parts]
        return lambda scope: function(*[argument(scope) for argument in arguments])

    def _summary(self, node: Node) -> Program:
        outer, self.inputs = self.inputs, {}
        self._summaries += 1
        summarise, items = operations.SUMMARIES[node.value], self._list(node)
        self._summaries -= 1
        used, self.inputs = self.inputs, outer
        outer.update({name: needed or outer.get(name, False) for name, needed in used.items()})

        def whole(scope: Scope) -> Any:
            return summarise(elements(items(scope)))

        pattern = sole_pattern(node.parts[0]) if len(node.parts) == 1 else None
        if pattern is None or self._variable:
            return whole

        def by_member(scope: Scope) -> Any:
            if (summary := scope.summaries.get(items)) is None:
                others = [scope.cells[name] for name in used if name != pattern]
                results_of = functools.partial(_for_member, items, scope)
                summary = Summary(node.value, scope.cells[pattern], others, results_of)
                scope.summaries[items] = summary
            return summary.result() if summary.applies else whole(scope)

        return by_member

    def _special(self, name: str, subject: Node, window: Node | None = None) -> Program:
        if name == "find":
            found = self.build(subject)
            return lambda scope: elements([found(scope)])
        if name == "quality":
            return self._aspect(subject, aspects.SUFFIXES["quality"], needed=False)
        if name == "age":
            return self._aspect(subject, aspects.age(None))
        if window is not None:
            if window.kind == "constant" and isinstance(window.value, str):
                with contextlib.suppress(ValueError):
                    window = window._replace(value=parse_duration(window.value, 1))
            if type(window.value) not in (int, float) or not 0.01 <= window.value <= MAX_WINDOW:
                raise FormulaError(
                    window.column, f"give seconds, from 0.01 to {MAX_WINDOW}, or '10min'"
                )
            program = self._aspect(subject, aspects.rate(window.value))
            self.windows.append((subject.value, window.value))
            return program
        if name == "attr":
            raise FormulaError(subject.column, "attr takes an attribute's name in quotes")
        with contextlib.suppress(ValueError):
            text = subject.value if subject.kind == "constant" else None
            # A formula is compiled once, so "yesterday" would stay the day before it was loaded.
            if isinstance(text, str) and parse_instant(text, 1e9) == parse_instant(text, 2e9):
                return _constant(parse_instant(text))
        raise FormulaError(subject.column, "T takes a time like '2030-01-31 12:00'")

    def _list(self, node: Node) -> Program:
        items = [self.build(part) for part in node.parts]
        return lambda scope: [item(scope) for item in items]

    def _each(self, node: Node) -> Program:
        if self._variable:
            raise FormulaError(node.column, "one comprehension cannot hold another")
        outer, self._in_source = self._in_source, True
        source = self.build(node.parts[1])
        self._in_source = outer
        self._variable = node.value
        result = self.build(node.parts[0])
        wanted = self.build(node.parts[2]) if node.parts[2:] else _constant(True)
        self._variable = None

        def run(scope: Scope) -> Any:
            items = source(scope)
            if not isinstance(items, ARRAYS):
                return items if isinstance(items, Unknown) else Unknown("`for` needs an array")
            results = []
            for scope.item in elements(items):
                if (verdict := truth(wanted(scope))) is not False:
                    results.append(result(scope) if verdict is True else verdict)
            return results

        return run

    def _index(self, node: Node) -> Program:
        array, index = map(self.build, node.parts)
        return lambda scope: operations.element(array(scope), index(scope))

    def _unary(self, node: Node) -> Program:
        apply, operand = operations.UNARY[node.value], self.condition(node.parts[0])
        return lambda scope: apply(operand(scope))

    def _binary(self, node: Node) -> Program:
        first, *rest = map(self.build, node.parts)
        steps = tuple(zip(map(operations.BINARY.__getitem__, node.value), rest, strict=True))

        def run(scope: Scope) -> Any:
            value = first(scope)
            for apply, operand in steps:
                value = apply(value, operand(scope))
            return value

        return run

    def _compare(self, node: Node) -> Program:
        links = [
            self._link(name, slack, *node.parts[at : at + 2])
            for at, (name, slack) in enumerate(node.value)
        ]
        if len(links) == 1:
            return links[0]

        def run(scope: Scope) -> Any:
            value = True
            for link in links:
                value = operations.both(value, link(scope))
            return value

        return run

    def _link(self, name: str, slack: float, first: Node, second: Node) -> Program:
        compare = operations.comparison(name, slack)
        left, right = self._operand(first, second, slack), self._operand(second, first, slack)
        return lambda scope: compare(left(scope), right(scope))

    def _operand(self, node: Node, other: Node, slack: float) -> Program:
        """Build one side of a comparison, where a bare name is a label of the other side."""
        if self._bare(node) and other.kind not in ("constant", "list") and not self._bare(other):
            is_label = other.kind != "name" or other.value.lower() not in _BOOLEANS
            return _constant(Word(node.value)) if is_label else self.build(node)
        if node.kind == "list" and not self._bare(other):
            items = [
                _constant(Word(part.value)) if self._bare(part) else self.build(part)
                for part in node.parts
            ]
            return lambda scope: [item(scope) for item in items]
        against_number = other.kind == "constant" and not isinstance(other.value, str)
        if node[::2] == ("call", "age") and len(node.parts) == 1 and against_number and not slack:
            return self._aspect(node.parts[0], aspects.age(other.value))
        return self.build(node)

    def _bare(self, node: Node) -> bool:
        if node.kind != "name" or node.value == self._variable:
            return False
        return node.value.lower() not in (*_BOOLEANS, "now")

    def _and(self, node: Node) -> Program:
        join = operations.all_of if node.kind == "and" else operations.any_of
        operands = [self.condition(part) for part in node.parts]
        return lambda scope: join(operand(scope) for operand in operands)

    _or = _and

    def _choice(self, node: Node) -> Program:
        test, yes, no = map(self.build, node.parts)

        def run(scope: Scope) -> Any:
            verdict = truth(test(scope))
            return verdict if isinstance(verdict, Unknown) else (yes if verdict else no)(scope)

        return run


def _for_member(program: Program, scope: Scope, member: Cell) -> Any:
    scope.only = member
    try:
        return program(scope)[0]
    finally:
        scope.only = None


def _now(scope: Scope) -> float:
    scope.wake_in(aspects.TICK)
    return scope.now()
