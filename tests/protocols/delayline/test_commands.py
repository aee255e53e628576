import math

import pytest

from ska_elements.protocols.delayline.commands import FORMS, Numbering, address, order

SECTION_B1 = [
    *((name, [1, 3], "VME", "int16", [5]) for name in ("Follow", "Idle", "Datum")),
    *(
        (n, [10], "VME", "int16", [512])
        for n in ("FringeTrackOn", "FringeTrackOff", "ResetFTOffset")
    ),
    *((name, 2, "TRLY2", None, None) for name in ("DoNothing", "SteeringOn", "TipTiltOn")),
    *(
        (name, [2, 0.5], "TRLY2", "float64", [0.5])
        for name in ("SteeringOff", "DirectSlew", "DirectSlewOff", "Slew", "Track")
    ),
    *(
        (name, [2, -1, 3], "TRLY2", "float64", [-1, 3])
        for name in ("TipTiltOff", "FocusPos", "FocusOffset", "TipTiltOffset")
    ),
    ("SetFiducial", [4, 1, 2], "SHEAR4", "float64", [1, 2]),
    ("LogVideoOn", [4, 30], "SHEAR4", "int16", [30]),
    ("LogVideoOff", 4, "SHEAR4", None, None),
]


@pytest.mark.parametrize(("name", "argument", "destination", "dtype", "values"), SECTION_B1)
def test_each_command_has_its_destination_and_type(name, argument, destination, dtype, values):
    made = order(name, argument, Numbering.ONE_BASED)
    sent = (None, None) if made.values is None else (made.values.dtype.name, made.values.tolist())
    assert (made.label, made.destination, *sent) == (name, destination, dtype, values)
    assert made.is_data == (name in ("Slew", "Track", "TipTiltOffset"))


def test_no_command_is_left_untested():
    assert set(FORMS) == {row[0] for row in SECTION_B1} | {"Trajectory"}


@pytest.mark.parametrize(
    ("numbering", "mask", "lines"),
    [
        (Numbering.ZERO_BASED, 0b1010, 0b1010),
        (Numbering.ONE_BASED, 0b101, 0b101),
        (Numbering.ONE_BASED_FROM_BIT_ONE, 0b1010, 0b101),
    ],
)
def test_the_numbering_decides_the_mask(numbering, mask, lines):
    assert order("Follow", [3, 1, 3], numbering).values.tolist() == [mask]
    assert (numbering.selected(mask), numbering.lines(mask)) == ([1, 3], lines)


def test_a_mask_is_never_guessed():
    with pytest.raises(ValueError, match="needs the property TrolleyNumbering"):
        order("Follow", [1], None)
    assert order("DoNothing", 0, None).destination == "TRLY0"


@pytest.mark.parametrize(("points", "last"), [(10, 170.0), (11, 190.0)])
def test_velocities_are_differences_of_the_positions(points, last):
    positions = [n * n for n in range(points)]
    made = order("Trajectory", [3, 1000, 0.1, 1, *positions], Numbering.ONE_BASED)
    assert (made.destination, made.label, made.is_data) == ("VME", "Trajectory3", True)
    velocities = [10, 30, 50, 70, 90, 110, 130, 150, 170, last]
    assert made.values.tolist() == pytest.approx([1000, 0.1, 1, *positions[:10], *velocities])


@pytest.mark.parametrize(
    ("name", "argument", "cause"),
    [
        ("Follow", [], "needs a trolley"),
        ("Follow", [0], "no trolley 0; they run from 1 to 10"),
        ("SteeringOff", [1.5, 0], "no trolley 1.5"),
        ("SteeringOff", [1], r"takes \[trolley, position\]"),
        ("DirectSlew", [1, math.nan], "finite"),
        ("FocusPos", [1, 0, -1], "cannot be negative"),
        ("LogVideoOn", [1, 0], "from 1 to 32767"),
        ("LogVideoOn", [1, 32768], "from 1 to 32767"),
        ("Trajectory", [1, 1000, 0.1, 1, 0], "10 or 11 positions"),
        ("Trajectory", [1, 1000.5, 0.1, 1, *range(10)], "whole number"),
        ("Trajectory", [1, 1000, 0, 1, *range(10)], "positive"),
        ("Trajectory", [1, 1000, 0.1, 2, *range(10)], "0 or 1"),
        ("Trajectory", [1, 1000, 1e-320, 1, *range(10)], "overflow"),
    ],
)
def test_bad_parameters_are_refused(name, argument, cause):
    with pytest.raises(ValueError, match=cause):
        order(name, argument, Numbering.ONE_BASED)


def test_spellings_of_an_identifier_have_one_address():
    assert {address(name) for name in ("TRLY1", "TRL1", "TRL 1", "TRL Y_1", "trly01")} == {"TRLY1"}
    assert [address(name) for name in ("SHEAR 10", "TRLY0", "vme")] == ["SHEAR10", "TRLY0", "VME"]
