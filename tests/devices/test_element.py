import json
import subprocess
import sys

import pytest
import tango
from tango import DevState, EventType

from ska_elements.model import AdminMode, ControlMode, HealthState, SimulationMode, TestMode
from tests.harness import Site, free_port, wait_until
from tests.hosts import hosts
from tests.runtime.rigs import MODULE, listening, put, start_rigs


def test_every_attribute_is_described_and_offers_events(site):
    for tango_class in ("ElementMaster", "EchoBridge"):
        site.add(tango_class, f"test/{tango_class}/1", Host="127.0.0.1")
    site.start(module=MODULE)
    for name, state in (("ElementMaster", DevState.STANDBY), ("EchoBridge", DevState.ON)):
        device = site.proxy(f"test/{name}/1", state)
        site.events(f"test/{name}/1/adminMode")  # so that the event socket stays connected
        for info in device.attribute_list_query_ex():
            assert info.label
            assert info.description != "No description", info.name
            for kind in (EventType.CHANGE_EVENT, EventType.ARCHIVE_EVENT):
                device.unsubscribe_event(device.subscribe_event(info.name, kind, lambda _: None))
        assert not device.polling_status()
        assert site.db.get_class_property(name, "Description")["Description"][0].endswith(".")
        assert device.GetVersionInfo() == [f"{name}, {device.buildState}"]
        assert device.versionId in device.buildState
        assert device.get_attribute_config("buildState").disp_level == tango.DispLevel.EXPERT


def test_modes_drive_state_and_health_with_events(site):
    _, rig = start_rigs(site, adminMode=None)
    assert (rig.adminMode, rig.state()) == (AdminMode.MAINTENANCE, DevState.ON)
    assert rig.read_attribute("adminMode").w_value == AdminMode.MAINTENANCE
    assert "MAINTENANCE" in rig.healthInfo[0]
    states = site.events("test/one/1/State", EventType.ARCHIVE_EVENT)
    health = listening(site, rig, "healthState")
    for mode, state, shown in [
        (AdminMode.ONLINE, DevState.ON, HealthState.OK),
        (AdminMode.OFFLINE, DevState.DISABLE, HealthState.UNKNOWN),
        (AdminMode.MAINTENANCE, DevState.ON, HealthState.OK),
        (AdminMode.NOT_FITTED, DevState.DISABLE, HealthState.OK),
    ]:
        rig.adminMode = mode
        assert (rig.state(), rig.healthState) == (state, shown)
        states.wait_value(state)
        health.wait_value(shown)
    with pytest.raises(tango.DevFailed, match="go to MAINTENANCE first"):
        rig.adminMode = AdminMode.ONLINE
    with pytest.raises(tango.DevFailed, match="no simulationMode TRUE"):
        rig.simulationMode = SimulationMode.TRUE
    with pytest.raises(tango.DevFailed, match="no State MOVING"):
        rig.SetState("MOVING")
    rig.Init()
    assert (rig.adminMode, rig.simulationMode) == (AdminMode.NOT_FITTED, SimulationMode.FALSE)


def test_memorized_modes_survive_a_kill(site):
    site.add("EchoBridge", "test/echo/1", Host="127.0.0.1")
    process = site.start(module=MODULE)
    modes = {
        "simulationMode": SimulationMode.TRUE,
        "testMode": TestMode.TEST,
        "controlMode": ControlMode.LOCAL,
        "adminMode": AdminMode.RESERVED,
    }
    for name, mode in modes.items():
        site.proxy("test/echo/1").write_attribute(name, mode)
    process.kill()
    process = site.start(module=MODULE)
    bridge = site.proxy("test/echo/1", DevState.DISABLE)
    assert {name: bridge.read_attribute(name).value for name in modes} == modes
    assert "connected" not in process.output


def test_a_bad_property_gives_fault_and_init_mends_it(site):
    _, rig = start_rigs(site, Gain="80a", SkaLevel=9)
    assert (rig.state(), rig.healthState) == (DevState.FAULT, HealthState.FAILED)
    assert 'property Gain "80a" is not a number' in rig.status()
    assert "property SkaLevel 9 is not between 1 and 4" in rig.healthInfo[0]
    site.configure("test/one/1", Gain=2, SkaLevel=1)
    rig.Init()
    assert (rig.state(), rig.healthState, list(rig.healthInfo)) == (DevState.ON, HealthState.OK, [])
    site.db.put_device_attribute_property("test/one/1", {"simulationMode": {"__value": ["1"]}})
    rig.Init()
    assert rig.state() == DevState.FAULT
    assert "memorized simulationMode" in rig.status()
    rig.simulationMode = SimulationMode.FALSE
    rig.Init()
    assert rig.state() == DevState.ON


