import numpy as np
import pytest
import tango
from tango import DevState

from tests.runtime.rigs import (
    INVALID,
    VALID,
    WARNING,
    configure,
    define,
    listening,
    put,
    start_rigs,
)


def labels(proxy):
    return {info.label: info.name for info in proxy.attribute_list_query_ex()}


def test_every_type_and_shape_reaches_reads_and_events(site):
    _, rig = start_rigs(site)
    cases = [
        ({"dtype": "bool"}, True),
        ({"dtype": "uint8"}, 255),
        ({"dtype": "uint64"}, 2**64 - 1),
        ({"dtype": "float32"}, 0.5),
        ({"dtype": "string"}, "text"),
        ({"dtype": "enum", "labels": ["a", "b"]}, 1),
        ({"dtype": "int16", "shape": [4]}, [1, 2, 3]),
        ({"dtype": "bool", "shape": [4]}, [True, False]),
        ({"dtype": "float64", "shape": [4]}, []),
        ({"dtype": "string", "shape": [4]}, ["a", "b"]),
        ({"dtype": "string", "shape": [4]}, []),
        ({"dtype": "string", "shape": [2, 2]}, [["a", "b"]]),
        ({"dtype": "enum", "labels": ["a", "b"], "shape": [4]}, [1, 0]),
        ({"dtype": "int64", "shape": [2, 3]}, [[1, 2, 3], [4, 5, 6]]),
        ({"dtype": "int64", "shape": [2, 3]}, []),
    ]
    define(rig, *({"name": f"p{n}", "writable": True, **c[0]} for n, c in enumerate(cases)))
    for number, (_, value) in enumerate(cases):
        name = f"p{number}"
        assert rig.read_attribute(name).quality == INVALID
        events = listening(site, rig, name)
        put(rig, name, value)
        for reading in (events.wait_quality(VALID), rig.read_attribute(name)):
            assert np.ravel(reading.value).tolist() == np.ravel(value).tolist(), name
            if np.size(value):
                assert np.ravel(reading.w_value).tolist() == np.ravel(value).tolist(), name
        put(rig, name, None, "INVALID")
        assert events.wait_quality(INVALID).value is None


def test_a_value_that_does_not_fit_turns_invalid(site):
    process, rig = start_rigs(site)
    cases = [
        ({"dtype": "int16"}, 1, 2**15),
        ({"dtype": "int64"}, 1, 1.5),
        ({"dtype": "float64"}, 1, "one"),
        ({"dtype": "enum", "labels": ["a", "b"]}, 1, 2),
        ({"dtype": "float64", "shape": [2]}, [1], [1, 2, 3]),
        ({"dtype": "int16", "shape": [2]}, [1], [1.5]),
        ({"dtype": "float32"}, 1, 1e300),
        ({"dtype": "float32", "shape": [2]}, [1], [1e300]),
        ({"dtype": "string"}, "a", None),
    ]
    define(rig, *({"name": f"p{n}", **case[0]} for n, case in enumerate(cases)))
    for number, (_, good, bad) in enumerate(cases):
        put(rig, f"p{number}", good)
        assert rig.read_attribute(f"p{number}").quality == VALID
        put(rig, f"p{number}", bad)
        assert rig.read_attribute(f"p{number}").quality == INVALID
        assert f"p{number}: the value does not fit" in process.output


def test_names_that_collide_are_told_apart_in_any_order(site):
    _, first, second = start_rigs(site, 2)
    sources = ["x", "X", "a-b", "a.b", "status", "healthState", "rx.lna-temp"]
    define(first, *sources)
    for count in range(1, len(sources) + 1):
        define(second, *sources[-count:])
    assert labels(first) == labels(second)
    names = labels(first)
    assert (names["rx.lna-temp"], names["status"]) == ("rx_lna_temp", "status_")
    for number, source in enumerate(sources):
        put(first, source, number)
    assert [first.read_attribute(names[source]).value for source in sources] == list(range(7))


def test_text_outside_latin_1_arrives_whole(site):
    _, rig = start_rigs(site)
    odd = ["10 kΩ", "a,b", "", "a,b", "_x_", "mro"]
    define(rig, {"name": "r", "dtype": "enum", "labels": odd, "unit": "MΩ", "description": "Δ μV"})
    info = rig.get_attribute_config("r")
    assert (info.unit, info.description) == ("MOhm", "Delta µV")
    assert list(info.enum_labels) == ["10_kOhm", "a;b", "(empty)", "a;b(3)", "(_x_)", "(mro)"]
    put(rig, "r", 1)
    assert rig.r.name == "a;b"
    events = listening(site, rig, "note")
    put(rig, "note", "é Ω\0b")
    assert rig.note == events.wait_value("é \\u03a9\\x00b").value
    assert rig.Decode('"\\u03a9\\u0000b"') == "\\u03a9\\x00b"


