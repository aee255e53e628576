from types import SimpleNamespace

import pytest
from tango import AttrDataFormat, CmdArgType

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
