"""The client against aiokatcp, a version 5.1 server."""

import asyncio
import logging

import pytest
from aiokatcp import DeviceStatus, Sensor

from ska_elements.model import DataType, ElementError, HealthState, Quality, Reading
from tests.peers.aiokatcp_server import Instrument

Status = Sensor.Status


@pytest.fixture
async def peer(stack):
    server = Instrument()
    await server.start()
    stack.push_async_callback(server.stop)
    server.port = server.sockets[0].getsockname()[1]
    return server


async def test_every_type_arrives_with_its_unit_description_and_time(peer, connect):
    view = await connect(peer.port)
    assert {
        name: (point.dtype, view.value(name)) for name, point in view.points.items()
    }.items() >= {
        "rx.lna-temp": (DataType.FLOAT64, 18.5),
        "count": (DataType.INT64, 7),
        "locked": (DataType.BOOL, True),
        "mode": (DataType.ENUM, "going-to-stow"),
        "note": (DataType.STRING, "two words"),
        "synced": (DataType.FLOAT64, 1600000000.5),
        "peer": (DataType.STRING, "[::1]:80"),
        "version:katcp-device": (DataType.STRING, "peer-1.2"),
        "build-state:katcp-device": (DataType.STRING, "peer-1.2.3"),
    }.items()
    point = view.points["rx.lna-temp"]
    assert (point.unit, point.description) == ("K", "About rx.lna-temp")
    assert view.readings["count"] == Reading(7, 1700000000.25)
    assert not view.bad_inputs


async def test_each_status_gives_its_quality(peer, connect):
    view = await connect(peer.port)
    valid = {
        Status.NOMINAL: Quality.VALID,
        Status.WARN: Quality.WARNING,
        Status.ERROR: Quality.ALARM,
    }
    for status in Status:
        peer.sensors["count"].set_value(9, status, 1700000005)
        await view.sync()
        reading = view.readings["count"]
        expected = (9, valid[status]) if status in valid else (None, Quality.INVALID)
        assert (reading.value, reading.quality, reading.time) == (*expected, 1700000005)


async def test_strategies_are_set_in_bulk_by_the_first_rule_that_fits(peer, connect):
    rules = ["count differential 5", "rx.* differential-rate 0.5 0 60", "note event-rate 0 60"]
    rules += ["mode period 0.02", "peer none", "* event"]
    view = await connect(peer.port, lambda name: name != "synced", rules)
    sent = [r.arguments for r in peer.seen if r.name == "sensor-sampling"]
    assert [b"device-status,fmeca.FD0001,locked", b"event"] in sent
    assert len(sent) == 5
    assert "synced" not in view.points

    for value in (8, 12, 13):
        peer.sensors["count"].value = value
    await view.reaches("count", 13)
    assert [reading.value for name, reading in view.history if name == "count"] == [7, 13]
    await view.until(lambda: sum(name == "mode" for name, _ in view.history) > 3)
    peer.sensors["peer"].set_value(peer.sensors["peer"].value, Status.FAILURE)
    await view.reaches("peer", None)


async def test_a_sensor_whose_sampling_a_user_ends_is_polled(peer, connect):
    view = await connect(peer.port)
    await view.call("sensor-sampling", ["count", "none"])
    peer.sensors["count"].value = 99
    await view.reaches("count", 99)


async def test_sensors_come_go_and_change_type(peer, connect):
    view = await connect(peer.port)
    await view.call("add", ["extra"])
    await view.reaches("extra", 42)
    await view.call("remove", ["locked"])
    await view.until(lambda: "locked" not in view.points)
    await view.call("add", ["note"])
    await view.reaches("note", 42)
    assert view.points["note"].dtype is DataType.INT64


async def test_a_sensor_replaced_by_its_like_is_sampled_again(peer, connect):
    view = await connect(peer.port)
    await view.call("add", ["count"])
    await view.reaches("count", 42)
    peer.sensors["count"].value = 43
    await view.reaches("count", 43)


