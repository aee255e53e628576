import json

import pytest
import tango
from click.testing import CliRunner
from tango import DevState

from ska_elements.cli import main
from ska_elements.devices import wait_for_result
from ska_elements.model import AdminMode, HealthState, ResultCode, SimulationMode
from ska_elements.runtime.subscribe.remote import Remote
from tests.harness import PATIENCE, wait_until
from tests.peers.slow import Journal
from tests.runtime.rigs import INVALID, MODULE, WARNING, put, start_rigs

MASTER = "test/elt/master"


def start_master(site, **properties):
    site.add("ElementMaster", MASTER, "master", **properties)
    site.start("master")
    return site.proxy(MASTER, DevState.STANDBY)


def says(master, text):
    wait_until(lambda: any(text in line for line in master.healthInfo), what=text)


def test_health_rolls_up_by_events(site):
    names = [f"test/one/{number}" for number in (1, 2, 3, 4)]
    master = start_master(site, Children=names, CriticalChildren=names[0], FailureTolerance="25%")
    health = site.events(f"{MASTER}/healthState")
    health.wait_value(HealthState.FAILED)
    says(master, "test/one/2 is FAILED: it is not defined in the database")
    process, critical, second, third, _ = start_rigs(site, 4)
    health.wait_value(HealthState.OK)
    second.SetHealth("FAILED")
    health.wait_value(HealthState.DEGRADED)
    says(master, "test/one/2 is FAILED: told to be FAILED")
    third.SetHealth("FAILED")
    health.wait_value(HealthState.FAILED)
    second.adminMode, third.adminMode = AdminMode.MAINTENANCE, AdminMode.NOT_FITTED
    health.wait_value(HealthState.OK)
    says(master, "test/one/2 is left out: its adminMode is MAINTENANCE")
    critical.SetHealth("FAILED")
    health.wait_value(HealthState.FAILED)
    says(master, "critical children failed: test/one/1")
    critical.SetHealth("OK")
    health.wait_value(HealthState.OK)
    process.kill()
    health.wait_value(HealthState.FAILED)
    site.start(module=MODULE)
    health.wait_value(HealthState.OK)


def test_children_that_are_absent_plain_or_simulated(site):
    site.add("Rig", "test/absent/1", "never", adminMode=AdminMode.NOT_FITTED)
    site.add("Plain", "test/plain/1", adminMode=None)
    site.add("EchoBridge", "test/echo/1", simulationMode=SimulationMode.TRUE)
    site.start(module=MODULE)
    master = start_master(site, Children=["test/absent/1", "test/plain/1", "test/echo/1"])
    wait_until(lambda: master.healthState == HealthState.OK)
    says(master, "test/echo/1: simulationMode is TRUE")
    plain = site.proxy("test/plain/1")
    plain.SetState("FAULT")
    says(master, "test/plain/1 is FAILED: State is FAULT")
    plain.SetState("DISABLE")
    site.proxy("test/echo/1").adminMode = AdminMode.OFFLINE
    says(master, "no child counts: none is ONLINE")
    assert master.healthState == HealthState.UNKNOWN


def run(device, command, *argument):
    return wait_for_result(device, device.command_inout(command, *argument), PATIENCE)


def test_on_off_and_standby_reach_the_children_that_have_them(site):
    site.add("Plain", "test/plain/1")
    site.add("EchoBridge", "test/echo/1", Host="::1", OffOperation="refuse", StandbyOperation="on")
    start_rigs(site)
    master = start_master(site, Children=["test/plain/1", "test/echo/1", "test/one/1"])
    plain, bridge = site.proxy("test/plain/1"), site.proxy("test/echo/1", DevState.ON)
    assert run(master, "On").code == run(master, "Standby").code == ResultCode.OK
    assert master.state() == bridge.state() == DevState.STANDBY
    code, text = run(master, "Off")
    assert code is ResultCode.FAILED and "test/echo/1: the door is open" in text
    assert (master.state(), plain.state()) == (DevState.STANDBY, DevState.OFF)
    run(master, "On")
    assert master.state() == plain.state() == DevState.ON
    master.adminMode = AdminMode.OFFLINE
    assert run(master, "On") == (ResultCode.FAILED, "On is not allowed in DISABLE")


