"""The client against servers that are minimal, odd or broken."""

import asyncio
import logging
import time

import pytest

from ska_elements.model import DataType, ElementError, HealthState, Quality, State
from ska_elements.protocols.katcp import link
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.sensors import define
from ska_elements.protocols.snapshot import Snapshot
from tests.harness import free_port
from tests.peers.scripted_katcp import V5, Scripted

V51 = "#version-connect katcp-protocol 5.1-MIBT"
TWO = {"a": ("float", "1"), "b": ("integer", "2")}
NO_SAMPLING = "!sensor-sampling invalid unknown"


@pytest.mark.parametrize("flags", ["", "-M", "-I", "-B", "-T", "-MIBTZ"])
async def test_options_are_used_only_where_flagged(connect, flags):
    peer = Scripted(f"#version-connect lib 1\n#version-connect katcp-protocol 5.1{flags}", TWO)
    await connect(peer)
    sent = "\n".join(peer.requests)
    assert ("[" in sent, "a,b" in sent, "hint" in sent) == tuple(flag in flags for flag in "IBT")


@pytest.mark.parametrize(
    ("greeting", "forced", "ticks"),
    [
        ("#version x-1.0\n#build-state y", None, 1000),
        ("#version-connect katcp-protocol 4.9-M", None, 1000),
        (f"#version x-1.0\n{V5}\n#build-state y", None, 1),
        ("", None, 1000),
        ("", None, 1),
        ("#version x-1.0", 5, 1),
        (V5, 4, 1000),
        ("#version-connect katcp-protocol banana", None, 1),
    ],
)
async def test_the_unit_of_time_is_found_or_forced(connect, greeting, forced, ticks):
    peer = Scripted(greeting, {"t": ("timestamp", 1600000000 * ticks)})
    peer.stamp = 1700000000 * ticks
    view = await connect(peer, version=forced, sampling=["* period 2"])
    assert view.readings["t"][:2] == (1600000000, 1700000000)
    assert f"?sensor-sampling t period {2 * ticks}" in peer.requests


async def test_a_new_greeting_sets_the_sampling_again(connect, eventually):
    view = await connect(peer := Scripted())
    peer.sensors["temp"] = ("float", "2")
    peer.send(V5)
    await view.reaches("temp", 2)
    assert peer.requests.count("?sensor-sampling temp auto") == 2


async def test_one_refusal_in_bulk_leaves_the_others_sampled(connect):
    peer = Scripted(V51, TWO, sensor_sampling=NO_SAMPLING)
    peer.answers["?sensor-sampling a auto"] = "!sensor-sampling ok"
    view = await connect(peer)
    peer.sensors = {"a": ("float", "10"), "b": ("integer", "20")}
    await view.reaches("b", 20)
    assert view.value("a") == 1
    assert "Polling 1 of the sensors, such as b" in str(view.messages)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ("!sensor-value fail bus\\_error", "fail: bus error"),
        ("!sensor-value ok 0", "no value was sent"),
        ("#sensor-value 1 1 a nominal \\q\n!sensor-value ok 1", "Invalid"),
        ("#sensor-value 1 2 a nominal 1\n!sensor-value ok 1", "no value was sent"),
    ],
)
async def test_a_failed_poll_turns_the_sensor_invalid_until_one_works(connect, answer, reason):
    view = await connect(peer := Scripted("", TWO, sensor_sampling=NO_SAMPLING))
    peer.answers["sensor-value"] = answer
    await view.reaches("a", None)
    assert reason in view.readings["a"].reason
    del peer.answers["sensor-value"]
    await view.reaches("a", 1)


async def test_an_unanswered_poll_turns_every_polled_sensor_invalid(connect):
    peer = Scripted(V51, TWO, sensor_sampling=NO_SAMPLING)
    view = await connect(peer, request_timeout=1)
    peer.answers["sensor-value"] = None
    await view.until(lambda: view.value("a") is view.value("b") is None)
    assert "not answered" in view.readings["b"].reason


