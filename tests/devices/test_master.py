import pytest
import tango
from tango import DevState

from ska_elements.model import AdminMode, HealthState, SimulationMode
from tests.harness import wait_until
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


def test_on_off_and_standby_reach_the_children_that_have_them(site):
    site.add("Plain", "test/plain/1")
    site.add("EchoBridge", "test/echo/1", Host="::1", OffOperation="refuse", StandbyOperation="on")
    start_rigs(site)
    master = start_master(site, Children=["test/plain/1", "test/echo/1", "test/one/1"])
    plain, bridge = site.proxy("test/plain/1"), site.proxy("test/echo/1", DevState.ON)
    master.On()
    master.Standby()
    assert master.state() == bridge.state() == DevState.STANDBY
    with pytest.raises(tango.DevFailed, match="test/echo/1: the door is open"):
        master.Off()
    assert (master.state(), plain.state()) == (DevState.STANDBY, DevState.OFF)
    master.On()
    assert master.state() == plain.state() == DevState.ON
    master.adminMode = AdminMode.OFFLINE
    with pytest.raises(tango.DevFailed, match="not allowed in DISABLE"):
        master.On()


def test_addresses_come_from_the_database(site):
    site.add("AlarmHandler", "test/alarms/a", "other")
    site.add("AlarmHandler", "test/alarms/top", "other", SubAlarmHandlers="test/alarms/a")
    site.add("Logger", "aaa/elt/logger", "other")
    site.add("DishLogger", "test/elt/logger", "other")
    site.db.put_class_property("DishLogger", {"InheritedFrom": ["Logger"]})
    for number in (1, 2):
        site.add("Subarray", f"test/subarray/{number}", "other")
    master = start_master(site)
    assert wait_until(lambda: master.elementDatabaseAddress) == site.full_name("sys/database/2")
    assert master.elementAlarmAddress == site.full_name("test/alarms/top")
    assert master.elementLoggerAddress == site.full_name("test/elt/logger")
    assert master.elementTelModelAddress == ""
    assert master.elementSubarrayAddresses == tuple(
        site.full_name(f"test/subarray/{number}") for number in (1, 2)
    )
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
