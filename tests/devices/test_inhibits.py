"""Inhibits through Tango, by every way into a device."""

import json
import sys

import pytest
from tango import DevFailed, DevState

from ska_elements.devices import wait_for_result
from ska_elements.model import AdminMode, HealthState, ResultCode, SimulationMode
from tests.harness import PATIENCE, free_port, wait_until
from tests.peers.slow import Journal

MODULE = "tests.peers.overriders"
WINDY = "test/wx/1/level > 15"
UP = (DevState.ON, DevState.ALARM)


def blow(station, speed, *devices):
    station.Set(json.dumps(["level", speed, "VALID"]))
    for device in devices:
        if speed > 15:
            wait_until(lambda device=device: "is true" in str(device.activeInhibits))
        else:
            wait_until(lambda device=device: not device.activeInhibits)


def refused(call, *arguments, cause="level = 20"):
    with pytest.raises(DevFailed, match=f"is inhibited.*{cause}") as refusal:
        call(*arguments)
    assert refusal.value.args[0].reason == "Inhibited"


def test_commands_and_writes_are_refused_unless_the_formula_is_known_to_be_false(site):
    journal = Journal(site)
    site.add("Rig", "test/wx/1", "weather")
    site.add("Slow", "test/slow/a", Journal=journal.path, Inhibits=f"* except Off if {WINDY}")
    site.add("Rig", "test/rig/1", Inhibits=f"plain, az.target if {WINDY}")
    site.add("Rig", "test/rig/2", Inhibits="Burst when it blows")
    site.start(module=MODULE)
    slow, rig = site.proxy("test/slow/a", DevState.ON), site.proxy("test/rig/1", DevState.ON)

    refused(slow.Do, "x", cause="is not known")
    wait_until(lambda: slow.healthState == HealthState.DEGRADED)
    refused(site.proxy("test/rig/2", DevState.FAULT).Burst, 1, cause="cannot be read")
    wait_until(lambda: '"az.target" matches no' in str(rig.healthInfo))
    rig.Define(json.dumps([{"name": "az.target", "writable": True}]))

    weather = site.start("weather", MODULE)
    blow(station := site.proxy("test/wx/1", DevState.ON), 3, slow, rig)
    wait_until(lambda: slow.healthState == rig.healthState == HealthState.OK)
    rig.plain = rig.az_target = slow.gain = 2
    journal.switch("hold", "a").touch()
    running, queued = slow.Do("first"), slow.Do("second")

    blow(station, 20, slow, rig)
    journal.switch("hold", "a").unlink()
    code, message = wait_for_result(slow, queued, PATIENCE)
    assert (code, "Do is inhibited" in message) == (ResultCode.NOT_ALLOWED, True)
    assert wait_for_result(slow, running).code is ResultCode.OK
    refused(slow.SetState, "OFF")
    refused(slow.ScheduleCommand, ["+1", "On"])
    for device, name in ((rig, "plain"), (rig, "az_target"), (slow, "gain")):
        refused(device.write_attribute, name, 5)
        assert device.read_attribute(name).value == 2
    assert f"Inhibited: * except Off: {WINDY} is true" in slow.status()
    assert slow.healthState == HealthState.OK

    timed = slow.ScheduleCommand(["+0.1", "Off"])
    assert wait_for_result(slow, timed, PATIENCE).code is ResultCode.OK
    assert journal.take() == ["a first", "a Off"]
    slow.AbortCommands(), slow.CancelCommand("x"), slow.GetVersionInfo(), slow.Init()
    slow.adminMode, slow.loggingLevel = AdminMode.OFFLINE, 5

    blow(station, 3, slow)
    weather.kill()
    wait_until(lambda: slow.activeInhibits)
    refused(slow.SetState, "ON", cause="is not known")


