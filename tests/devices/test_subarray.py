import itertools
import json
import signal

import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, ObsMode, ObsState, ResultCode, SimulationMode
from tests.devices.observing_site import EXPECTED, do, fail, finish, send
from tests.harness import wait_until
from tests.peers.slow import Journal

IDLE, CONFIGURING, READY, SCANNING, PAUSED, ABORTED, FAULT = ObsState
MASTER, SUBARRAY, MODULE = "test/elt/master", "test/subarray/1", "tests.peers.slow"
A, B = "test/slow/a", "test/slow/b"
EVENTS = ("Scan", "Pause", "Continue", "EndScan", "EndObservation", "Abort", "Reset")


def start(site, kind="Subarray", slow_server="one", **properties):
    """Give an active subarray that has two Slow devices, and their journal."""
    journal = Journal(site)
    site.add("Slow", A, Journal=journal.path)
    site.add("Slow", B, slow_server, Journal=journal.path)
    site.add("ElementMaster", MASTER, Children=[A, B], MaxCapabilities=["Beams:4", "Zoom:1"])
    site.add(kind, SUBARRAY, adminMode=None, SubID=1, Journal=journal.path, **properties)
    for server in {"one", slow_server}:
        setattr(site, server, site.start(server, MODULE))
    subarray = site.proxy(SUBARRAY, DevState.DISABLE)
    subarray.adminMode = AdminMode.ONLINE
    do(subarray, "AssignResources", [A, B])
    return subarray, journal


def add_capability(site, kind, server="one", **properties):
    name = f"test/{kind.lower()}/1"
    site.add("Capability", name, server, adminMode=None, CapType=kind, SubID=1, **properties)
    return name


def test_every_command_in_every_state(site):
    subarray, journal = start(site, "Stubborn")
    numbers, hold = itertools.count(), journal.switch("hold", "configure")
    ways = {
        READY: ["Configure"],
        SCANNING: ["Configure", "Scan"],
        PAUSED: ["Configure", "Scan", "Pause"],
        ABORTED: ["Abort"],
    }

    def arguments(command):
        names = {"AssignResources": [[B]], "ReleaseResources": [[A]], "Abandon": [[A]]}
        takes_json = command in ("Configure", "Reconfigure", "Scan")
        return [{"id": next(numbers)}] if takes_json else names.get(command, [])

    for (command, state), expected in EXPECTED.items():
        subarray.adminMode = AdminMode.OFFLINE
        subarray.adminMode = AdminMode.ONLINE
        wait_until(lambda: not subarray.lrcExecuting)
        do(subarray, "AssignResources", [A])
        for step in ways.get(state, []):
            do(subarray, step, *arguments(step))
        if state is FAULT:
            subarray.Break("on purpose")
        elif state is CONFIGURING:
            hold.touch()
            subarray.Configure("")
        assert subarray.obsState == state
        reply = send(subarray, command, *arguments(command))
        code = {"done": ResultCode.OK, "refused": ResultCode.FAILED}.get(expected)
        assert reply[0][0] == (ResultCode.STARTED if code is None else code), (command, state)
        if code is None:
            assert finish(subarray, reply).code is ResultCode.OK
        assert subarray.obsState == (expected if code is None else state), (command, state)
        hold.unlink(missing_ok=True)


