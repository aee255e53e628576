import pytest

from ska_elements.model import DataType, Point
from ska_elements.telmodel.items import (
    Forwarded,
    Stored,
    conflicts,
    fit,
    parse_forwarded,
    parse_lifetime,
    parse_stored,
)


def test_declarations_are_read_as_people_type_them():
    jones = Stored(Point("jones", DataType.FLOAT32, "a; b = c", shape=(2, 4)), "gains")
    for shape in ("2x4", "2 X 4", "[2, 4]", "(2,4)"):
        text = f" Name = jones;TYPE=Float32 ;\tshape={shape}; group=gains; description=a\\; b = c;"
        assert parse_stored(text) == jones
    assert parse_stored("name=height; value=+.5") == Stored(
        Point("height", DataType.FLOAT64), "height", 0.5
    )
    assert parse_stored("name=up; type=bool; value=No").initial is False
    assert parse_forwarded("t=A/B/C/Temp") == Forwarded("t", "a/b/c/temp")
    assert parse_forwarded("tango://h:1/a/b/c/Temp") == Forwarded("Temp", "tango://h:1/a/b/c/temp")


@pytest.mark.parametrize(
    ("parse", "text", "complaint"),
    [
        (parse_stored, "type=bool", "has no name="),
        (parse_stored, "name=a; shpe=2", "did you mean shape"),
        (parse_stored, "name=a; name=b", "gives name twice"),
        (parse_stored, "name=a b", "is not a name"),
        (parse_stored, "name=a; type=complex", "not one of"),
        (parse_stored, "name=a; shape=2x2x2", "ROWSxCOLUMNS"),
        (parse_stored, "name=a; shape=2000x2000", "1,000,000 elements"),
        (parse_stored, "name=a; shape=2; value=[1]", "a is a list of 1, not a list of 2"),
        (parse_stored, "name=a; value=1,5", '"1,5"'),
        (parse_forwarded, "a = a/b/c", "not of the form"),
        (parse_forwarded, "a = a/b/c/State", "cannot forward"),
        (parse_lifetime, "gains", "group = seconds"),
        (parse_lifetime, "gains = 0", "not between"),
    ],
)
def test_a_bad_line_says_what_is_wrong(parse, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(text)


def test_lines_that_contradict_each_other_are_found():
    forwarded = ["a = x/y/z/p", "b = x/y/z/P", "state = x/y/z/q"]
    stored = ["name=A; group=g", "name=gLifetime; group=g; value=1", "name=c; value=1"]
    lifetimes = [("gg", 1), ("g", 1), ("G", 2), ("c", 1)]
    found = conflicts(
        [*map(parse_forwarded, forwarded)], [*map(parse_stored, stored)], lifetimes, ["State"]
    )
    assert sorted((name[0], index) for name, index, _ in found) == [
        *[("F", 1), ("F", 2), ("L", 0), ("L", 2), ("L", 3), ("S", 0), ("S", 1), ("S", 1)]
    ]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("float64", float("nan")),
        ("float64", "1"),
        ("float64", True),
        ("float64", 10**400),
        ("float32", 1e39),
        ("uint8", 256),
        ("int32", 1.5),
        ("int32", float("inf")),
        ("bool", 1),
        ("string", "\u03a9"),
        ("string", "a\0"),
        ("string", None),
    ],
)
def test_a_value_is_never_bent_to_fit(kind, value):
    good = {"bool": True, "string": ""}.get(kind, 1)
    with pytest.raises(ValueError, match=r"^m\[1\]\[0\] is "):
        fit(Point("m", DataType(kind), shape=(2, 1)), [[good], [value]])
