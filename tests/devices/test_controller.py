"""ElementController, between stand-ins for SKA's client and for SKA's devices."""

import json

import pytest
import tango
from tango import DevState

from ska_elements.model import HealthState, ResultCode
from tests.devices.observing_site import do
from tests.harness import wait_until
from tests.peers.ska_client import CommandError, TaskStatus, invoke_lrc, run_lrc

CONTROLLER, NEW, OLD = "test/elt/controller", "ska/ctl/new", "ska/ctl/old"


def complete(controller, command):
    last = run_lrc(controller, command)[-1]
    assert (last["status"], last["result"][0]) == (TaskStatus.COMPLETED, ResultCode.OK), last


def test_skas_interface_over_skas_children(site):
    site.add("SkaController", NEW, "SkaChild/one")
    site.add("OldController", OLD, "SkaChild/one")
    site.add("ElementController", CONTROLLER, Children=[NEW, OLD], adminMode=None)
    site.add("Subarray", "test/subarray/1")
    site.add("ElementSubarray", "test/subarray/2")
    site.start("one", "tests.peers.ska_child")
    site.start()
    new, old = children = [site.proxy(name, DevState.OFF) for name in (NEW, OLD)]
    controller = site.proxy(CONTROLLER, DevState.DISABLE)
    assert (controller.adminMode.name, controller.commandedState) == ("OFFLINE", "None")
    with pytest.raises(tango.DevFailed, match="not allowed in DISABLE"):
        controller.On()
    controller.adminMode = "ENGINEERING"
    controller.adminMode = "ONLINE"
    wait_until(lambda: controller.healthState == HealthState.OK)

    # One child is ON already, and the other has only version 1 of the protocol.
    do(new, "On")
    complete(controller, "On")
    assert [each.state() for each in (new, old, controller)] == [DevState.ON] * 3
    assert controller.commandedState == "ON"
    wait_until(lambda: controller.On()[0][0] == ResultCode.REJECTED)
    with pytest.raises(CommandError, match="Device is already in ON state"):
        run_lrc(controller, "On")
    assert json.loads(controller.GetInventory())[NEW]["lrcProtocolVersions"] == [1, 2]

    new.delay = old.delay = 600
    updates = []
    off = invoke_lrc(lambda **update: updates.append(update), controller, "Off")
    wait_until(lambda: new.commandedState == old.commandedState == "OFF")
    assert controller.commandedState == "OFF"
    complete(controller, "Abort")
    off.wait()
    assert updates[-1]["status"] is TaskStatus.ABORTED
    for child in children:
        wait_until(lambda c=child: "ABORTED" in c.longRunningCommandStatus)
    complete(controller, "Reset")
    assert (controller.commandedState, new.state()) == ("ON", DevState.ON)

    do(site.proxy("test/subarray/1", DevState.ON), "AssignResources", [NEW])
    do(site.proxy("test/subarray/2"), "AssignResources", {"resources": [OLD]})
    assert {*controller.assignedResources} == {f"{NEW} test/subarray/1", f"{OLD} test/subarray/2"}

    def obs_states():
        return [json.loads(line)["obsState"] for line in controller.subarrayStates or ()]

    wait_until(lambda: obs_states() == ["IDLE", "IDLE"])
    assert len(controller.elementSubarrayAddresses) == 2
