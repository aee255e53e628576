"""An ElementSubarray with waits and Requires, driven as SKA's software would drive it."""

import json

import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, ResultCode
from tests.devices.observing_site import finish, send
from tests.harness import wait_until
from tests.peers.ska_child import OBS_TABLE
from tests.peers.ska_client import CommandError, TaskStatus, run_lrc

MASTER, SUBARRAY, DISH = "test/elt/master", "test/subarray/1", "test/dish/1"
ASSIGN = {"interface": "https://example.org/assign/1", "resources": [DISH]}
ARGUMENTS = {"AssignResources": ASSIGN, "ReleaseResources": ASSIGN, "Configure": {}, "Scan": {}}


def test_a_night(site):
    site.add("Dish", DISH, "Dish/one")
    site.add("ElementMaster", MASTER, Children=[DISH], MaxCapabilities=["Beams:1"])
    site.add(
        "Capability",
        "test/beams/1",
        adminMode=None,
        CapType="Beams",
        SubID=1,
        DefaultObsModes=["IMG_ZOOM"],
    )
    site.add(
        "ElementSubarray",
        SUBARRAY,
        adminMode=None,
        SubID=1,
        CapabilityTypes=["Beams"],
        ConfigureFields="az",
        Actions=[
            "Configure call test/dish/* Slew {az}",
            "Configure wait test/dish/*/on_target within 60s",
            "Scan call test/dish/* Do scan-{scan_id}",
            "EndScan call test/dish/* Do stop",
            "End call test/dish/* Do end",
        ],
        Requires=[f"SCANNING {DISH}/on_target"],
    )
    dish_server = site.start("one", "tests.peers.dish")
    site.start()
    subarray, dish = site.proxy(SUBARRAY, DevState.DISABLE), site.proxy(DISH)
    states = site.events(f"{SUBARRAY}/obsState")

    def do(command, *argument, ends, commanded=None):
        last = run_lrc(subarray, command, *map(json.dumps, argument))[-1]
        assert (last["status"], last["result"][0]) == (TaskStatus.COMPLETED, 0), last
        assert subarray.obsState.name == ends
        assert subarray.commandedObsState.name == (commanded or ends)
        check_refusals(ends)

    def check_refusals(state):
        for command, (allowed, _, _) in OBS_TABLE.items():
            if state not in allowed.split():
                with pytest.raises(tango.DevFailed, match=f"not allowed in obsState {state}"):
                    send(subarray, command, *[ARGUMENTS[c] for c in ARGUMENTS if c == command])

    def is_seen_by_master(state):
        return [json.loads(e)["obsState"] for e in site.proxy(MASTER).subarrayStates] == [state]

    assert subarray.get_attribute_config("adminMode").enum_labels[2] == "ENGINEERING"
    assert subarray.get_attribute_config("configurationDelayExpected").data_type == tango.DevUShort
    assert {"Pause", "Reconfigure", "EndObservation"}.isdisjoint(subarray.get_command_list())
    assert (subarray.commandedState, subarray.obsState) == ("None", 0)
    subarray.adminMode = AdminMode.ONLINE
    site.proxy(SUBARRAY, DevState.ON)
    with pytest.raises(CommandError, match=r"Device is already in ON state\."):
        run_lrc(subarray, "On")
    for command in ("Off", "Standby", "Reset", "On"):
        run_lrc(subarray, command)
        assert subarray.commandedState == str(subarray.state())
    with pytest.raises(tango.DevFailed, match="resources: it is required"):
        subarray.AssignResources("{}")
    check_refusals("EMPTY")
    do("AssignResources", ASSIGN, ends="IDLE")

    # The dish is still on its old target when Slew has been accepted.
    reply = send(subarray, "Configure", {"az": 10, "capabilities": {"Beams": {}}})
    wait_until(lambda: not dish.on_target and subarray.configurationProgress > 0)
    wait_until(lambda: subarray.waitingFor == "test/dish/*/on_target")
    check_refusals("CONFIGURING")
    dish.Arrive()
    assert finish(subarray, reply).code is ResultCode.OK
    assert (subarray.waitingFor, subarray.obsMode.name) == ("", "IMAGING")
    do("Scan", {"scan_id": 1}, ends="SCANNING", commanded="READY")
    wait_until(lambda: is_seen_by_master("SCANNING") and subarray.healthState == HealthState.OK)
    with pytest.raises(tango.DevFailed, match="Off is not allowed in obsState SCANNING"):
        subarray.Off()
    wait_until(lambda: dish.Wobble() or subarray.obsState.name == "FAULT")
    assert dish.heard == ("scan-1", "stop")
    assert f"SCANNING requires {DISH}/on_target, but" in subarray.healthInfo[0]
    wait_until(lambda: is_seen_by_master("FAULT"))
    check_refusals("FAULT")
    do("ObsReset", ends="IDLE")

    # A wait can be aborted, by either command.
    for az, command in ((20, "Abort"), (30, "AbortCommands")):
        dish.Arrive()
        reply = send(subarray, "Configure", {"az": az})
        wait_until(lambda: subarray.waitingFor and not dish.on_target)
        assert run_lrc(subarray, command)[-1]["status"] is TaskStatus.COMPLETED
        assert finish(subarray, reply).code is ResultCode.ABORTED
        wait_until(lambda: subarray.obsState.name == "ABORTED" and not subarray.waitingFor)
        check_refusals("ABORTED")
        do("ObsReset", ends="IDLE")
    do("End", ends="IDLE")

    # No new value comes from a dish that is there already, and none at all from a dead one.
    dish.Arrive()
    do("Configure", {"az": 30}, ends="READY")
    do("Scan", {"scan_id": 2}, ends="SCANNING", commanded="READY")
    dish_server.kill()
    wait_until(lambda: subarray.obsState.name == "FAULT")
    assert "could not be stopped" in "\n".join(subarray.healthInfo)
    run_lrc(subarray, "Abandon", [DISH])
    do("Restart", ends="EMPTY")
    assert site.proxy(MASTER).availableResources == (DISH,)
    states.wait_value(0)
    assert set(states.values) == set(range(11))


def test_a_capability_s_requirement_stops_the_scan_of_its_subarray(site):
    site.add("Dish", DISH, "Dish/one")
    site.add("ElementMaster", MASTER, Children=[DISH], MaxCapabilities=["Beams:1"])
    needs = [f"SCANNING {DISH}/on_target"]
    site.add("Capability", "test/beams/1", adminMode=None, CapType="Beams", SubID=1, Requires=needs)
    lines = [f"{event} call test/dish/* Do {event}" for event in ("Scan", "EndScan", "Abort")]
    site.add("ElementSubarray", SUBARRAY, SubID=1, CapabilityTypes=["Beams"], Actions=lines)
    site.start("one", "tests.peers.dish")
    site.start()
    subarray, dish = site.proxy(SUBARRAY, DevState.ON), site.proxy(DISH)
    dish.Arrive()
    beams = {"capabilities": {"Beams": {}}}
    for command, argument in (("AssignResources", ASSIGN), ("Configure", beams), ("Scan", {})):
        assert finish(subarray, send(subarray, command, argument)).code is ResultCode.OK
    wait_until(lambda: dish.Wobble() or subarray.obsState.name == "FAULT")
    assert dish.heard == ("Scan", "EndScan")
    assert "test/beams/1: SCANNING requires" in "".join(subarray.healthInfo)
