import pytest

from ska_elements.model import AdminMode, HealthState
from ska_elements.model.rollup import Child, Tolerance, roll_up

LETTERS = {state.name[0]: state for state in HealthState}


def children(letters):
    """O, D, F and U are healths; m is a failed child in MAINTENANCE; n is not heard yet."""
    return [
        Child(str(index), AdminMode.MAINTENANCE, HealthState.FAILED)
        if letter == "m"
        else Child(str(index), health=LETTERS.get(letter, HealthState.UNKNOWN), heard=letter != "n")
        for index, letter in enumerate(letters)
    ]


@pytest.mark.parametrize(
    ("letters", "critical", "tolerance", "expected"),
    [
        ("", "", None, "U"),
        ("m", "0", None, "U"),
        ("Om", "1", None, "O"),
        ("UU", "", None, "U"),
        ("OU", "", None, "D"),
        ("On", "", None, "U"),
        ("OUn", "", None, "D"),
        ("Fn", "", None, "D"),
        ("DD", "0", "0", "D"),
        ("OFF", "", None, "D"),
        ("FFm", "", "100%", "F"),
        ("FOO", "0", "2", "F"),
        ("FOO", "", "0", "F"),
        ("FOOO", "", "25%", "D"),
        ("FOOm", "", "25 %", "F"),
    ],
)
def test_the_rule(letters, critical, tolerance, expected):
    health = roll_up(children(letters), set(critical), tolerance and Tolerance.parse(tolerance))
    assert health.state is LETTERS[expected]
    assert health.reasons


def test_a_mode_is_not_worded_as_a_cause():
    child = Child("a", health=HealthState.FAILED, info=("no link", "testMode is TEST"))
    assert child.lines == ("a is FAILED: no link", "a: testMode is TEST")


@pytest.mark.parametrize("text", ["-1", "0.5", "101%", "half"])
def test_a_tolerance_is_a_count_or_a_share(text):
    with pytest.raises(ValueError, match="neither a count"):
        Tolerance.parse(text)