def test_power_goes_in_stages_and_children_can_be_listed_and_restarted(site):
    journal, names = Journal(site), [f"test/slow/{member}" for member in "abcd"]
    for name in names:
        site.add("Slow", name, Journal=journal.path)
    site.start(module="tests.peers.slow")
    site.add("Slow", "test/slow/absent", "never", adminMode=AdminMode.NOT_FITTED)
    children = [*names, "test/slow/absent"]
    master = start_master(site, Children=children, PowerOrder=["test/slow/c", "*/a", "*/b"])
    a, b, _, d = map(site.proxy, names)

    journal.switch("hold", "b").touch()
    reply = master.On()
    assert (reply[0][0], master.On()[1]) == (ResultCode.STARTED, reply[1])
    wait_until(lambda: master.powerProgress == 50)
    assert (master.powerDoneCount, master.powerDone) == (2, ("test/slow/c", "test/slow/a"))
    journal.switch("hold", "b").unlink()
    assert wait_for_result(master, reply, PATIENCE).code is ResultCode.OK
    assert (journal.take(), master.powerProgress) == (["c On", "a On", "b On", "d On"], 100)
    wait_until(lambda: master.On()[1] == ["the element is already ON"])
    run(a, "Off")
    wait_until(lambda: run(master, "On") and a.state() == DevState.ON)

    journal.take()
    journal.switch("fail", "a").touch()
    d.adminMode = AdminMode.MAINTENANCE
    expected = "Off failed for test/slow/a: it is stuck. Not attempted: test/slow/c"
    assert run(master, "Off") == (ResultCode.FAILED, expected)
    assert (journal.take(), master.powerFailed) == (["b Off"], ("test/slow/a: it is stuck",))
    site.configure(MASTER, ShutdownPastFailures=True)
    master.Init()
    assert run(master, "Off").code is ResultCode.FAILED
    assert journal.take() == ["b Off", "c Off"]

    journal.switch("hold", "b").touch()
    reply = master.Off()
    wait_until(lambda: b.lrcExecuting)
    master.AbortCommands()
    assert wait_for_result(master, reply, PATIENCE).code is ResultCode.ABORTED
    wait_until(lambda: not b.lrcExecuting, what="the child's command is cancelled too")

    found = json.loads(master.GetInventory())
    assert (found[names[0]]["class"], found[names[0]]["serialNumber"]) == ("Slow", "SN-a")
    assert found[names[0]]["versionId"] == a.versionId
    assert found["test/slow/absent"] == {"error": "it is not running"}
    a.gain = 5
    assert (run(master, "RestartChild", "TEST/slow/a").code, a.gain) == (ResultCode.OK, 1)
    assert run(master, "RestartChild", "test/slow/absent").code is ResultCode.FAILED
    with pytest.raises(tango.DevFailed, match="is not a child"):
        master.RestartChild("sys/database/2")


def test_addresses_come_from_the_database(site):
    site.add("AlarmHandler", "test/alarms/a", "other")
    site.add("AlarmHandler", "test/alarms/top", "other", SubAlarmHandlers="test/alarms/a")
    site.add("Logger", "aaa/elt/logger", "other")
    site.add("DishLogger", "test/elt/logger", "other")
    site.db.put_class_property("DishLogger", {"InheritedFrom": ["Logger"]})
    for number in (1, 2):
        site.add("Subarray", f"test/subarray/{number}", "other", adminMode=None)
    master = start_master(site, Services="none")
    assert wait_until(lambda: master.elementDatabaseAddress) == site.full_name("sys/database/2")
    assert master.elementAlarmAddress == site.full_name("test/alarms/top")
    assert master.elementLoggerAddress == site.full_name("test/elt/logger")
    assert master.elementTelModelAddress == ""
    assert master.elementSubarrayAddresses == tuple(
        site.full_name(f"test/subarray/{number}") for number in (1, 2)
    )
    # Subarrays that have never been activated are OFFLINE, and need no running server.
    wait_until(lambda: master.subarrayStates)
    assert master.healthInfo == ("no child counts: none is configured",)


def test_aggregates_follow_their_inputs(site):
    process, first, second = start_rigs(site, 2)
    lines = [
        "highest [m] = max(test/one/*/level)",
        "both = test/one/1/level > 1 and test/one/2/level > 1",
    ]
    master = start_master(site, Aggregates=lines)
    assert master.get_attribute_config("highest").unit == "m"
    highest = site.events(f"{MASTER}/highest")
    put(first, "level", 2)
    put(second, "level", 3, "WARNING")
    assert highest.wait_value(3).quality == WARNING
    wait_until(lambda: master.both is True)
    process.kill()
    highest.wait_quality(INVALID)
    site.configure(MASTER, Aggregates="x = 1 +")
    master.Init()
    assert master.state() == DevState.FAULT
    assert "property Aggregates x:" in master.status()


def test_a_child_that_was_never_given_a_mode_counts_until_someone_writes_one(site):
    _, rig = start_rigs(site, adminMode=None)
    master = start_master(site, Children="test/one/1", Aggregates="most = max(test/one/*/level)")
    wait_until(lambda: master.healthState == HealthState.OK)
    put(rig, "level", 9)
    wait_until(lambda: master.most == 9)
    assert Remote(PATIENCE).admin_mode(site.full_name("test/one/1")) is AdminMode.ONLINE
    rig.SetHealth("FAILED")
    says(master, "test/one/1 is FAILED: told to be FAILED")
    assert not any("FAILED: adminMode" in line for line in master.healthInfo)
    shown = CliRunner().invoke(main, ["status"]).output
    assert "counted as ONLINE: test/one/1" in shown and "out of service" not in shown
    rig.adminMode = AdminMode.MAINTENANCE
    says(master, "test/one/1 is left out: its adminMode is MAINTENANCE")
    wait_until(lambda: master.most is None)
    assert "out of service: test/one/1" in CliRunner().invoke(main, ["status"]).output
