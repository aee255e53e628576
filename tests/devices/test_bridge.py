import json

import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, SimulationMode
from tests.harness import wait_until
from tests.runtime.rigs import INVALID, MODULE, VALID

NAME = "test/echo/1"


def start(site, state=DevState.ON, **settings):
    site.add("EchoBridge", NAME, **{"Host": "127.0.0.1", **settings})
    return site.start(module=MODULE), site.proxy(NAME, state)


def test_a_protocol_with_no_tango_code_gets_attributes_and_commands(site):
    _, bridge = start(site, CommandTimeout=0.2, Exclude="STAT*")
    assert (bridge.connected, bridge.healthState) == (True, HealthState.OK)
    assert bridge.read_attribute("set_point").w_value == 1
    gains = site.events(f"{NAME}/gain")
    bridge.write_attributes([("set_point", 4), ("gain", 5)])
    assert (bridge.set_point, bridge.gain) == (4, 5)
    gains.close()
    assert "status_" not in bridge.get_attribute_list()
    assert list(bridge.Echo([1, 2])) == [1, 2]
    commands = {name.lower() for name in bridge.get_command_list()}
    assert {"start", "on_", "status_"} <= commands
    assert not {"on", "off", "standby"} & commands
    bridge.command_inout("start", ["now"])
    assert json.loads(bridge.calls) == ["start", ["now"]]
    with pytest.raises(tango.DevFailed, match=r"the door is open \\u03a9") as refusal:
        bridge.refuse([])
    assert refusal.value.args[0].reason == "Interlock"
    with pytest.raises(tango.DevFailed, match=r"no reply within 0\.2 s; outcome unknown"):
        bridge.hang([])
    bridge.Init()
    site.proxy(NAME, DevState.ON).command_inout("start", ["again"])
    assert json.loads(bridge.calls) == ["start", ["again"]]


def test_a_lost_link_turns_everything_invalid_and_comes_back(site):
    _, bridge = start(site)
    values, states, health = (
        site.events(f"{NAME}/{n}") for n in ("set_point", "State", "healthState")
    )
    wait_until(lambda: bridge.write_attribute("set_point", 2) or 2 in values.values)
    bridge.drop([])
    wait_until(lambda: DevState.UNKNOWN in states.values)
    states.wait_value(DevState.ON)
    health.wait_value(HealthState.OK)
    assert [event.quality for event in values.received[-2:]] == [INVALID, VALID]
    assert health.values[-2:] == [HealthState.FAILED, HealthState.OK]


def test_offline_closes_the_link(site):
    _, bridge = start(site)
    bridge.adminMode = AdminMode.OFFLINE
    assert (bridge.state(), bridge.connected) == (DevState.DISABLE, False)
    assert bridge.read_attribute("set_point").quality == INVALID
    with pytest.raises(tango.DevFailed, match=r"not connected.*OFFLINE"):
        bridge.write_attribute("set_point", 2)
    bridge.adminMode = AdminMode.ONLINE
    assert site.proxy(NAME, DevState.ON).read_attribute("set_point").quality == VALID


def test_only_a_simulated_bridge_does_without_a_host(site):
    _, bridge = start(site, DevState.FAULT, Host=None)
    assert "Host is not set" in bridge.status()
    bridge.simulationMode = SimulationMode.TRUE
    site.proxy(NAME, DevState.ON)
    assert "simulated" in bridge.status()
    assert "simulated" in bridge.healthInfo[0]


def test_properties_map_on_off_and_standby_to_operations(site):
    _, bridge = start(
        site, OnOperation="on 'all bands'", StandbyOperation="echo 1 2", OffOperation="x"
    )
    bridge.Standby()
    assert (json.loads(bridge.calls), bridge.state()) == (["Echo", [1, 2]], DevState.STANDBY)
    bridge.On()
    assert (json.loads(bridge.calls), bridge.state()) == (["on", ["all bands"]], DevState.ON)
    with pytest.raises(tango.DevFailed, match="OffOperation names x"):
        bridge.Off()


def test_a_flood_of_bad_input_is_counted_whole_and_logged_in_part(site):
    process, bridge = start(site)
    bridge.garble(["3000"])
    assert bridge.badInputs == 3000
    assert 400 < process.output.count("ignored: rubbish") < 1000
    wait_until(lambda: bridge.garble(["1"]) or "came too fast to be logged" in process.output)