@pytest.mark.forked
def test_a_device_rides_out_a_database_that_is_down(tmp_path):
    with Site(tmp_path / "other", database=tmp_path / "tango.db") as other:
        other.add("EchoBridge", "test/echo/1", Host="127.0.0.1", adminMode=AdminMode.OFFLINE)
        process = other.start(module=MODULE)
        bridge = other.proxy("test/echo/1", DevState.DISABLE)
        other.database_process.kill()
        bridge.Init()
        assert bridge.state() == DevState.DISABLE
        with pytest.raises(tango.DevFailed, match="database"):
            bridge.adminMode = AdminMode.ONLINE
        wait_until(lambda: "without the database" in bridge.status())
        other.start_database()
        wait_until(lambda: bridge.state() == DevState.ON)
        assert bridge.set_point == 1
        assert process.stop() == 0


def test_the_log_reaches_tango_targets_and_stays_one_line(site, tmp_path):
    process, rig = start_rigs(site)
    rig.add_logging_target(f"file::{tmp_path}/rig.log")
    rig.set_logging_level(tango.LogLevel.LOG_WARN)
    rig.Log("first\n2026 ERROR forged \x1b[2J")
    wait_until(lambda: "first" in (tmp_path / "rig.log").read_text())
    assert "test/one/1: first\\n2026 ERROR forged \\x1b[2J\n" in process.output


REMOTE_CLIENT = """
import json, sys, tango
rig, results = tango.DeviceProxy(sys.argv[1]), {}
for name, request in {
    "read": lambda: rig.level,
    "query": lambda: rig.Caller(),
    "command": lambda: rig.SetHealth("OK"),
    "mode": lambda: rig.write_attribute("controlMode", 0),
    "plain": lambda: rig.write_attribute("plain", 1),
    "dynamic": lambda: rig.write_attribute("x", 1),
    "init": lambda: rig.Init(),
    "update": lambda: rig.UpdateServer(),
    "reload": lambda: rig.ReloadProperties(),
    "restart": lambda: tango.DeviceProxy(rig.adm_name()).DevRestart(rig.dev_name()),
}.items():
    try:
        results[name] = request()
    except tango.DevFailed as error:
        results[name] = error.args[0].reason
print(json.dumps(results))
"""


@pytest.mark.system
@pytest.mark.forked
def test_local_control_refuses_another_host(tmp_path):
    with hosts(2) as (near, far), Site(tmp_path, host=near.address) as site:
        endpoint = {"ORBendPoint": f"giop:tcp:{near.address}:{free_port()}"}
        process, rig = start_rigs(site, env=endpoint)

        def remote():
            rig.Define('[{"name": "x", "writable": true}]')
            client = [
                *far.prefix,
                sys.executable,
                "-c",
                REMOTE_CLIENT,
                site.full_name("test/one/1"),
            ]
            return json.loads(subprocess.check_output(client))

        passed = {"read": 0.0, "query": far.address, "restart": None}
        acts = ("command", "mode", "plain", "dynamic", "init", "update", "reload")
        assert remote() == passed | dict.fromkeys(acts)
        rig.controlMode = ControlMode.LOCAL
        assert remote() == passed | dict.fromkeys(acts, "NotAllowed")
        assert rig.controlMode == ControlMode.LOCAL
        rig.Init()
        put(rig, "level", 0)
        rig.controlMode = ControlMode.REMOTE
        assert remote() == passed | dict.fromkeys(acts)
        # Nor can a device that is LOCAL be removed through another of its server.
        info = tango.DbDevInfo()
        info.name, info._class, info.server = "test/one/9", "Rig", rig.info().server_id
        site.db.add_device(info)
        rig.UpdateServer()
        site.proxy("test/one/9", DevState.ON).controlMode = ControlMode.LOCAL
        site.db.delete_device("test/one/9")
        assert remote() == passed | dict.fromkeys(acts) | {"update": "NotAllowed"}
        assert process.stop() == 0
        assert "NotAllowed" not in process.output


@pytest.mark.forked
def test_a_mode_that_nobody_chose_is_marked_until_someone_writes_one(tmp_path):
    def mode():
        reading = rig.read_attribute("adminMode")
        return reading.value, reading.quality

    unchosen = AdminMode.MAINTENANCE, tango.AttrQuality.ATTR_CHANGING
    chosen = AdminMode.MAINTENANCE, tango.AttrQuality.ATTR_VALID
    with Site(tmp_path / "other", database=tmp_path / "tango.db") as other:
        other.add("Rig", "test/one/1", adminMode=None)
        other.start(module=MODULE)
        rig = other.proxy("test/one/1", DevState.ON)
        other.database_process.kill()
        rig.Init()
        assert mode() == unchosen
        for text in (rig.status(), *rig.healthInfo):
            assert "counts as ONLINE" in text and "out of service" not in text
        other.start_database()
        events = other.events("test/one/1/adminMode")
        wait_until(lambda: rig.write_attribute("adminMode", AdminMode.MAINTENANCE) or True)
        events.wait(lambda event: (event.value, event.quality) == chosen)
        assert "alarms are out of service" in rig.status()
        rig.Init()
        assert mode() == chosen
        other.database_process.kill()
        rig.Init()
        assert mode() == chosen
