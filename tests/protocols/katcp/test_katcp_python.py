"""The client against katcp 0.9.3, which shares no code with it."""

import asyncio

import pytest

from ska_elements.model import Quality, Reading
from tests.harness import ROOT, Process, free_port


@pytest.fixture
def start(tmp_path, stack):
    def start(version):
        port, script = free_port(), ROOT / "tests/peers/katcp_python_server.py"
        process = Process(
            [ROOT / ".venv-katcp/bin/python", script, port, version], tmp_path / "log"
        )
        stack.callback(process.kill)
        process.wait_for("listening")
        return port

    return start


@pytest.mark.parametrize("version", ["4", "5.0", "5.1"])
async def test_each_version_gives_the_same_values_in_seconds(start, connect, version):
    view = await connect(start(version), sampling=["count period 0.05", "mode event-rate 0 60"])
    assert view.readings["psu.voltage"] == Reading(4.5, 1700000000.25)
    assert [view.value(name) for name in ("fan", "synced", "mode", "version:katcp-device")] == [
        "nominal",
        1600000000.5,
        "remote-point",
        "old-1.0",
    ]
    period = (await view.call("sensor-sampling", ["count"]))[2]
    assert float(period) == (50 if version == "4" else 0.05)
    await view.call("set-voltage", ["6"])
    await view.reaches("psu.voltage", 6)
    assert view.readings["psu.voltage"] == Reading(6, 1700000001.5, Quality.ALARM)
    assert not view.bad_inputs


async def test_without_identifiers_a_late_reply_does_not_answer_the_next_request(start, connect):
    view = await connect(start("4"))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(view.call("slow", ["0.3", "first"]), 0.05)
    assert await view.call("slow", ["0", "second"]) == ["second"]


async def test_a_hint_lengthens_the_wait(start, connect):
    view = await connect(start("5.1"), request_timeout=2)
    assert await view.call("slow", ["2.2", "done"]) == ["done"]