def test_an_observation_tunes_a_bridged_instrument_through_a_capability(site):
    receiver = "test/rx/1"
    site.add("KatcpBridge", receiver, simulationMode=SimulationMode.TRUE)
    site.configure(MASTER, Resources=[A, B, receiver])
    name = add_capability(
        site,
        "Beams",
        DefaultObsModes="PULSAR_SEARCH",
        ConfigureFields='attenuation = {"type": "number", "maximum": 31.5}',
        ScanFields="seconds",
        Actions=[
            "Configure call test/rx/* set_attenuation {attenuation}",
            "Scan call test/rx/* StartOperation calibrate {seconds}",
        ],
    )
    subarray, journal = start(
        site,
        CapabilityTypes=["Beams", "Zoom"],
        ConfigureFields="gain",
        Actions=["Configure write */a gain {gain}", "Configure call */a Do tuned"]
        + [f"{event} call */b Do {event}:{{id}}" for event in EVENTS],
    )
    master, beams, rx = site.proxy(MASTER), site.proxy(name), site.proxy(receiver, DevState.ON)
    do(subarray, "AssignResources", [receiver.upper()])
    assert (subarray.assignedResources, master.availableResources) == ((A, B, receiver), ())
    wait_until(lambda: "attenuation" in subarray.configureSchema)
    with pytest.raises(tango.DevFailed, match=r"capabilities\.Beams\.attenuation: 40 is greater"):
        send(subarray, "Configure", {"capabilities": {"Beams": {"attenuation": 40}}})
    too_many = {"gain": 2, "capabilities": {"Beams": {"instances": 5}}}
    assert "5 of Beams are wanted, and 4 are available" in fail(subarray, "Configure", too_many)
    assert (beams.state(), subarray.obsState, journal.take()) == (DevState.DISABLE, IDLE, [])

    wanted = {"Beams": {"instances": 3, "attenuation": 7}, "Zoom": {}}
    do(subarray, "Configure", {"id": 1, "gain": 2, "obsModes": ["VLBI"], "capabilities": wanted})
    wait_until(lambda: rx.rx_attenuation == 7)
    assert (site.proxy(A).gain, journal.take()) == (2, ["a tuned"])
    assert (subarray.obsMode, subarray.obsModes) == (ObsMode.VLBI, ("VLBI", "PULSAR_SEARCH"))
    assert (beams.obsState, beams.configuredInstances, beams.usedComponents[2]) == (
        READY,
        3,
        receiver,
    )
    assert subarray.configurationProgress == 100
    assert 0 < subarray.configurationDelayMeasured == subarray.configurationDelayExpected
    assert subarray.configuredCapabilities == ("Beams:3", "Zoom:1")
    wait_until(lambda: master.availableCapabilities == ("Beams:1", "Zoom:0"))
    assert master.IsCapabilityAchievable([[1], ["Beams"]])
    assert not master.IsCapabilityAchievable([[1, 1], ["Beams", "Beams"]])
    seen = {"subID": "1", "adminMode": "ONLINE", "healthState": "OK", "obsState": "READY"}
    wait_until(lambda: [*map(json.loads, master.subarrayStates)] == [{"name": SUBARRAY, **seen}])
    seen |= {"name": name, "type": "Beams"}
    wait_until(lambda: [*map(json.loads, master.capabilityStates)] == [seen])

    do(subarray, "Reconfigure", {"capabilities": {"Beams": {"attenuation": 9}, "Zoom": None}})
    wait_until(lambda: rx.rx_attenuation == 9)
    assert (master.availableCapabilities, journal.take()) == (("Beams:1", "Zoom:1"), [])

    stray = {"capabilities": {"Zoom": {}}}
    assert fail(subarray, "Scan", stray) == "capabilities.Zoom: it is not configured"
    calibrated = rx.rx_last_calibration
    do(subarray, "Scan", {"id": "s", "capabilities": {"Beams": {"seconds": 0.1}}})
    wait_until(lambda: rx.rx_last_calibration > calibrated)
    for command, state in [("Pause", PAUSED), ("Continue", SCANNING), ("EndScan", READY)]:
        do(subarray, command)
        assert subarray.obsState == beams.obsState == state
    rx.sim_set(["rx.lna-temp", "30"])
    wait_until(lambda: subarray.healthState == HealthState.DEGRADED)
    wait_until(lambda: any(line.startswith(f"{SUBARRAY} is DEGR") for line in master.healthInfo))

    do(beams, "Abort")
    wait_until(lambda: f"{name} is ABORTED, not READY" in subarray.healthInfo)
    do(subarray, "Reconfigure", {})
    assert beams.obsState == READY
    wait_until(lambda: subarray.healthState == HealthState.DEGRADED)
    beams.Init()
    wait_until(lambda: f"{name} is FAULT, not READY" in subarray.healthInfo)
    do(subarray, "EndObservation")
    assert journal.take() == [f"b {event}:s" for event in EVENTS[:4]] + ["b EndObservation:1"]
    assert (subarray.obsMode, beams.adminMode) == (ObsMode.IDLE, AdminMode.OFFLINE)
    assert master.availableCapabilities == master.maxCapabilities == ("Beams:4", "Zoom:1")

    do(subarray, "Configure", {"id": 2, "capabilities": {"Beams": {}}})
    do(subarray, "Scan", {})
    subarray.adminMode = AdminMode.OFFLINE
    wait_until(lambda: not master.assignedResources and subarray.obsState == IDLE)
    assert journal.take()[-3:] == ["b Abort:2", "b Reset:2", "b EndObservation:2"]
    assert (beams.adminMode, beams.obsState) == (AdminMode.OFFLINE, IDLE)


