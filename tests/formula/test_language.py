import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import clearing, parse
from ska_elements.formula.live import Board
from ska_elements.formula.tree import FormulaError
from ska_elements.formula.values import ALARM_LABELS, Unknown
from ska_elements.model import Quality, Reading, State
from tests.alarms.rig import FakeClock

WORLD = {
    "x": Reading(6.0, 100),
    "n": Reading(np.int32(12), 100),
    "big": Reading(2**63 + 1, 100),
    "yes": Reading(True, 100),
    "no": Reading(False, 100),
    "hot": Reading(50.0, 100, Quality.ALARM),
    "text": Reading("a trip", 100),
    "words": Reading(("on", "off"), 100),
    "arr": Reading(np.array([1.0, 5.0, 9.0]), 100),
    "holes": Reading(np.array([1.0, math.nan]), 100),
    "image": Reading(np.array([[1, 2], [3, 4]]), 100),
    "empty": Reading((), 100),
    "nan": Reading(math.nan, 100),
    "dead": Reading.invalid("it is not running", 100),
    "state": Reading(State.ALARM, 100),
    "health": Reading(2, 100),
    "plainhealth": Reading(2, 100),
    "mode": Reading(1, 100),
    "shelved": Reading(4, 100),
    "acked": Reading(2, 100, Quality.ALARM),
    "blind": Reading(0, 100, Quality.WARNING),
    "odd-name": Reading(3, 100),
}
LABELS = {
    "health": ("OK", "DEGRADED", "FAILED", "UNKNOWN"),
    "mode": ("off", "warm-up"),
    **dict.fromkeys(("shelved", "acked", "blind"), ALARM_LABELS),
}


def compute(formula):
    board = Board(FakeClock(160))
    if isinstance(formula, str):
        formula = parse(formula.replace("@", "a/b/c/"))
    binding = Binding(board, formula, lambda: None)
    for name, reading in WORLD.items():
        board.update(f"a/b/c/{name}", reading, LABELS.get(name, ()))
    return binding.formula.run(binding)


VALUES = """
1 + 2 * 3 - 4 / 8 => 6.5
-2 ** 2 => -4
2 ** 3 ** 2 => 512
2 ** -1 => 0.5
10 - 2 - 3 => 5
10/2/5 => 1
7 % 4 + 0x10 + 1e1 + .5 => 29.5
@x*2 => 12
@x*.5 + @x*(1) => 9
2*@x => 12
1e-3*@x => 0.006
1-@x => -5
@x-1 => 5
@x/2 => 3
@n/@x => 2
A/B/C/X => 6
tango://a/b/c/x => 6
attr('a/b/c/odd-name') => 3
@n & 4 => 4
@x | 1 => 7
@n ^ 5 => 9
~@n => -13
1 << 2 + 1 => 8
@n >> 2 & 1 => 1
@big & 1 => 1
(@n & 4) == 4 => True
5 < @x <= 6 => True
7 < @x < 50 => False
@yes or @no and @no => True
(@yes || @no) && @no => False
@no OR NOT @no AND @yes => True
!@x == 1 => False
not @x == 1 => True
@yes ? 1 : @no ? 2 : 3 => 1
@no?1:@no?2:3 => 3
1 if @no else 2 => 2
@yes == True => True
@x in (1, 6) => True
@x not in [1, 6] => False
5 in @arr => True
'trip' in @text => True
'of' in @words => False
@text == "a trip" => True
@words[1] == OFF => True
@arr[1] + @arr[-1] => 14
@image[1][0] => 3
sum(@image) => 10
any(@arr > 8) => True
all(@arr > 1) => False
count(1 < @arr < 9) => 1
count(@arr) + len(@arr) => 6
OR(@arr == 5) && !AND(@arr == 5) => True
min(@arr) + max(@arr, 20) + mean(@arr) => 26
max(abs(@arr - 6)) => 5
sum(v * 2 for v in @arr if v > 1) => 28
any(@empty) => False
pow(2, 3) + sqrt(4) + round(1.26, 1) + cos(0) + sin(0) + log10(10) + log(exp(0)) => 13.3
a/b/c == ALARM => True
@State == 11 => True
@State in (FAULT, UNKNOWN) => False
@health == FAILED => True
FAILED == @health => True
@health >= degraded => True
@health == UNKNOWN => False
@health in (DEGRADED, 'FAILED') => True
@plainhealth == FAILED => True
@mode == WARM_UP => True
@mode == 'warm-up' => True
@hot.quality == ATTR_ALARM => True
quality(@hot) == 2 => True
@acked == ACKED and @acked == ACKNOWLEDGED and @acked.alarm => True
@shelved.alarm or @shelved.normal or @shelved => False
age(@x) => 60
@x.time < now - 59 => True
T('1970-01-01 01:00') + T('1970-01-01 01:00+01:00') => 3600
@x > 5  # a remark => True
@yes or @dead => True
@dead > 1 or @yes => True
@dead and @no => False
any(@holes > 0) => True
@dead.exception and not @x.exception => True
a/b/c.exception => False
@dead.quality == ATTR_INVALID => True
@dead.quality != ATTR_VALID => True
@dead.quality in (ATTR_ALARM, ATTR_INVALID) => True
@yes ? 1 : @dead => 1
"""
UNKNOWNS = """
@dead > 1 => a/b/c/dead: it is not running
@dead != 0 => not running
not @dead => not running
@no or @dead => not running
@yes and @dead => not running
@dead ? 1 : 1 => not running
@dead in (1, 2) => not running
1 not in (2, @dead) => not running
max(1, @dead) => not running
count(@dead) => not running
any(v for v in @dead) => not running
@dead[0] => not running
age(@dead) > 1 => not running
@dead.quality == ATTR_ALARM => not running
@dead.quality != ATTR_ALARM => not running
@blind.alarm => an input of that alarm is unavailable
@blind == ALARM => an input of that alarm is unavailable
@nan > 1 => NaN
any(@holes > 1) => NaN
max(@holes) => NaN
@holes[1] > 1 => NaN
@x / 0 => division by zero
sqrt(-1) => cannot be applied
9 ** 9 ** 9 => cannot be applied
1 << 1000000000 => cannot be applied
1.5 & 1 => cannot be applied
@text * 1000000000 => needs numbers
@text > 1 => cannot be compared
@text or @no => text is neither
@arr > 1 or @no => use any() or all()
@arr[3] => not in an array of 3
@arr[0.5] => not in an array
@x[0] => only an array
mean(@empty) => 0 values
sum(@arr + @holes) => do not pair up
@health == FAILD => not one of OK, DEGRADED
@x > tmax => cannot be compared
@never > 1 => waiting for a/b/c/never
@never.exception => waiting
"""