def test_siblings_keep_their_own_definitions(site):
    process, first, second = start_rigs(site, 2)
    one = [
        {"name": "mode", "dtype": "enum", "labels": ["a", "b"], "description": "One."},
        {"name": "t-1", "unit": "K", "writable": True, "minimum": 0, "maximum": 5},
        {"name": "Same"},
        {"name": "only-first"},
    ]
    two = [
        {"name": "mode", "dtype": "enum", "labels": ["c", "d", "e"], "description": "Two."},
        {"name": "t.1", "writable": True},
        {"name": "same"},
    ]

    def check():
        define(first, *one)
        define(second, *two)
        for proxy, points in ((first, one), (second, two)):
            assert proxy.state() == DevState.ON
            mode, t = proxy.get_attribute_config(["mode", "t_1"])
            assert list(proxy.get_attribute_config("mode").enum_labels) == points[0]["labels"]
            assert mode.description == points[0]["description"]
            assert (t.label, t.unit) == (points[1]["name"], points[1].get("unit", ""))
            put(proxy, "mode", len(points[0]["labels"]) - 1)
            assert proxy.read_attribute("mode").value == len(points[0]["labels"]) - 1
            put(proxy, points[2]["name"], 3)
            assert proxy.read_attribute("same").value == 3
        assert "only_first" not in second.get_attribute_list()
        second.write_attribute("t_1", 9)
        with pytest.raises(tango.DevFailed, match="maximum"):
            first.write_attribute("t_1", 9)

    check()
    admin = tango.DeviceProxy(first.adm_name())
    for restarted in (second, first, second):
        admin.DevRestart(restarted.dev_name())
        assert restarted.read_attribute("mode").quality == INVALID
        assert "only_first" not in second.get_attribute_list()
        check()
        restarted.Init()
        check()
    assert process.stop() == 0


@pytest.mark.parametrize("other", [{"dtype": "string", "shape": [2]}, {"shape": [9]}])
def test_a_sibling_that_cannot_be_served_goes_to_fault(site, other):
    _, first, second = start_rigs(site, 2)
    define(first, {"name": "x", "shape": [2]})
    define(second, {"name": "x", **other}, "y")
    assert (first.state(), second.state()) == (DevState.ON, DevState.FAULT)
    assert "test/one/1" in second.status()
    assert "another server" in second.status()
    assert {"x", "y"} & set(second.get_attribute_list()) == {"y"}
    define(first)
    define(second, {"name": "x", **other})
    assert second.state() == DevState.ON


def test_limits_and_subscribers_survive_an_absence(site):
    _, rig = start_rigs(site)
    define(rig, "t")
    configure(rig, "t", max_warning=5, abs_change=2)
    events = listening(site, rig, "t")
    put(rig, "t", 1)
    events.wait_value(1)
    define(rig)
    events.wait_quality(INVALID)
    assert "t" not in rig.get_attribute_list()
    define(rig, "t")
    put(rig, "t", 6)
    assert events.wait_value(6).quality == WARNING
    assert rig.get_attribute_config("t").events.ch_event.abs_change == "2"


def test_init_meets_its_own_attributes_and_shows_them_invalid(site):
    _, rig = start_rigs(site)
    define(rig, "kept", "retyped", "dropped")
    events = listening(site, rig, "kept")
    put(rig, "kept", 1)
    events.wait_value(1)
    rig.Init()
    events.wait_quality(INVALID)
    define(rig, "kept", {"name": "retyped", "dtype": "string"})
    put(rig, "kept", 2)
    put(rig, "retyped", "text")
    events.wait_value(2)
    assert rig.retyped == "text"
    assert "dropped" not in rig.get_attribute_list()


def test_an_attribute_with_limits_can_come_back_as_text(site):
    process, rig = start_rigs(site)
    define(rig, "t")
    configure(rig, "t", max_warning=5.5, abs_change=2)
    for dtype, value in (("int64", 6), ("float64", 6), ("string", "text")):
        define(rig, {"name": "t", "dtype": dtype})
        put(rig, "t", value)
        reading = rig.read_attribute("t")
        assert (reading.value, reading.quality) == (value, VALID if value == "text" else WARNING)
    assert "'max_warning': '5.5'" in process.output