def test_a_failure_part_way_reverts_or_gives_fault(site):
    name = add_capability(
        site, "Beams", ConfigureFields="g", Actions="Configure write */b gain {g}"
    )
    subarray, journal = start(
        site,
        "Stubborn",
        "two",
        CapabilityTypes="Beams",
        ConfigureFields=["a", "b", "word"],
        Actions=[
            "Configure write */a gain {a}",
            "Configure call */a Do {word}",
            "Configure write */b gain {b}",
            "Scan call */b Do scan",
            "Abort call */b Do stop",
            "Reset call */b Do reset",
        ],
    )
    a, b, master, beams = map(site.proxy, (A, B, MASTER, name))
    text = fail(subarray, "Configure", {"a": 2, "b": 99, "capabilities": {"Beams": {}}})
    assert text == f"{B}: the gain is too high. It was reverted"
    assert (subarray.obsState, a.gain, beams.adminMode) == (IDLE, 1, AdminMode.OFFLINE)
    assert json.loads(master.GetBooking(SUBARRAY))["capabilities"] == {}

    good = {"a": 3, "word": "first", "beams": 1, "capabilities": {"Beams": {"g": 4}}}
    do(subarray, "Configure", good)
    for bad in ({"capabilities": {"Beams": {"g": 99}}}, {"beams": -1, "capabilities": None}):
        journal.take()
        fail(subarray, "Reconfigure", {"a": 5, "word": "second", **bad})
        assert (subarray.obsState, beams.obsState, a.gain, b.gain) == (READY, READY, 3, 4)
        assert json.loads(subarray.currentConfiguration) == good
        assert journal.take()[:2] == ["a second", "a first"]

    journal.switch("fail", "b").touch()
    fail(subarray, "Scan", {})
    assert (subarray.obsState, subarray.healthState) == (FAULT, HealthState.FAILED)
    assert subarray.healthInfo[0] == f"Scan failed: {B}: it is stuck"
    journal.switch("fail", "b").unlink()
    journal.take()
    do(subarray, "Reset")
    assert journal.take() == ["b stop", "b reset", "end"]
    wait_until(lambda: subarray.healthState == HealthState.OK)

    # An Abort that did not stop a device can be sent again.
    journal.switch("fail", "b").touch()
    fail(subarray, "Abort")
    assert (subarray.obsState, subarray.healthState) == (ABORTED, HealthState.DEGRADED)
    journal.switch("fail", "b").unlink()
    for command in ("Abort", "Abort", "Reset"):
        do(subarray, command)
    assert journal.take() == ["b stop", "b reset", "end"]

    assert f"no action takes back Do of {A}" in fail(subarray, "Configure", {"word": "x", "b": 99})
    assert subarray.obsState == FAULT
    site.two.kill()
    fail(subarray, "Reset")
    do(subarray, "ReleaseResources", [B])
    do(subarray, "Reset")
    assert "b: no assigned device" in fail(subarray, "Configure", {"a": 7, "b": 1})
    assert (subarray.obsState, a.gain) == (IDLE, 3)


