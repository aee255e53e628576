"""Sampling that is promised and not kept."""

import pytest

from ska_elements.model import Health, Quality
from ska_elements.protocols.katcp import monitor
from tests.peers.scripted_katcp import Scripted

REMARK = Health(reasons=("polled, as the instrument sends no updates: temp",))


def reads(peer):
    return [request for request in peer.requests if request.startswith("?sensor-value")]


async def rounds(peer, eventually, count=4):
    wanted = len(reads(peer)) + count
    await eventually(lambda: len(reads(peer)) >= wanted)


@pytest.mark.parametrize("strategy", ["none", "period 3600"])
async def test_a_sensor_that_is_given_another_strategy_is_polled(connect, strategy):
    peer = Scripted(sensor_sampling=f"!sensor-sampling ok temp {strategy}")
    view = await connect(peer, confirm_period=3600)
    peer.sensors["temp"] = ("float", "9")
    await view.reaches("temp", 9)
    assert view.health == REMARK


@pytest.mark.parametrize("sampling", ["auto", "event", "period 0.1", "differential 2"])
async def test_a_change_without_an_update_is_found_and_the_sensor_is_polled(connect, sampling):
    peer = Scripted()
    view = await connect(peer, sampling=[f"* {sampling}"], confirm_period=0.06)
    peer.sensors["temp"] = ("float", "9")
    await view.reaches("temp", 9)
    await view.until(lambda: view.health == REMARK)


@pytest.mark.parametrize("sampling", ["period 3600", "differential 10", "event-rate 3600 7200"])
async def test_a_change_that_the_strategy_need_not_report_is_no_fault(
    connect, eventually, sampling
):
    peer = Scripted()
    view = await connect(peer, sampling=[f"* {sampling}"], confirm_period=0.03)
    peer.sensors["temp"] = ("float", "9")
    await view.reaches("temp", 9)
    await rounds(peer, eventually)
    assert view.health == Health()


async def test_values_that_hold_cost_one_request_and_no_event(connect, eventually):
    peer = Scripted(sensors={f"s{n}": ("float", "nan" if n else "1") for n in range(50)})
    view = await connect(peer, confirm_period=0.03)
    view.history.clear()
    peer.stamp = "1700000099"
    await rounds(peer, eventually)
    assert set(reads(peer)) == {"?sensor-value"}
    assert (view.history, view.health) == ([], Health())


async def test_many_quiet_sensors_are_read_in_every_second_round(connect, eventually, monkeypatch):
    monkeypatch.setattr(monitor, "_MANY_QUIET", 10)
    sizes, fetch = [], monitor.Monitor._fetch

    async def counting(self, sensors, confirming=False):
        sizes.extend([len(sensors)] * confirming)
        return await fetch(self, sensors, confirming)

    monkeypatch.setattr(monitor.Monitor, "_fetch", counting)
    peer = Scripted(sensors={f"s{n}": ("float", "1") for n in range(50)})
    view = await connect(peer, confirm_period=0.03)
    await rounds(peer, eventually)
    assert sizes[sizes.index(50) :][:4] == [50, 0, 50, 0]
    peer.sensors["s7"] = ("float", "9")
    await view.reaches("s7", 9)
    await view.until(lambda: "s7" in str(view.health))


async def test_a_value_that_cannot_be_confirmed_is_invalid_until_it_is(connect, eventually):
    peer = Scripted()
    view = await connect(peer, confirm_period=0.03)
    peer.answers["sensor-value"] = "!sensor-value fail broken"
    await view.until(lambda: view.readings["temp"].quality is Quality.INVALID)
    del peer.answers["sensor-value"]
    await view.reaches("temp", 1.5)
    await rounds(peer, eventually)
    assert view.health == Health()
