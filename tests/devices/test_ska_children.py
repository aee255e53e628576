"""Our master and subarray as parents of stand-ins for SKA's devices."""

import tango
from tango import DevState

from ska_elements.model import HealthState, ObsState, ResultCode
from tests.devices.observing_site import do, fail, finish
from tests.harness import wait_until

MASTER, SUBARRAY, NEW, OLD = "test/elt/master", "test/subarray/1", "ska/sub/new", "ska/sub/old"


def test_children_of_both_protocol_versions(site):
    site.add("SkaSubarray", NEW, "SkaChild/one")
    site.add("OldSubarray", OLD, "SkaChild/one")
    site.add("ElementMaster", MASTER, Children=[NEW, OLD])
    site.add(
        "Subarray",
        SUBARRAY,
        ConfigureFields="assign",
        Requires="READY ska/sub/*/obsState in (READY, FAULT)",
        Actions=[
            "Configure call ska/sub/* AssignResources {assign}",
            "Configure call ska/sub/* Configure {}",
            "Scan call ska/sub/* Scan {}",
            "EndScan call ska/sub/* EndScan",
            "EndObservation call ska/sub/* End",
            "EndObservation call ska/sub/* ReleaseAllResources",
            "Abort call ska/sub/* Abort",
            "Reset call ska/sub/* ObsReset",
        ],
    )
    site.start("one", "tests.peers.ska_child")
    site.start()
    new, old = children = [site.proxy(name, DevState.OFF) for name in (NEW, OLD)]
    master, subarray = tango.DeviceProxy(MASTER), site.proxy(SUBARRAY, DevState.ON)
    wait_until(lambda: master.healthState == HealthState.OK)

    # One child is ON already, and the other has only version 1.
    do(master, "Off")
    do(new, "On")
    do(master, "On")
    assert [each.state() for each in (new, old, master)] == [DevState.ON] * 3
    old.failing = True
    assert f"{OLD}: Standby went wrong" in fail(master, "Standby")
    old.failing = False

    # An abort reaches the children, and one that goes on is named.
    new.delay = old.delay = 600
    reply = master.Off()
    wait_until(lambda: new.commandedState == old.commandedState == "OFF")
    master.AbortCommands()
    assert finish(master, reply).code is ResultCode.ABORTED
    for child in children:
        wait_until(lambda c=child: c.longRunningCommandStatus[-3::2] == ("ABORTED", "COMPLETED"))
    assert (new.state(), old.state()) == (DevState.STANDBY, DevState.ON)
    new.delay, new.stubborn, old.delay = 3, True, 0
    reply = master.On()
    wait_until(lambda: new.commandedState == "ON")
    master.AbortCommands()
    assert f"not seen to stop: On of {NEW}" in finish(master, reply).message
    new.delay, new.stubborn = 0, False

    # Children that are EMPTY refuse Abort, ObsReset and End.
    do(subarray, "AssignResources", [NEW, OLD])
    do(subarray, "Abort")
    do(subarray, "Reset")

    do(subarray, "Configure", {"assign": {"resources": ["a"]}})
    do(subarray, "Scan", {})
    do(old, "EndScan")
    do(subarray, "EndScan")
    wait_until(lambda: subarray.healthState == HealthState.OK)
    new.SimulateObsFault()
    wait_until(lambda: subarray.healthState == HealthState.DEGRADED)
    assert f"{NEW} is FAILED: its obsState is FAULT" in "\n".join(subarray.healthInfo)
    do(subarray, "Abort")
    assert (new.obsState.name, old.obsState.name) == ("FAULT", "ABORTED")
    do(subarray, "Reset")
    assert (subarray.obsState, new.obsState.name, old.obsState.name) == (
        ObsState.IDLE,
        "EMPTY",
        "EMPTY",
    )
    wait_until(lambda: subarray.healthState == HealthState.OK)
