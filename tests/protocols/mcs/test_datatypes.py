import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.protocols.mcs.datatypes import wire_type


@pytest.mark.parametrize(
    ("kind", "wire", "expected"),
    [
        ("a2", b"15.5", "15.5"),
        ("text", b"  ON \0", "ON"),
        ("float", b"  3.4", 3.4),
        ("float", b"1e-3   ", 0.001),
        ("int", b"-07", -7),
        ("bool", b"ON ", True),
        ("bool", b"False", False),
        ("i2ur", b"\x00 ", 32),
        ("i2u", b"\x00 ", 8192),
        ("i1s", b"\xff", -1),
        ("i4sr", b"\xff\xff\xff\xfe", -2),
        ("i8u", b"\xff" * 8, 2**64 - 1),
        ("f4r", b"\x3f\xc0\0\0", 1.5),
        ("F8", b"\0\0\0\0\0\0\xf8\x3f", 1.5),
        ("r606", b" \0 ", [32, 0, 32]),
        *((kind, b"UNK", None) for kind in ("text", "int", "bool", "f4r", "r9")),
        ("float", b"   UNK ", None),
        ("float", b"nan", None),
        ("f4r", b"\x7f\xc0\0\0", None),
    ],
)
def test_values(kind, wire, expected):
    decoded = wire_type(kind).decode(wire)
    assert (decoded, type(decoded)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("kind", "wire"),
    [
        ("float", b""),
        ("float", b"1_0"),
        ("float", b"1e999"),
        ("int", b"15.5"),
        ("int", b"9" * 19),
        ("bool", b"CYC"),
        ("i8ur", b"Online"),
    ],
)
def test_a_value_of_another_type_is_never_guessed(kind, wire):
    with pytest.raises(ValueError, match=kind):
        wire_type(kind).decode(wire)


@given(st.sampled_from(["text", "int", "float", "bool", "i1s", "f4", "f8r", "r4"]), st.binary())
def test_any_bytes_give_a_value_or_a_value_error(kind, wire):
    with contextlib.suppress(ValueError):
        decoded = wire_type(kind).decode(wire)
        assert decoded == decoded  # Never NaN, which would look like a value.