def test_abort_waits_for_nothing_and_late_replies_change_nothing(site):
    name = add_capability(site, "Beams", Actions="Configure call */a Do tune")
    subarray, journal = start(
        site,
        "Stubborn",
        "two",
        CapabilityTypes="Beams",
        ConfigureFields=["b", "slow"],
        Actions=["Configure write */b gain {b}", "Configure call */b Do {slow}"],
    )
    states, a, beams = site.events(f"{SUBARRAY}/obsState"), site.proxy(A), site.proxy(name)

    def abort(reply, carry_on, how=subarray.Abort):
        how()
        if how == subarray.Abort:
            assert subarray.obsState == ABORTED
        states.wait_value(ABORTED)
        carry_on()
        assert finish(subarray, reply).code is ResultCode.ABORTED
        wait_until(lambda: not subarray.lrcExecuting)
        assert (subarray.obsState, subarray.currentConfiguration) == (ABORTED, "")
        do(subarray, "Reset")
        states.wait_value(IDLE)
        assert states.values[-3:] == [CONFIGURING, ABORTED, IDLE]

    # In a resource's command that a capability waits for.
    journal.switch("hold", "a").touch()
    for how in (subarray.Abort, subarray.AbortCommands):
        reply = send(subarray, "Configure", {"capabilities": {"Beams": {}}})
        wait_until(lambda: a.lrcExecuting)
        abort(reply, lambda: wait_until(lambda: not a.lrcExecuting), how)
        assert (beams.adminMode, journal.take()) == (AdminMode.OFFLINE, ["end"])

    # In a hook that ignores the abort, and then succeeds.
    journal.switch("hold", "configure").touch()
    reply = send(subarray, "Configure", {"b": 2})
    wait_until(lambda: subarray.configurationProgress == 90)
    abort(reply, journal.switch("hold", "configure").unlink)

    # In a call to a server that hangs.
    site.two.send(signal.SIGSTOP)
    abort(send(subarray, "Configure", {"b": 3}), lambda: site.two.send(signal.SIGCONT))
    assert site.proxy(B).gain == 2

    # A command that outlasts ActionTimeout may still take effect, so nothing is reverted.
    site.configure(SUBARRAY, ActionTimeout=0.2)
    subarray.Init()
    site.proxy(SUBARRAY, DevState.ON)
    journal.switch("hold", "b").touch()
    assert "outcome unknown" in fail(subarray, "Configure", {"slow": 1}, code=ResultCode.UNKNOWN)
    assert subarray.obsState == FAULT


def test_a_subarray_needs_no_master_for_an_empty_configuration(site):
    site.add("Subarray", SUBARRAY)
    site.start()
    subarray = site.proxy(SUBARRAY, DevState.ON)
    assert "no ElementMaster" in fail(subarray, "AssignResources", [A])
    do(subarray, "Configure", "")
    assert (subarray.obsState, subarray.healthState) == (READY, HealthState.OK)
    site.configure(SUBARRAY, Actions="Configure write */a gain {gian}", ConfigureFields="gain")
    subarray.Init()
    assert "uses {gian}, which is not in ConfigureFields; did you mean gain?" in subarray.status()
    assert fail(subarray, "Configure", "") == "Configure is not allowed in FAULT"


def test_resources_that_were_never_given_a_mode_or_a_state(site):
    plain = "test/plain/1"
    site.add("Slow", A, adminMode=None, Journal=Journal(site).path)
    site.add("Plain", plain, "plain")
    site.add("ElementMaster", MASTER, Children=[A, plain])
    site.add("Subarray", SUBARRAY, Actions="Configure write */plain/* value 2")
    server, _ = site.start("plain", MODULE), site.start("one", MODULE)
    subarray = site.proxy(SUBARRAY, DevState.ON)
    do(subarray, "AssignResources", [A, plain])
    site.proxy(A).SetState("FAULT")
    wait_until(lambda: any(line.startswith(f"{A} is FAILED") for line in subarray.healthInfo or ()))
    assert subarray.healthState != HealthState.OK
    site.proxy(A).adminMode = AdminMode.MAINTENANCE
    wait_until(lambda: subarray.healthState == HealthState.OK)

    site.proxy(plain).SetState("UNKNOWN")
    wait_until(lambda: subarray.healthState == HealthState.FAILED)
    do(subarray, "Configure", {})
    site.database_process.kill()  # Only a Configure from IDLE needs it.
    do(subarray, "Scan", {})
    server.kill()
    wait_until(lambda: f"{plain} may have lost its settings" in str(subarray.healthInfo))
    do(subarray, "EndScan")
    do(subarray, "EndObservation")
