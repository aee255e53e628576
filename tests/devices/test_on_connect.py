import contextlib
import socket
import sys

import pytest
from tango import DevFailed, DevState

from ska_elements.facility.check import check_file
from ska_elements.model import HealthState, SimulationMode
from tests.harness import free_port, wait_until

NAME = "test/katcp/1"
SET_UP = ["configure ntp 10.0.0.1", "mode operate", "tune 2"]


def test_a_katcp_instrument_is_set_up_before_anyone_else_is_heard(site):
    site.run([sys.executable, "-m", "tests.peers.modal_katcp", port := free_port()])
    actions = [*(f"call {line}" for line in SET_UP), "wait self/locked within 30s"]
    site.add("KatcpBridge", NAME, Host="127.0.0.1", Port=port, OnConnect=actions)
    rule = f"tag=Wind;formula=0;protect=call {NAME} release"
    site.add("AlarmHandler", "test/alarms/1", Rules=rule)
    site.start()
    bridge = site.proxy(NAME)
    wait_until(lambda: "the brake is on" in bridge.status())
    wait_until(lambda: bridge.healthState == HealthState.FAILED)
    assert (bridge.state(), bridge.connected) == (DevState.INIT, True)
    assert f"OnConnect failed at call {NAME} mode operate" in bridge.healthInfo[0]
    for command, argument in (("release", []), ("Request", ["release"])):
        with pytest.raises(DevFailed, match=r"(?s)brake is on.*NotReady"):
            bridge.command_inout(command, argument)
    assert "not allowed in INIT" in bridge.StartOperation(["release"])[1][0]
    # A protection would be refused too, and that shows before it is needed.
    handler = site.proxy("test/alarms/1")
    wait_until(lambda: f"Wind: {NAME} is INIT: OnConnect failed" in str(handler.healthInfo))
    assert handler.healthState == HealthState.DEGRADED

    with socket.create_connection(("127.0.0.1", port)) as engineer:
        engineer.sendall(b"?release\n")
        site.proxy(NAME, DevState.ON)
    assert (list(bridge.heard([])), bridge.locked) == (SET_UP, True)
    assert bridge.healthState == HealthState.OK
    wait_until(lambda: handler.healthState == HealthState.OK)

    def push_in():
        with contextlib.suppress(DevFailed):
            bridge.configure(["by", "hand"])
            return list(bridge.heard([]))

    states = site.events(f"{NAME}/State")
    for how in ("drop", "greet"):
        seen = len(states.values)
        bridge.reboot([how])
        wait_until(lambda seen=seen: set(states.values[seen:]) - {DevState.ON})
        assert wait_until(push_in) == [*SET_UP, "configure by hand"]
        states.wait_value(DevState.ON)


def test_the_other_protocols_are_set_up(site):
    simulated = {"simulationMode": SimulationMode.TRUE}
    site.add(
        "SecopBridge",
        "test/secop/1",
        OnConnect=["write cryo:ramp 30; write types__enum reverse", "call cryo:stop"],
        **simulated,
    )
    site.add(
        "McsBridge",
        "test/mcs/1",
        OnConnect=["call Request TMP 80.5", "write test/secop/1 types__int 9"],
        **simulated,
    )
    site.add("DelayLineBridge", "test/line/1", OnConnect="call SteeringOn 1", **simulated)
    server = site.start()
    up = (DevState.ON, DevState.ALARM)
    node, shelter, line = (site.proxy(f"test/{kind}/1", up) for kind in ("secop", "mcs", "line"))
    assert (node.cryo_ramp, node.Read("types:_enum"), node.types__int) == (30, "-1", 9)
    assert shelter.Report("SET-POINT") == "80.5"

    def successes():
        lines = server.output.splitlines()
        return sum("test/line/1" in line and "OnConnect has succeeded" in line for line in lines)

    wait_until(lambda: successes() == 1)
    line.SimulateFault("TRLY1 disconnect")
    wait_until(lambda: "TRLY1 is disconnected" in str(line.healthInfo))
    line.SimulateFault("TRLY1 recover")
    wait_until(lambda: successes() == 2)


@pytest.mark.parametrize(
    ("tango_class", "line", "cause"),
    [
        ("KatcpBridge", "mode operate", "is not of the form call"),
        ("KatcpBridge", "call lab/pdu/1 On", "lab/pdu/1"),
        ("McsBridge", "call Requst INI", "Request"),
        ("McsBridge", "write SET_POINT 70", "nothing can be written"),
        ("DelayLineBridge", "call SteeringOn first", "SteeringOn"),
        ("DelayLineBridge", "call SteeringOn 1; wait self/connected within 1s", None),
    ],
)
def test_check_finds_mistakes(tmp_path, tango_class, line, cause):
    (file := tmp_path / "facility.yaml").write_text(
        f"devices:\n  lab/rx/1:\n    class: {tango_class}\n    adminMode: ONLINE\n"
        f"    simulationMode: TRUE\n    properties:\n      OnConnect: {line}\n"
    )
    found = [str(each) for each in check_file(file).findings if each.is_error]
    assert [":7:" in text and cause in text for text in found] == [True] * bool(cause), found
