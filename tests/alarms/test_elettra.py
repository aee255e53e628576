"""The answers that scripts for Elettra's handler read. The forms are those of its source."""

import json

from ska_elements.alarms import elettra, operations
from ska_elements.alarms.lifecycle import Actor
from tests.alarms.rig import Rig

A = "tag=A;formula=d/f/a/x > 1;priority=fault;shlvd_time=5;group=rx|vac;message=Too\thot"
B = "tag=B;formula=d/f/b/x > 1 or d/f/c/x > 1;shlvd_time=-1"


def quiet():
    rig = Rig(A, B, patience=1000)
    for name in "abc":
        rig.set(name, 0)
    return rig


def info(rig, tag, *keys):
    items = elettra.info(rig.engine.find(tag), keys, 0, rig.clock.now())
    return dict(item.split("=", 1) for item in items)


def records(rig, attribute):
    return [line.split("\t")[2:] for line in rig.read(attribute)]


def states(rig):
    return [line.split(";")[1] for line in rig.read("alarmSummary") if line[4:6] in ("A;", "B;")]


def test_get_alarm_info_has_elettras_keys_order_and_units():
    rig = quiet()
    rig.set("a", 2)
    assert list(info(rig, "A").items()) == [
        *(("tag", "A"), ("state", "UNACK"), ("message", '"Too\thot"'), ("url", "")),
        *(("formula", "d/f/a/x > 1"), ("values", '{"d/f/a/x":2}'), ("quality", "ATTR_ALARM")),
        *(("enabled", "1"), ("shelved", "0"), ("ack", "0"), ("audible", "1"), ("counter", "1")),
        *(("freq_counter", "0"), ("on_delay", "0"), ("off_delay", "0"), ("priority", "fault")),
        *(("shlvd_time", "5"), ("shlvd_end", "0"), ("group", "rx|vac")),
        *(("on_command", ""), ("off_command", "")),
    ]
    assert info(rig, "B", "ack", "shlvd_end") == {"ack": "1", "shlvd_end": "-1"}
    rig.do("shelve", "A")
    rig.wait(61)
    assert info(rig, "A", "shelved", "shlvd_end") == {"shelved": "1", "shlvd_end": "4"}


def test_a_failed_input_is_error_unless_another_proves_the_alarm():
    rig = quiet()
    assert (states(rig), records(rig, "alarm")) == (["state=NORM"] * 2, [])
    rig.fail("c")
    assert states(rig) == ["state=NORM", "state=ERROR"]
    found = info(rig, "B")
    assert (found["state"], found["quality"]) == ("ERROR", "ATTR_INVALID")
    assert json.loads(found["values"])["Desc"] == "d/f/c/x: it is not running"
    rig.set("a", 2)
    assert records(rig, "alarm") == [
        ["A", "ALARM", "NACK", "fault", "0", "rx|vac", "Too hot", "NEW"],
        ["B", "ERROR", "ACK", "medium", "-1", "none", "d/f/c/x: it is not running", " "],
    ]
    rig.set("b", 2)
    assert states(rig) == ["state=UNACK"] * 2


def test_the_minutes_of_a_silence_and_a_shelf_count_down_by_themselves():
    rig = quiet()
    rig.set("a", 2)
    rig.do("silence", "A")
    assert records(rig, "alarm") == [["A", "ALARM", "NACK", "fault", "5", "rx|vac", "Too hot", " "]]
    rig.wait(131)
    assert rig.published["alarm"][0].split("\t")[6] == "3"
    rig.do("shelve", "A")
    rig.do("disable", "B")
    rig.wait(71)
    assert records(rig, "alarmDisabled") == [
        ["A", "SHLVD", "ACK", "fault", "4", "rx|vac", "Too hot", ""],
        ["B", "OOSRV", "ACK", "medium", "-1", "none", "", ""],
    ]
    assert not rig.read("alarm")


def test_stop_audible_lasts_over_a_restart_and_until_the_next_occurrence():
    rig = quiet()
    rig.set("a", 2)
    for _ in range(2):
        operations.stop_audible(rig.engine, Actor(host="desk"))
    assert (rig.read("alarmAudible"), rig.state()) == (False, "ALARM")
    assert rig.events().count("stop audible") == 1
    rig.restart()
    rig.set("a", 2)
    assert not rig.read("alarmAudible")
    rig.set("a", 0)
    rig.set("a", 2)
    assert rig.read("alarmAudible")


def test_reset_statistics_restarts_the_frequencies_and_leaves_the_figures():
    rig = quiet()
    for value in (2, 0, 2, 0):
        rig.set("a", value)
    rig.wait(60)
    rig.handler.reset_statistics()
    rig.wait(30)
    rig.set("a", 2)
    for _ in range(2):
        assert (sum(rig.read("alarmFrequency")), rig.read("StatisticsResetTime")) == (1, 30)
        assert rig.read("worstAlarms") == ["A: 3"]
        rig.restart(patience=1e6)
    for name in "abc":
        rig.set(name, 0)
    rig.clock.jump(86400 - 15)
    assert sum(rig.read("alarmFrequency")) == 1
    rig.clock.jump(30)
    assert not any(rig.read("alarmFrequency"))