async def test_a_server_that_reads_sensors_only_by_name_is_polled_so(connect, eventually):
    peer = Scripted("", TWO, sensor_sampling=NO_SAMPLING)
    peer.answers["?sensor-value"] = "!sensor-value invalid name\\_needed"
    view = await connect(peer)
    await eventually(lambda: peer.requests.count("?sensor-value b") > 3)
    assert [(name, reading.value) for name, reading in view.history] == [("a", 1), ("b", 2)]


@pytest.mark.parametrize(
    ("kind", "good", "update", "counted"),
    [
        ("float", "1", "nominal abc", 1),
        ("float", "1", "nominal 1_0", 1),
        ("float", "1", "splendid 1", 1),
        ("float", "1", "failure \\@", 0),
        ("integer", "1", "nominal 0x10", 1),
        ("integer", "1", "nominal 1.5", 1),
        ("integer", "9223372036854775807", "warn 9223372036854775808", 1),
        ("boolean", "0", "nominal true", 1),
        ("discrete on off", "on", "error ajar", 1),
        ("discrete on off", "on", "inactive ajar", 0),
    ],
)
async def test_a_value_that_cannot_be_decoded_is_invalid(connect, kind, good, update, counted):
    view = await connect(peer := Scripted(sensors={"s": (kind, good)}))
    assert view.readings["s"].quality is Quality.VALID
    peer.send(f"#sensor-status 1700000009 1 s {update}")
    await view.reaches("s", None)
    assert (view.readings["s"].time, len(view.bad_inputs)) == (1700000009, counted)


@pytest.mark.parametrize("line", ["1 temp nominal \\q", "1 temp nominal", "2 temp error 9"])
async def test_a_damaged_update_invalidates_its_sensor_which_is_then_fetched(connect, line):
    view = await connect(peer := Scripted())
    peer.sensors["temp"] = ("float", "9")
    peer.send(f"#sensor-status 1700000009 {line}")
    await view.reaches("temp", 9)
    assert [reading.value for name, reading in view.history if name == "temp"] == [1.5, None, 9]


@pytest.mark.parametrize(("stamp", "bad"), [("0", 0), ("x", 1), ("nan", 1), ("-5", 1), ("1e99", 1)])
async def test_a_useless_timestamp_gives_the_time_of_arrival(connect, stamp, bad):
    view, before = await connect(peer := Scripted()), time.time()
    peer.send(f"#sensor-status {stamp} 1 temp nominal 3")
    await view.reaches("temp", 3)
    assert before <= view.readings["temp"].time <= time.time()
    assert len(view.bad_inputs) == bad


async def test_bad_lines_are_counted_and_never_answered(connect):
    view = await connect(peer := Scripted(sensors=TWO))
    bad = ["junk \x1b[2J", "#a_b", "!stray ok", "?what", "#log x", "#sensor-status 1 1 c nominal 1"]
    peer.requests.clear()
    peer.send("\r\n".join([*bad, " \t", "#mode idle", "#sensor-status 5 2 a warn 7\tb error 8 "]))
    await view.sync()
    assert (view.value("a"), view.value("b"), len(view.bad_inputs)) == (7, 8, len(bad))
    assert "\x1b" not in "".join(view.bad_inputs)
    assert set(peer.requests) == {"?watchdog"}


async def test_odd_definitions_cost_no_other_sensor(connect):
    lines = ["a \xb0C none integer -1 1 -2 2", "a again \\@ float", "short", "b x \\q float"]
    lines += ["c \\@ \\@ gaussian", "d \\@ \\@ discrete", "e \\@ \\@ discrete x y x"]
    listing = "".join(f"#sensor-list {line}\n" for line in lines) + "!sensor-list ok"
    values = {name: ("", value) for name, value in zip("acde", "1jky", strict=True)}
    view = await connect(Scripted("", values, sensor_list=listing, help="!help fail"))
    assert {name: view.value(name) for name in view.points} == {
        "a": 1,
        "c": "j",
        "d": "k",
        "e": "y",
    }
    assert view.points["a"].description == "°C (nominal range -1 to 1, warning range -2 to 2)"
    point = view.points["a"]
    assert {point.min_alarm, point.min_warning, point.max_warning, point.max_alarm} == {None}
    assert (view.points["a"].unit, view.points["d"].dtype) == ("", DataType.STRING)
    assert len(view.bad_inputs) == 3