def cases(table):
    return [line.split(" => ") for line in table.strip().split("\n")]


@pytest.mark.parametrize(("text", "expected"), cases(VALUES))
def test_values(text, expected):
    if expected in ("True", "False"):
        assert compute(text) is (expected == "True")
    else:
        assert compute(text) == pytest.approx(float(expected))


@pytest.mark.parametrize(("text", "reason"), cases(UNKNOWNS))
def test_what_is_not_known_is_never_false(text, reason):
    assert reason in compute(text).reason


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("", 1, "empty"),
        ("a/b/c/x >", 10, "ends too soon"),
        ("a/b/c/x = 1", 9, "compare with =="),
        ("a/b/c/x > 1 2", 13, "'2' is not expected"),
        ("1 +\n $", 6, "'$' is not expected"),
        ("1 || 0 && 0", 8, "left to right"),
        ("1 && 0 or 0", 8, "need brackets"),
        ("a/b/c/x & 4 == 4", 13, "need brackets"),
        ("1 | 2 & 4", 7, "need brackets"),
        ("1 < 2 == 1", 7, "need brackets"),
        ("1 \u0131n (1, 2)", 3, "not expected"),
        ("1 + meen(1)", 5, "did you mean mean?"),
        ("a/b/c/x.qualty", 8, "did you mean quality?"),
        ("abs(1, 2)", 1, "takes 1"),
        ("a/b/*/x > 1", 1, "wildcard belongs inside"),
        ("a/b/c/x*a/b/c/y", 1, "spaces around *"),
        ("a/b > 1", 1, "no known alias"),
        ("rate(a/b/c/x, 0)", 15, "give seconds"),
        ("age(1)", 5, "attribute's name"),
        ("a/b/c/x and not FAULT", 17, "FAULT is a constant"),
        ("1e999", 1, "too large"),
        ("T('soon')", 3, "takes a time"),
        ("__import__('os')", 1, "no function"),
        ("any(any(v for v in w) for w in a/b/c/x)", 9, "cannot hold another"),
        ("-" * 5000 + "1", 41, "nests at most 40"),
        ("1+" * 5000 + "1", 8193, "at most 8192"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_are_pointed_at(text, column, cause):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert caught.value.column == column
    assert cause in str(caught.value)


def test_nested_chains_are_refused_before_they_double_without_end():
    with pytest.raises(FormulaError, match="within each other"):
        parse("0 < (" * 35 + "1" + ") < 2" * 35)
    assert compute("1 < count(0 < @arr < 6) < 3") is True
    assert compute("<".join(["1"] * 4000)) is False


@pytest.mark.parametrize("text", ["@yes == OFF", "ON != @no", "@yes in (OPEN, CLOSE)"])
def test_a_boolean_is_not_compared_with_a_states_number(text):
    assert "write true or false" in compute(text).reason


def test_long_flat_formulas_are_not_nested():
    assert compute("+".join(["1"] * 4000)) == 4000
    assert compute("(" * 4000 + "1" + ")" * 4000) == 1


@pytest.mark.parametrize(
    ("text", "cleared"),
    [
        ("@x > 7", False),
        ("@x > 8", True),
        ("7 < @x", False),
        ("@x < 5", False),
        ("@x < 4", True),
        ("not 5 < @x < 20", False),
        ("not 3 < @x < 20", True),
        ("any(@arr > 10)", False),
        ("any(v > 11 for v in @arr)", True),
    ],
)
def test_a_deadband_moves_each_limit_outwards(text, cleared):
    assert compute(clearing(parse(text.replace("@", "a/b/c/")), 2)) is cleared


_ATOMS = st.sampled_from([*(f"@{n}" for n in WORLD), "0", "-1", "1e308", "2.5", "'a'", "OK", "ON"])
_OPERATORS = ["+", "*", "/", "%", "**", "&", "<<", ">>", "==", "<", "in", "not in", "and", "or"]
_FUNCTIONS = [
    "abs",
    "round",
    "exp",
    "any",
    "count",
    "len",
    "min",
    "mean",
    "sum",
    "not",
    "~",
    "find",
]
_EXPRESSIONS = st.recursive(
    _ATOMS,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(_OPERATORS), inner),
        st.builds("({}({}))".format, st.sampled_from(_FUNCTIONS), inner),
        st.builds(
            str.format, st.sampled_from(["({})[{}]", "[{}, {}]", "round({}, {})"]), inner, inner
        ),
    ),
    max_leaves=6,
)


@settings(max_examples=1500)
@given(_EXPRESSIONS)
def test_no_mix_of_types_raises(text):
    try:
        result = compute(text)
    except FormulaError:
        return
    assert isinstance(result, int | float | str | list | tuple | np.ndarray | Unknown)
    assert not (isinstance(result, float) and math.isnan(result))
