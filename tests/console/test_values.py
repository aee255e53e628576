"""Values on their way to the operator, and back."""

import time

import numpy as np
import pytest

from ska_elements.console import typed, words
from ska_elements.console.pages.view import View
from ska_elements.parsing.arguments import form_of


@pytest.mark.parametrize(
    ("value", "labels", "form", "text"),
    [
        (1e-6, (), "%6.2f", "1e-06"),
        (1.256, (), "%8.1f", "1.3"),
        (1.5, (), "%999999999f", "1.5"),
        (1.5, (), "%s%s", "1.5"),
        (2**63 - 1, (), "%6.2f", "9223372036854775807"),
        (float("nan"), (), "", "nan"),
        (1, ("OK", "DEGRADED"), "", "DEGRADED"),
        (-1, ("OK", "DEGRADED"), "", "-1"),
        (np.array([True, False]), (), "", "true, false"),
        (np.arange(2000), (), "", "0, 1, 2, 3, 4, 5, … (2,000 values)"),
        (np.zeros((3, 40)), (), "", "3 × 40 values"),
        (np.eye(2), (), "", "1, 0\n0, 1"),
        ((), (), "", "(empty)"),
        ("x" * 10**6, (), "", "x" * 300 + "…"),
    ],
    ids=lambda given: str(given)[:12],
)
def test_a_value_in_words(value, labels, form, text):
    assert words.value_text(value, labels, form) == text


def test_a_stamp_from_the_future_does_not_look_fresh():
    assert words.age(time.time() - 630) == "10 min"
    assert words.age(time.time() + 630) == "10 min ahead"
    assert words.utc(1e300) == "1e+300"


def test_milliseconds_are_not_rounded_into_another_second():
    assert [words.utc_ms(t)[11:] for t in (1.123, 1.9999)] == ["00:00:01.123", "00:00:01.999"]


def test_characters_that_hide_or_reorder_text_are_spelled_out():
    assert words.visible("a\u202eb\x1b\nΩ") == "a\\u202eb\\x1b\nΩ"


@pytest.mark.parametrize(
    ("tango_type", "rank", "text", "value"),
    [
        ("DevDouble", 0, " -1e3 ", -1000),
        ("DevULong64", 0, "18446744073709551615", 2**64 - 1),
        ("DevBoolean", 0, "False", False),
        ("DevString", 0, " µ ", " µ "),
        ("DevState", 0, "FAULT", 8),
        ("DevVarStringArray", 0, "a b\r\nc,d\n", ["a b", "c,d"]),
        ("DevVarCharArray", 0, "[1, 255]", [1, 255]),
        ("DevVarDoubleArray", 0, "", []),
        ("DevVarDoubleArray", 0, "1,\n2.5 , 3,", [1, 2.5, 3]),
        ("DevShort", 2, "1 2\n\n3,4", [[1, 2], [3, 4]]),
        ("DevDouble", 2, " [[1, 0],\n [0, 1.5]]", [[1, 0], [0, 1.5]]),
        ("DevString", 2, '[["a b", "c,d"]]', [["a b", "c,d"]]),
        ("DevVarLongStringArray", 0, '[[1], ["a"]]', [[1], ["a"]]),
    ],
)
def test_typed_text_becomes_a_value(tango_type, rank, text, value):
    assert typed.read(text, *form_of(tango_type, rank)) == value


@pytest.mark.parametrize(
    ("tango_type", "rank", "text", "cause"),
    [
        ("DevDouble", 0, "", "not a number"),
        ("DevDouble", 0, "1,5", "not a number"),
        ("DevVarDoubleArray", 0, "1,5 2,5", '"5 2" is not a number'),
        ("DevVarLongArray", 0, "1,,3", "not a whole number"),
        ("DevDouble", 0, "nan", "not a number"),
        ("DevFloat", 0, "1e39", "not between"),
        ("DevShort", 0, "32768", "not between"),
        ("DevLong", 0, "1.5", "not a whole number"),
        ("DevString", 0, "5 Ω", "Latin-1"),
        ("DevState", 0, "FALT", "did you mean FAULT"),
        ("DevShort", 2, "1 2\n3", "one length"),
        ("DevVarLongStringArray", 0, "[" * 10**5, "numbers and texts"),
        ("DevShort", 2, "[[1, 2], [3]]", "one length"),
        ("DevShort", 2, "[[1, 2], 3]", "JSON such as"),
        ("DevPipeBlob", 0, "x", "not supported"),
    ],
    ids=lambda given: str(given)[:12],
)
def test_text_that_is_not_exactly_a_value_is_refused(tango_type, rank, text, cause):
    with pytest.raises(ValueError, match=cause):
        typed.read(text, *form_of(tango_type, rank))


@pytest.mark.parametrize(("start", "first"), [("10", 10), ("99", 20), ("-1", 0), ("inf", 0)])
def test_a_list_that_has_shrunk_shows_its_last_page(start, first):
    assert View.parse(f"from={start}").portion(range(25), 10).rows[0] == first


def test_a_range_is_put_in_words_and_holds_for_each_element():
    assert typed.range_text("Not specified", "Not specified") == ""
    assert typed.range_text("1e-06", "Not specified") == "at least 1e-06"
    typed.check_range([[0, 2**63 - 1]], "0.000000", str(2**63 - 1))
    with pytest.raises(ValueError, match="-1 is out of range: it must be from 0 to 5"):
        typed.check_range([[0, -1.0]], "0.000000", "5")


@pytest.mark.parametrize(
    ("value", "name", "unit", "is_time"),
    [
        (1.7e9, "activated", "s", True),
        (1_700_000_000, "lastUTC", "", True),
        (1.42e9, "timeBase", "Hz", False),
        (1.42e9, "frequency", "", False),
        (30, "timeout", "s", False),
    ],
)
def test_only_unix_seconds_are_taken_for_a_time(value, name, unit, is_time):
    assert words.is_time(value, name, unit, "") == is_time
