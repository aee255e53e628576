import asyncio
import logging

import aiokatcp
import pytest

from ska_elements.model import ElementError, HealthState, Quality
from ska_elements.protocols.katcp.simulator import simulate


@pytest.fixture
async def port(stack):
    return (await stack.enter_async_context(simulate())).port


@pytest.fixture
async def foreign(port, stack):
    """aiokatcp's client, so that the simulator is not judged by our client alone."""
    return await stack.enter_async_context(await aiokatcp.Client.connect("127.0.0.1", port))


async def test_aiokatcp_reads_every_sensor(foreign, eventually):
    watcher = aiokatcp.SensorWatcher(foreign)
    foreign.add_sensor_watcher(watcher)
    await watcher.synced.wait()
    assert [sensor.status for sensor in watcher.sensors.values()] == [
        aiokatcp.Sensor.Status.NOMINAL
    ] * 12
    await foreign.request("sim-add", "door", "discrete", "shut", "open")
    await eventually(lambda: "door" in watcher.sensors)
    await foreign.request("sim-remove", "door")
    await eventually(lambda: "door" not in watcher.sensors)
    foreign.remove_sensor_watcher(watcher)


@pytest.mark.parametrize(
    ("strategy", "expected"),
    [
        ("none", []),
        ("auto", [10, 10, 11, 15, 16]),
        ("event", [10, 11, 15, 16]),
        ("period 600", [10]),
        ("differential 2", [10, 15]),
        ("event-rate 0 600", [10, 11, 15, 16]),
        ("event-rate 600 600", [10]),
        ("differential-rate 2 0 600", [10, 15]),
    ],
)
async def test_each_strategy_reports_what_it_should(foreign, strategy, expected):
    seen = []

    def take(*arguments: bytes):
        seen.append(float(arguments[-1]))

    foreign.add_inform_callback("sensor-status", take)
    await foreign.request("sensor-sampling", "rx.attenuation", *strategy.split())
    for decibels in (10, 11, 15, 16):
        await foreign.request("sim-set", "rx.attenuation", decibels)
    assert seen == expected


@pytest.mark.parametrize("protocol", ["5.1", "5.0", "4", "bare"])
async def test_a_tripped_sensor_takes_health_with_it_until_released(stack, connect, protocol):
    port = (await stack.enter_async_context(simulate(protocol=protocol))).port
    view = await connect(port, sampling=["mode period 0.01"])
    for value, quality, health in [
        (30, Quality.WARNING, HealthState.DEGRADED),
        (50, Quality.ALARM, HealthState.FAILED),
    ]:
        await view.call("sim-set", ["rx.lna-temp", str(value)])
        await view.reaches("rx.lna-temp", value)
        await view.until(lambda expected=health: view.health.state is expected)
        assert view.readings["rx.lna-temp"].quality is quality
    assert "fmeca.FD0001 critical" in str(view.messages)
    await view.call("sim-release", [])
    await view.until(lambda: view.health.state is HealthState.OK)
    assert abs(view.value("rx.last-calibration") - view.readings["rx.lna-temp"].time) < 600
    assert not view.bad_inputs


async def test_the_receiver_obeys_and_refuses(port, connect):
    view = await connect(port)
    assert await view.call("set-attenuation", ["3.3"]) == ["3.5"]
    assert await view.call("RequestBinary", ("memory", b"\0\xff\n")) == ("ok", b"\0\xff\n")
    await view.call("configure", ["ntp-server", "10.0.0.1"])
    await view.call("calibrate", ["0"])
    await view.call("mode", ["standby"])
    assert [view.value(name) for name in ("rx.attenuation", "ntp-server", "mode")] == [
        3.5,
        "10.0.0.1",
        "standby",
    ]
    for request, text in [
        ("calibrate", "not in operate mode"),
        ("mode", "wrong number of arguments"),
        ("mode sleep", "not one of off, standby, operate"),
        ("sim-set nope 1", "no sensor nope"),
        ("sim-set fan.speed fast", "not a whole number"),
        ("sim-set fan.speed 1 bad", "not one of unknown"),
        ("sim-add mode float 1", "already"),
        ("sim-fail sim-release", "not a request that can"),
        ("sensor-sampling mode differential 1", "not a number"),
    ]:
        with pytest.raises(ElementError, match=text):
            await view.request(*request.split())


async def test_hooks_break_requests_lines_and_the_log(port, connect):
    view = await connect(port)
    await view.call("sim-fail", ["configure", "flash worn out"])
    with pytest.raises(ElementError, match="flash worn out"):
        await view.call("configure", ["ntp-server", "x"])
    await view.call("sim-delay", ["mode", "600"])
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(view.call("mode", ["off"]), 0.1)
    await view.call("sim-release", [])
    await view.call("mode", ["standby"])
    await view.call("sim-garble", [])
    assert len(view.bad_inputs) == 1
    await view.call("log-level", ["error"])
    for level in ("warn", "fatal"):
        await view.call("sim-log", [level, "smoke"])
    assert list(view.messages) == [(logging.CRITICAL, "receiver: smoke")]


@pytest.mark.parametrize(
    ("words", "reason", "returns"),
    [
        ("sim-hang 600", "silent", False),
        ("sim-drop", "dropped by a test hook", True),
        ("sim-drop 600", "dropped by a test hook", False),
        ("restart", "restarting", True),
        ("halt", "halting", False),
    ],
)
async def test_hooks_break_the_link(port, connect, words, reason, returns):
    options = {"silence_timeout": 0.4, "allow_halt": True, "allow_restart": True}
    view = await connect(port, **options)
    await view.request(*words.split())
    assert reason in await view.loss()
    again = await connect(port, wait=returns, **options)
    assert returns or await again.loss()
    assert again.is_connected == returns
