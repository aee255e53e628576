"""From a datainfo to points, and values in both directions."""

import base64
import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.model import DataType
from ska_elements.protocols.secop import datainfo, structure, views
from tests.protocols.secop.peers import DOUBLE, STRING, command, parameter, report

ENUM = {"type": "enum", "members": {"0.1W": 5, "-1": -1, "off": 0}}
SCALED = {"type": "scaled", "scale": 0.1, "min": 3, "max": 2500}
BLOB = {"type": "blob", "maxbytes": 4}
INT = {"type": "int", "min": -5, "max": 2**60}
ROW = {"type": "struct", "members": {"t": DOUBLE, "mode": ENUM}}


def array(members, **limits):
    return {"type": "array", "members": members, **limits}


def matrix(element, *most):
    return {"type": "matrix", "elementtype": element, "maxlen": list(most)}


def packed(lengths, layout, *values):
    return {"len": lengths, "blob": base64.b64encode(struct.pack(layout, *values)).decode()}


def views_of(info):
    node = structure.parse(report(m={"p": parameter(info, readonly=False)}))
    assert not node.dropped
    return {name.removeprefix("m:"): view for name, (_, view) in node.views.items()}


def plain(value):
    return value.tolist() if isinstance(value, np.ndarray) else value


CASES = [
    (DOUBLE, "float64", (), 1.5, 1.5),
    (SCALED, "float64", (), 3, 0.3),
    (INT, "int64", (), 2**53 + 1, 2**53 + 1),
    ({"type": "int", "min": 0, "max": 2**64 - 1}, "uint64", (), 2**64 - 1, 2**64 - 1),
    ({"type": "int", "min": -(2**63), "max": 2**63 - 1}, "int64", (), 2**63 - 1, 2**63 - 1),
    ({"type": "bool"}, "bool", (), False, False),
    (ENUM, "enum", (), -1, 0),
    (ENUM, "enum", (), 5, 2),
    (STRING, "string", (), "é", "é"),
    (BLOB, "uint8", (4,), "AAH/", [0, 1, 255]),
    (array(SCALED, maxlen=3), "float64", (3,), [3, 7], [0.3, 0.7]),
    (array(STRING, maxlen=3), "string", (3,), ["a", ""], ["a", ""]),
    (array(ENUM, maxlen=3), "enum", (3,), [5, -1], [2, 0]),
    (array(INT, maxlen=3), "int64", (3,), [], []),
    (array(array(INT, maxlen=2), maxlen=3), "int64", (3, 2), [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
    (array(array(array(INT))), "string", (), [[[1]]], "[[[1]]]"),
    (matrix(">i2", 4), "int16", (4,), packed([2], ">2h", -2, 300), [-2, 300]),
    (matrix("<i1", 4, 2), "int16", (2, 4), packed([3, 1], "3b", 1, -2, 3), [[1, -2, 3]]),
    (matrix("<f2", 2, 3), "float32", (3, 2), packed([2, 2], "<4e", 1, 2, 3, 4), [[1, 2], [3, 4]]),
]


@pytest.mark.parametrize(("info", "dtype", "shape", "wire", "value"), CASES)
def test_each_type_in_both_directions(info, dtype, shape, wire, value):
    view = views_of(info)["p"]
    assert (view.point.dtype, view.point.shape) == (DataType(dtype), shape)
    assert plain(view.decode(wire)) == value
    for given_value in (value, view.decode(wire)):
        assert json.loads(json.dumps(view.kind.encode(given_value))) == wire


@pytest.mark.parametrize(
    ("info", "wire"),
    [
        (DOUBLE, 10**400),
        (SCALED, 1.5),
        (INT, 2**63),
        (INT, True),
        ({"type": "bool"}, "false"),
        (ENUM, 1),
        (ENUM, "on"),
        (STRING, 1),
        (BLOB, "AAAAAAAA"),
        (BLOB, "A!"),
        (array(INT, maxlen=1), [1, 2]),
        (array(STRING), "ab"),
        (ROW, {"t": 1}),
        (matrix("<u2", 2), packed([2], "B", 1)),
        (matrix("<u1", 2), packed([3], "3B", 1, 2, 3)),
        (matrix("<u1", 2, 2), packed([-1, -1], "B", 1)),
    ],
)
def test_a_value_of_another_type_is_refused(info, wire):
    with pytest.raises(ValueError, match=r"not|more than|missing"):
        views_of(info)["p"].decode(wire)


@pytest.mark.parametrize(("element", "value"), [("<i1", 128), ("<f2", 1e6)])
def test_a_matrix_element_is_not_wrapped_on_writing(element, value):
    with pytest.raises(ValueError, match="does not fit"):
        views_of(matrix(element, 2))["p"].kind.encode([value])


@given(st.integers(-(2**40), 2**40), st.sampled_from([0.1, 0.003, 1e-9, 2.5, 1000, 1 / 3]))
def test_a_scaled_value_is_written_back_as_it_came(wire, scale):
    kind = datainfo.parse(SCALED | {"scale": scale})
    assert kind.encode(kind.decode(wire)) == wire


def test_limits_format_and_unit():
    point = views_of(SCALED | {"unit": "Ω"})["p"].point
    assert (point.minimum, point.maximum, point.format, point.unit) == (0.3, 250, "%.1f", "Ω")
    module = {
        "value": parameter(DOUBLE | {"unit": "K", "min": 0, "fmtstr": "%n%s"}),
        "ramp": parameter(DOUBLE | {"unit": "$/min"}),
    }
    value, ramp = structure.parse(report(m=module)).description().points[-2:]
    assert (value.minimum, value.format, ramp.unit) == (None, "", "K/min")


def test_members_are_points_at_every_depth():
    found = views_of({"type": "tuple", "members": [ROW, array(ROW)]})
    wire = [{"t": 1, "mode": "off", "new": 0}, [{"t": 2, "mode": 5}, {"t": 3, "mode": -1}], "new"]
    assert json.loads(found.pop("p").decode(wire)) == wire
    assert {name: (plain(v.decode(wire)), v.point.writable) for name, v in found.items()} == {
        "p.0": ('{"t":1,"mode":"off","new":0}', True),
        "p.0.t": (1, True),
        "p.0.mode": (1, True),
        "p.1": ('[{"t":2,"mode":5},{"t":3,"mode":-1}]', True),
        "p.1.t": ([2, 3], False),
        "p.1.mode": ([2, 0], False),
    }
    assert found["p.0.t"].merge(9, wire) == [{"t": 9, "mode": "off"}, wire[1]]


def test_optional_members_are_left_to_the_node():
    assert views_of(ROW | {"optional": ["mode"]})["p.t"].merge(9, None) == {"t": 9}


def test_rows_that_may_differ_in_length_are_also_json():
    found = views_of(array(array(INT, maxlen=2)))
    assert found["p.json"].decode([[1], [2, 3]]) == "[[1],[2,3]]"
    with pytest.raises(ValueError, match="no image"):
        found["p"].decode([[1], [2, 3]])
    assert list(views_of(array(array(INT, minlen=2, maxlen=2)))) == ["p"]


def test_a_commands_enum_is_a_label_in_any_case_or_a_number():
    kind = views.argument_kind(datainfo.parse(ENUM))
    assert [kind.encode(text) for text in ("0.1W", " OFF", "5", "-1")] == [5, 0, 5, -1]
    with pytest.raises(ValueError, match=r"not one of -1, off, 0\.1W"):
        kind.encode("on")


def nested(depth):
    return array(nested(depth - 1)) if depth else DOUBLE


@pytest.mark.parametrize(
    "info",
    [
        None,
        {"type": "future"},
        {"type": "enum", "members": {}},
        {"type": "enum", "members": {"a": "b"}},
        SCALED | {"scale": 0},
        {"type": "struct", "members": {"x" * 256: DOUBLE}},
        array({"type": "future"}),
        matrix("<f1", 2),
        matrix("<f4", 2) | {"compression": "zip"},
        command({"type": "future"})["datainfo"],
        nested(datainfo.MAX_DEPTH),
    ],
)
def test_a_type_that_is_not_understood_costs_one_accessible(info):
    node = structure.parse(report(m={"odd": parameter(info), "value": parameter(DOUBLE)}))
    assert (list(node.dropped), list(node.parameters)) == (["m:odd"], ["m:value"])


def test_a_name_that_would_break_a_request_is_left_out():
    node = structure.parse(report(**{"a b": {}, "m": {"x\ndo m:stop": command(), "go": command()}}))
    assert (len(node.dropped), list(node.commands)) == (2, ["m:go"])


def test_a_name_may_have_255_characters():
    node = structure.parse(report(m={"a" * 255: command(), "b" * 256: command()}))
    assert (len(node.dropped), list(node.commands)) == (1, ["m:" + "a" * 255])


def test_long_texts_are_cut_before_every_member_repeats_them():
    value = parameter(DOUBLE | {"unit": "K" * 10**6}, description="x" * 10**6)
    point = structure.parse(report(m={"value": value})).description().points[-1]
    assert (len(point.unit), len(point.description)) == (255, 4000)


def test_too_large_a_node_is_refused(monkeypatch):
    monkeypatch.setattr(structure, "MAX_POINTS", 2)
    with pytest.raises(ValueError, match="more than 2 attributes"):
        views_of(ROW)