async def test_requests_come_and_go_without_the_sensors_being_read_again(connect):
    view = await connect(peer := Scripted(help="#help old\n#help Request x\n!help ok"))
    assert [operation.name for operation in view.description.operations] == ["old"]
    peer.answers["help"] = "#help new Does\\_more.\n!help ok"
    peer.send("\n".join(["#interface-changed request new added"] * 500))
    await view.until(lambda: view.description.operations[0].name == "new")
    assert (peer.requests.count("?sensor-list"), view.value("temp")) == (1, 1.5)


async def test_a_bare_failure_takes_its_reason_from_the_log(connect):
    peer = Scripted(
        go="#log ERROR 1 fpga not\\_programmed\n!go fail", raw="!raw \\0\\n 42", mute="!mute"
    )
    view = await connect(peer)
    for name, text in [
        ("go", "fail: fpga: not programmed"),
        ("raw", r"\\x00\\n': 42"),
        ("mute", "without a return code"),
    ]:
        with pytest.raises(ElementError, match=text):
            await view.call(name, [])
    assert (logging.ERROR, "fpga: not programmed") in view.messages


async def test_a_request_named_version_is_not_taken_for_a_greeting(connect):
    view = await connect(Scripted("#version one", version="#version two\n!version ok"))
    assert (await view.request("version"))["informs"] == [["two"]]
    assert view.value("version:katcp-device") == "one"


async def test_without_identifiers_the_late_informs_and_reply_are_soaked_up(connect, eventually):
    view = await connect(peer := Scripted(go=None))
    first = asyncio.create_task(view.request("go", "1"))
    await eventually(lambda: "?go 1" in peer.requests)
    first.cancel()
    second = asyncio.create_task(view.request("go", "2"))
    await view.sync()
    assert "?go 2" not in peer.requests
    peer.answers["go"] = "#go new\n!go ok new"
    peer.send("#go old\n!go ok old")
    assert await second == {"reply": ["new"], "informs": [["new"]]}


async def test_a_reply_that_never_comes_ends_in_a_new_connection(connect):
    hints = "#request-timeout-hint go 0.001\n!request-timeout-hint ok 1"
    greeting = "#version-connect katcp-protocol 5.1-T"
    view = await connect(Scripted(greeting, go=None, request_timeout_hint=hints))
    reasons = []
    while reasons.count("OutcomeUnknown") < 2:
        with pytest.raises(ElementError) as caught:
            await view.call("go", [])
        reasons.append(caught.value.reason)
    assert reasons[0] == "OutcomeUnknown" and set(reasons[1:-1]) <= {"Busy"}
    assert "never answered ?go" in await view.loss()


async def test_endless_informs_and_endless_requests_are_bounded(connect, monkeypatch):
    view = await connect(Scripted(V51, dump="#dump x\n" * 100 + "!dump ok", go=None))
    monkeypatch.setattr(link, "MOST_INFORM_BYTES", 1000)
    monkeypatch.setattr(link, "MOST_PENDING", 3)
    with pytest.raises(ElementError, match="informs past the limit"):
        await view.request("dump")
    calls = [asyncio.create_task(view.call("go", [])) for _ in range(4)]
    with pytest.raises(ElementError, match="too many requests"):
        await calls[-1]
    for call in calls:
        call.cancel()


async def test_a_lost_link_fails_the_waiting_request_with_the_reason(connect):
    view = await connect(Scripted(go="#disconnect New\\_client"))
    with pytest.raises(ElementError, match="disconnected: New client; outcome unknown"):
        await view.call("go", [])
    assert "New client" in await view.loss()
    with pytest.raises(ElementError, match="not connected"):
        await view.call("go", [])


