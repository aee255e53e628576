"""The operators and functions. None raises: what cannot be computed is Unknown, with a reason."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from ska_elements.formula.values import (
    ARRAYS,
    InvalidQuality,
    Labelled,
    Lack,
    Unknown,
    Word,
    elements,
    most_severe,
    number_of,
    plain,
    truth,
)
from ska_elements.model import Quality

Function = Callable[..., Any]

_NUMBERS = frozenset((float, int, bool, Labelled))


def any_of(values: Iterable[Any]) -> bool | Unknown:
    """`or`: true if one is true, whatever the others. Those that are set aside do not count."""
    unknown = []
    counted = False
    for value in values:
        verdict = truth(value)
        if verdict is True:
            return True
        if isinstance(verdict, Unknown):
            unknown.append(verdict)
        else:
            counted = True
    doubts = [value for value in unknown if value.lack is not Lack.SET_ASIDE]
    return most_severe(doubts if doubts or counted else unknown) or False


def all_of(values: Iterable[Any]) -> bool | Unknown:
    """`and`: false if one is false, whatever the others."""
    unknown = []
    for value in values:
        verdict = truth(value)
        if verdict is False:
            return False
        if verdict is not True:
            unknown.append(verdict)
    return most_severe(unknown) or True


def _spread(function: Function, values: tuple[Any, ...]) -> Any:
    """Apply a function element by element."""
    arrays = {at: elements(value) for at, value in enumerate(values) if isinstance(value, ARRAYS)}
    sizes = {len(array) for array in arrays.values()}
    if len(sizes) > 1:
        return Unknown(f"arrays of {min(sizes)} and {max(sizes)} elements do not pair up")
    size = sizes.pop()
    return list(map(function, *(arrays.get(at, [value] * size) for at, value in enumerate(values))))


def _numeric(name: str, compute: Function) -> Function:
    def apply(*values: Any) -> Any:
        if _NUMBERS.issuperset(map(type, values)):
            try:
                return plain(compute(*values))
            except ZeroDivisionError:
                return Unknown("division by zero")
            except (ArithmeticError, ValueError):
                shown = " and ".join(str(value)[:30] for value in values)
                return Unknown(f"{name} cannot be applied to {shown}")
        if any(isinstance(value, ARRAYS) for value in values):
            return _spread(apply, values)
        return most_severe(values) or Unknown(f"{name} needs numbers, not text")

    return apply


def _whole(value: float) -> int:
    if value != int(value) or abs(value) >= 2**128:
        raise ValueError(value)
    return int(value)


def _bits(compute: Function) -> Function:
    return lambda *values: compute(*map(_whole, values))


def _shift_left(value: int, places: int) -> int:
    if places > 64:
        raise ValueError(places)
    return value << places


def _multiply(left: float, right: float) -> float:
    product = left * right
    # Whole numbers stay exact for bit masks, but must not grow without bound.
    return product if abs(product) < 2**128 else float(product)


@functools.cache
def _comparable(name: str) -> Function:
    compute = _COMPARISONS[name]

    def apply(left: Any, right: Any) -> Any:
        if type(left) in _NUMBERS and type(right) in _NUMBERS:
            return compute(left, right)
        if isinstance(left, ARRAYS) or isinstance(right, ARRAYS):
            return _spread(apply, (left, right))
        if unknown := most_severe((left, right)):
            other = right if unknown is left else left
            if isinstance(unknown, InvalidQuality) and name in ("==", "!="):
                other = number_of(other, None) if isinstance(other, str) else other
                if other in (Quality.VALID, Quality.INVALID):
                    return compute(Quality.INVALID, other)
            return unknown
        if isinstance(left, str) and isinstance(right, str):
            if isinstance(left, Word) or isinstance(right, Word):
                return compute(left.upper(), right.upper())
            return compute(left, right)
        if isinstance(left, str):
            return apply(number_of(left, right), right)
        if isinstance(right, str):
            return apply(left, number_of(right, left))
        return Unknown(f"{name} needs numbers or text")

    return apply


def _within(item: Any, holder: Any) -> Any:
    if isinstance(item, ARRAYS):
        return [_within(element, holder) for element in elements(item)]
    if isinstance(item, str) and type(holder) is str:
        return item in holder
    choices = elements(holder) if isinstance(holder, ARRAYS) else [holder]
    return any_of(_comparable("==")(item, choice) for choice in choices)


def negate(value: Any) -> Any:
    if isinstance(value, ARRAYS):
        return [negate(element) for element in elements(value)]
    verdict = truth(value)
    return verdict if isinstance(verdict, Unknown) else not verdict


def both(left: Any, right: Any) -> Any:
    """Join the links of a chain of comparisons, element by element."""
    if isinstance(left, ARRAYS) or isinstance(right, ARRAYS):
        return _spread(both, (left, right))
    return all_of((left, right))


def comparison(name: str, slack: float) -> Function:
    """Make a comparison whose limit is moved by `slack` towards being true."""
    if name == "in":
        return _within
    if name == "not in":
        return lambda item, holder: negate(_within(item, holder))
    compare = _comparable(name)
    if not slack:
        return compare
    move = BINARY["-" if name[0] == ">" else "+"]
    return lambda left, right: compare(
        left, right if isinstance(right, str) else move(right, slack)
    )


def element(array: Any, index: Any) -> Any:
    if unknown := most_severe((array, index)):
        return unknown
    if not isinstance(array, ARRAYS):
        return Unknown("only an array can be indexed")
    if type(index) not in _NUMBERS or not -len(array) <= index < len(array) or index % 1:
        return Unknown(f"index {str(index)[:30]} is not in an array of {len(array)}")
    return plain(array[int(index)])


def _first(value: Any) -> Any:
    while isinstance(value, ARRAYS):
        value = element(value, 0)
    return value


def _summary(name: str, compute: Function) -> Function:
    def apply(values: list[Any]) -> Any:
        if not _NUMBERS.issuperset(map(type, values)):
            return most_severe(values) or Unknown(f"{name} needs numbers, not text")
        try:
            return plain(compute(values))
        except (ArithmeticError, ValueError):
            return Unknown(f"the {name} of {len(values)} values cannot be computed")

    return apply


def _count(values: list[Any]) -> Any:
    verdicts = [truth(value) for value in values]
    return most_severe(verdicts) or verdicts.count(True)


_COMPARISONS: dict[str, Function] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
BINARY = {
    "+": _numeric("+", operator.add),
    "-": _numeric("-", operator.sub),
    "*": _numeric("*", _multiply),
    "/": _numeric("/", operator.truediv),
    "%": _numeric("%", operator.mod),
    "**": _numeric("**", math.pow),
    "&": _numeric("&", _bits(operator.and_)),
    "|": _numeric("|", _bits(operator.or_)),
    "^": _numeric("^", _bits(operator.xor)),
    "<<": _numeric("<<", _bits(_shift_left)),
    ">>": _numeric(">>", _bits(operator.rshift)),
}
UNARY = {
    "not": negate,
    "-": _numeric("-", operator.neg),
    "+": _numeric("+", operator.pos),
    "~": _numeric("~", _bits(operator.invert)),
}
FUNCTIONS: dict[str, tuple[Function, tuple[int, ...]]] = {
    "abs": (_numeric("abs", abs), (1,)),
    "round": (_numeric("round", lambda x, digits=0: round(float(x), _whole(digits))), (1, 2)),
    "pow": (BINARY["**"], (2,)),
    "first": (_first, (1,)),
    **{
        name: (_numeric(name, getattr(math, name)), (1,))
        for name in ("sqrt", "exp", "log", "log10", "sin", "cos")
    },
}
"""Each with the numbers of arguments that it takes."""
SUMMARIES: dict[str, Function] = {
    "any": any_of,
    "all": all_of,
    "count": _count,
    "len": lambda values: most_severe(values) or len(values),
    "min": _summary("min", min),
    "max": _summary("max", max),
    "sum": _summary("sum", math.fsum),
    "mean": _summary("mean", lambda values: math.fsum(values) / len(values)),
}
"""Each takes the elements of all its arguments, as one list."""
