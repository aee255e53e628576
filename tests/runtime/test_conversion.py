from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from tango import AttrDataFormat, CmdArgType

from ska_elements.console import typed
from ska_elements.model import AdminMode, Argument, DataType, Operation
from ska_elements.parsing.arguments import form_of, parse_argument
from ska_elements.runtime.server.settings import setting
from ska_elements.runtime.subscribe.conversion import to_argument, to_value


@pytest.mark.parametrize(
    ("kind", "words", "expected"),
    [
        ("DevVoid", [], []),
        ("DevShort", [3.0], [3]),
        ("DevULong64", [2**64 - 1], [2**64 - 1]),
        ("DevDouble", ["1e-3"], [0.001]),
        ("DevBoolean", ["off"], [False]),
        ("DevString", [{"a": True}], ['{"a": true}']),
        ("DevString", ["TMP", 90], ["TMP 90"]),
        ("DevVarStringArray", ["set", [1, 2.5]], [["set", "1", "2.5"]]),
        ("DevVarShortArray", [[1, 2]], [[1, 2]]),
    ],
)
def test_arguments(kind, words, expected):
    assert to_argument("Go", getattr(CmdArgType, kind), words) == expected


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("DevShort", [3.5]),
        ("DevShort", [40000]),
        ("DevFloat", [1e300]),
        ("DevDouble", [True]),
        ("DevDouble", [1, 2]),
        ("DevString", ["a\0b"]),
        ("DevString", ["Ω"]),
        ("DevVarLongStringArray", [1]),
    ],
)
def test_nothing_is_rounded_or_cut(kind, words):
    with pytest.raises(ValueError, match=r"^Go: "):
        to_argument("Go", getattr(CmdArgType, kind), words)


def test_attribute_values():
    def info(kind, dimensions):
        form, labels = AttrDataFormat(dimensions), ["low", "HIGH"]
        return SimpleNamespace(name="a", data_type=int(kind), data_format=form, enum_labels=labels)

    assert to_value(info(CmdArgType.DevEnum, 0), ["high"]) == 1
    assert to_value(info(CmdArgType.DevEnum, 1), [[1, "low"]]) == [1, 0]
    assert to_value(info(CmdArgType.DevDouble, 2), [[[1, 2], [3, 4]]]) == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match='a: "mid" is not one of low, HIGH'):
        to_value(info(CmdArgType.DevEnum, 0), ["mid"])


@pytest.mark.parametrize(
    ("kind", "rank", "text", "value"),
    [
        ("DevEnum", 0, "online", 0),
        ("DevEnum", 0, "not-fitted", 1),
        ("DevEnum", 0, "1", 1),
        ("DevEnum", 0, "MV", 3),
        ("DevEnum", 1, "mV, online", [2, 0]),
        ("DevState", 0, "fault", 8),
        ("DevLong", 0, "1_000", 1000),
        ("DevDouble", 1, "[1, 2.5]", [1, 2.5]),
        ("DevVarLongStringArray", 0, '[[1], ["a"]]', [[1], ["a"]]),
    ],
)
def test_an_action_and_the_console_take_the_same(kind, rank, text, value):
    labels = ["ONLINE", "NOT_FITTED", "mV", "MV"] if kind == "DevEnum" else []
    info = SimpleNamespace(
        name="a", data_type=int(CmdArgType[kind]), data_format=rank, enum_labels=labels
    )
    assert to_value(info, text.split()) == value
    assert typed.read(text, *form_of(kind, rank), labels) == value


def test_labels_that_differ_only_in_case_are_not_guessed_at():
    with pytest.raises(ValueError, match="is not one of mV, MV"):
        typed.read("mv", "Enum", 0, ["mV", "MV"])


def test_an_operation_takes_it_too():
    move = Operation("Move", argument=Argument(DataType.INT16, array=True))
    assert parse_argument(move, ["[1,", "2]"]) == [1, 2]
    with pytest.raises(ValueError, match="Move: 40000 is not between"):
        parse_argument(move, ["40000"])


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (bool, "false", False),
        (bool, False, False),
        (np.bool_, "off", False),
        (int, "010", 10),
        (float, "1e3", 1000),
        (str, "false", "false"),
        (Path, "~", Path.home()),
        (timedelta, "1h30m", timedelta(minutes=90)),
        (AdminMode, "not_fitted", AdminMode.NOT_FITTED),
    ],
)
def test_a_setting_of_a_plain_type(kind, text, value):
    assert setting(kind, "", text).load([]) == value


def test_a_setting_refuses_what_its_type_would_misread():
    declared = setting(bool, "")
    declared.name = "Heat"
    with pytest.raises(ValueError, match='Heat "flase" is neither true nor false'):
        declared.load(["flase"])
    with pytest.raises(TypeError, match="use list_setting"):
        setting(list, "")