@pytest.mark.parametrize("answer", [None, "line noise"])
async def test_the_watchdog_keeps_a_quiet_peer_and_finds_a_silent_one(connect, eventually, answer):
    view = await connect(peer := Scripted(), silence_timeout=0.4)
    await eventually(lambda: peer.requests.count("?watchdog") > 5)
    peer.answers["watchdog"] = answer
    assert "silent for 0.4 s" in await view.loss()


@pytest.mark.parametrize("answered", [True, False])
async def test_silence_during_a_request_invalidates_but_spares_the_request(connect, answered):
    view = await connect(peer := Scripted(go=None), silence_timeout=0.4, request_timeout=60)
    call = asyncio.create_task(view.call("go", []))
    peer.answers["watchdog"] = None
    await view.reaches("temp", None)
    assert (view.state, view.health.state) == (State.UNKNOWN, HealthState.UNKNOWN)
    if answered:
        del peer.answers["watchdog"]
        peer.send("!go ok done\n!watchdog ok")
        assert await call == ["done"]
        await view.reaches("temp", 1.5)
        await view.until(lambda: (view.state, view.health.state) == (State.ON, HealthState.OK))
    else:
        call.cancel()
        assert "silent" in await view.loss()


async def test_thousands_of_faults_give_a_short_explanation(connect):
    peer = Scripted(V51, {f"fmeca.FD{number}": ("boolean", 1) for number in range(3000)})
    view = await connect(peer)
    assert view.health.reasons[19:] == ("fmeca.FD19: About", "2980 more sensors say DEGRADED")


async def test_a_refused_sensor_list_ends_the_link_with_the_reason(connect):
    view = await connect(Scripted(sensor_list="!sensor-list fail booting"), wait=False)
    assert "?sensor-list was answered fail: booting" in await view.loss()
    assert not view.is_connected


async def test_health_is_known_by_the_time_the_link_is_up(connect):
    view = await connect(Scripted(sensors={"device-status": ("string", "FAIL")}))
    assert view.health.state is HealthState.FAILED


async def test_nobody_listening_is_an_os_error():
    with pytest.raises(ConnectionRefusedError):
        await KatcpClient(Options("127.0.0.1", free_port())).run(Snapshot())


def test_a_timestamp_is_displayed_to_the_millisecond():
    assert define([b"t", b"", b"", b"timestamp"], 1).point.format % 1.7e9 == "1700000000.000"


async def test_the_version_list_is_read_and_another_client_is_logged(connect):
    peer = Scripted(version_list="#version-list fpga 1.2 built-today\n!version-list ok 1")
    view = await connect(peer)
    assert (view.value("version:fpga"), view.value("build-state:fpga")) == ("1.2", "built-today")
    peer.send("#client-connected 10.0.0.9:4000")
    await view.sync()
    assert (logging.INFO, "Another client has connected: 10.0.0.9:4000") in view.messages


async def test_each_log_level_has_its_own_but_trace_is_debug(connect):
    view = await connect(peer := Scripted())
    levels = {
        "trace": logging.DEBUG,
        "debug": logging.DEBUG,
        "info": logging.INFO,
        "warn": logging.WARNING,
        "error": logging.ERROR,
        "fatal": logging.CRITICAL,
    }
    peer.send("\n".join(f"#log {name} 1700000000 drive {name}" for name in levels))
    await view.sync()
    heard = [(level, text) for level, text in view.messages if text.startswith("drive: ")]
    assert heard == [(level, f"drive: {name}") for name, level in levels.items()]


async def test_client_list_is_an_ordinary_request(connect):
    answer = "#client-list 127.0.0.1:4000\n!client-list ok 1"
    view = await connect(Scripted(help="#help client-list\n!help ok", client_list=answer))
    assert [operation.name for operation in view.description.operations] == ["client-list"]
    assert await view.request("client-list") == {"reply": ["1"], "informs": [["127.0.0.1:4000"]]}


async def test_an_address_is_not_checked(connect):
    view = await connect(Scripted(sensors={"peer": ("address", "::nowhere::")}))
    assert (view.value("peer"), len(view.bad_inputs)) == ("::nowhere::", 0)