async def test_health_follows_its_sensors_even_when_they_are_excluded(peer, connect):
    view = await connect(peer.port, wants=lambda name: name == "count")
    summary, detector = "device-status", "fmeca.FD0001"
    for name, value, status, expected in [
        (summary, DeviceStatus.DEGRADED, Status.NOMINAL, HealthState.DEGRADED),
        (summary, DeviceStatus.FAIL, Status.ERROR, HealthState.FAILED),
        (summary, DeviceStatus.OK, Status.UNKNOWN, HealthState.UNKNOWN),
        (summary, DeviceStatus.OK, Status.NOMINAL, HealthState.OK),
        (detector, True, Status.WARN, HealthState.DEGRADED),
        (detector, True, Status.INACTIVE, HealthState.OK),
        (detector, True, Status.NOMINAL, HealthState.DEGRADED),
        (detector, False, Status.FAILURE, HealthState.UNKNOWN),
        (detector, True, Status.ERROR, HealthState.FAILED),
    ]:
        peer.sensors[name].set_value(value, status)
        await view.sync()
        assert view.health.state is expected
        assert (name in str(view.health.reasons)) == (expected is not HealthState.OK)
    await view.call("remove", [detector])
    await view.until(lambda: view.health.state is HealthState.OK)


async def test_requests_return_replies_informs_and_any_bytes(peer, connect):
    view = await connect(peer.port)
    assert "echo" in [operation.name for operation in view.description.operations]
    words = ["a b", "", "\n?halt", "Ω"]
    assert await view.call("echo", words) == words
    assert await view.request("?echo", "a") == {"reply": ["a"], "informs": [["a"]]}
    data = bytes(range(256))
    assert await view.call("RequestBinary", ("echo \\0\\_ 2", data)) == ("ok \\0\\_ 2", data)
    assert await view.call("RequestBinary", ("echo", b"")) == ("ok", b"")


async def test_a_refusal_raises_with_the_instruments_reason(peer, connect):
    view = await connect(peer.port)
    for name, reason, text in [
        ("refuse", "Rejected", "fail: the brake is on"),
        ("nope", "Rejected", "invalid: unknown request"),
        ("echo 1", "InvalidArgument", "a string of its own"),
    ]:
        with pytest.raises(ElementError, match=text) as caught:
            await view.request(name)
        assert caught.value.reason == reason
    await view.call("say", ["overheated"])
    assert (logging.ERROR, "drive: overheated") in view.messages


@pytest.mark.parametrize("name", ["halt", "restart"])
async def test_halt_and_restart_are_refused_by_every_route(peer, connect, name):
    other = {"halt": "allow_restart", "restart": "allow_halt"}[name]
    view = await connect(peer.port, **{other: True})
    peer.seen.clear()
    spellings = [name, name.upper(), f"?{name}", f"??{name}", f" {name}", f"{name} ", f"{name}\n"]
    for spelling in [*spellings, f"{name}[5]", f"echo\n?{name}", f"echo\r?{name}", f"{name}\0"]:
        routes = [(spelling, []), ("Request", [spelling]), ("RequestBinary", (spelling, b""))]
        for route in routes:
            with pytest.raises(ElementError) as caught:
                await view.call(*route)
            assert caught.value.reason in ("NotAllowed", "InvalidArgument")
    await view.sync()
    assert {request.name for request in peer.seen} == {"watchdog"}


async def test_halt_passes_when_it_is_allowed(peer, connect):
    view = await connect(peer.port, allow_halt=True)
    assert await view.call("halt", []) == []
    assert "server shutting down" in await view.loss()


async def test_a_slow_request_blocks_nothing_and_its_late_reply_is_only_logged(peer, connect):
    view = await connect(peer.port)
    first = asyncio.create_task(view.call("gated", ["first"]))
    await view.call("set", ["count", "1", "nominal"])
    await view.reaches("count", 1)
    first.cancel()
    second = asyncio.create_task(view.call("gated", ["second"]))
    await view.sync()
    peer.gate.set()
    assert await second == ["second"]
    assert (logging.WARNING, "Late reply '!gated ok first'") in view.messages


async def test_600_kB_pass_in_both_directions_and_as_a_sensor(peer, connect):
    view, big = await connect(peer.port), "a b\n" * 150_000
    assert await view.call("echo", [big]) == [big]
    peer.sensors["note"].value = big
    await view.reaches("note", big)


async def test_a_message_past_the_limit_fails_only_what_it_belongs_to(peer, connect):
    view = await connect(peer.port, max_message_size=100_000)
    for route in [("big", ["900000"]), ("big", ["100001", "1"]), ("echo", ["x" * 100_000])]:
        with pytest.raises(ElementError, match="longer than the limit of 100000 bytes"):
            await view.call(*route)
    peer.sensors["note"].value = "x" * 200_000
    await view.reaches("note", None)
    assert await view.call("echo", ["on"]) == ["on"]