def test_no_way_into_an_instrument_gets_round_an_inhibit(site):
    site.run([sys.executable, "-m", "tests.peers.aiokatcp_server", port := free_port()])
    site.add("Rig", "test/wx/1")
    at = {"Host": "127.0.0.1", "Port": port, "OnOperation": "echo on", "RequestTimeout": 600}
    site.add("Careful", "test/ap/1", Inhibits=f"?echo status ecoh if {WINDY}", **at)
    site.add("KatcpBridge", "test/ap/2", Inhibits=f"* except echo if {WINDY}", **at)
    simulated = {"simulationMode": SimulationMode.TRUE}
    site.add("McsBridge", "test/mcs/1", Inhibits=f"TMP Shutdown if {WINDY}", **simulated)
    site.start(module=MODULE)
    station, *bridges = (site.proxy(f"test/{n}", UP) for n in ("wx/1", "ap/1", "ap/2", "mcs/1"))
    named, wide, mcs = bridges
    wait_until(lambda: '"ecoh" matches no' in str(named.healthInfo))
    blow(station, 3, *bridges)
    assert named.echo(["x"]) == ["x"]
    assert "Inhibits" not in str(wide.healthInfo) + str(mcs.healthInfo)

    first, second = named.StartOperation(["gated", "x"]), named.StartOperation(["echo", "x"])
    timed = named.ScheduleCommand(["+0.1", "StartOperation", "Request", "echo"])
    blow(station, 20, *bridges)
    wait_until(lambda: named.waiting([]) != ["0"])
    named.open_gate([])
    assert wait_for_result(named, first, PATIENCE).code is ResultCode.OK
    for reply in (second, timed):
        assert wait_for_result(named, reply, PATIENCE).code is ResultCode.NOT_ALLOWED

    refused(named.echo, ["x"])
    refused(named.status_, [])
    refused(named.On)
    refused(named.Greet)
    refused(named.Request, ["?ECHO", "x"])
    refused(named.RequestBinary, ("?echo x", b""))
    refused(named.StartOperation, ["Request", "echo"])
    refused(named.ScheduleCommand, ["+9", "StartOperation", "echo"])
    refused(wide.Request, ["say", "x"])
    assert json.loads(wide.Request(["echo", "x"]))["reply"] == ["x"]
    assert wait_for_result(wide, wide.StartOperation(["echo"]), PATIENCE).code is ResultCode.OK
    assert wide.Request(["help"])
    refused(mcs.Request, "tmp 70")
    refused(mcs.RequestBinary, ("TMP", b"70"))
    refused(mcs.Request, "SHT")
    refused(mcs.ScheduleCommand, ["+9", "StartOperation", "Request", "TMP 70"])
    assert mcs.Ping()


def test_secop_and_the_delay_line_are_inhibited(site):
    site.add("Rig", "test/wx/1")
    simulated = {"simulationMode": SimulationMode.TRUE}
    site.add("SecopBridge", "test/secop/1", Inhibits=f"cryo:target if {WINDY}", **simulated)
    site.add("SecopBridge", "test/secop/2", Inhibits=f"* if {WINDY}", **simulated)
    site.add("DelayLineBridge", "test/line/1", Inhibits=f"Steering* if {WINDY}", **simulated)
    site.start(module=MODULE)
    names = ("wx/1", "secop/1", "secop/2", "line/1")
    station, *bridges = (site.proxy(f"test/{name}", UP) for name in names)
    named, wide, line = bridges
    blow(station, 3, *bridges)
    named.cryo_target = 20
    assert "Inhibits" not in str([each.healthInfo for each in bridges])

    blow(station, 20, *bridges)
    for node in (named, wide):
        refused(node.write_attribute, "cryo_target", 30)
    assert float(named.Read("cryo:target")) == 20
    named.cryo_ramp = 30
    refused(wide.write_attribute, "cryo_ramp", 30)
    assert wide.Describe()
    assert wait_for_result(wide, wide.StartOperation(["cryo:stop"]), PATIENCE).code is ResultCode.OK
    refused(line.StartOperation, ["steeringon", "1"])
    refused(line.ScheduleCommand, ["+9", "StartOperation", "SteeringOn", "1"])
    refused(line.SteeringOff, [1, 0])
    assert line.ListStreams()
