"""KatcpBridge through Tango, against other people's servers."""

import json
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from tango import AttrQuality, CmdArgType, DevFailed, DevState

from ska_elements.console.access import Visitor
from ska_elements.console.actions import Action, perform
from ska_elements.model import HealthState, SimulationMode
from tests.harness import ROOT, free_port, wait_until
from tests.peers.scripted_katcp import Scripted

NAME = "test/katcp/1"
UP = (DevState.ON, DevState.ALARM)


def start_bridge(site, port, state=UP, **properties):
    site.add("KatcpBridge", NAME, Host="127.0.0.1", Port=port, **properties)
    server = site.start()
    return server, site.proxy(NAME, state)


def start_aiokatcp(site, port):
    peer = site.run([sys.executable, "-m", "tests.peers.aiokatcp_server", port])
    peer.wait_for("listening")
    return peer


def test_sensors_are_attributes_that_follow_the_instrument(site):
    start_aiokatcp(site, port := free_port())
    server, bridge = start_bridge(site, port, Exclude="peer", Sampling="rx.* differential 1")
    for name, kind, value in [
        ("rx_lna_temp", CmdArgType.DevDouble, 18.5),
        ("count", CmdArgType.DevLong64, 7),
        ("locked", CmdArgType.DevBoolean, True),
        ("mode", CmdArgType.DevEnum, 1),
        ("note", CmdArgType.DevString, "two words"),
        ("version_katcp_device", CmdArgType.DevString, "peer-1.2"),
    ]:
        reading = bridge.read_attribute(name)
        assert (reading.type, reading.value) == (kind, value)
    config = bridge.get_attribute_config("rx_lna_temp")
    assert (config.label, config.unit) == ("rx.lna-temp", "K")
    assert "About rx.lna-temp" in config.description
    assert list(bridge.get_attribute_config("mode").enum_labels) == ["idle", "going-to-stow"]
    assert "peer" not in bridge.get_attribute_list()

    events = site.events(f"{NAME}/rx_lna_temp")
    for status, quality in [
        ("warn", AttrQuality.ATTR_WARNING),
        ("unreachable", AttrQuality.ATTR_INVALID),
        ("error", AttrQuality.ATTR_ALARM),
    ]:
        bridge.set(["rx.lna-temp", "30", status, "1700000100.5"])
        assert events.wait_quality(quality).time.totime() == 1700000100.5

    bridge.set(["device-status", "degraded", "warn"])
    wait_until(lambda: bridge.healthState == HealthState.DEGRADED)
    assert "device-status is degraded" in str(bridge.healthInfo)
    bridge.say(["bearing is hot"])
    server.wait_for("drive: bearing is hot")

    bridge.add(["new.sensor"])
    wait_until(lambda: bridge.read_attribute("new_sensor").value == 42)
    bridge.remove(["new.sensor"])
    wait_until(lambda: "new_sensor" not in bridge.get_attribute_list())


def test_requests_are_commands(site):
    start_aiokatcp(site, port := free_port())
    _, bridge = start_bridge(site, port, MaxMessageSize=700_000, CommandTimeout=30)
    bridge.set_timeout_millis(40_000)
    assert list(bridge.echo(["a b", ""])) == ["a b", ""]
    assert json.loads(bridge.Request(["echo", "x"])) == {"reply": ["x"], "informs": [["x"]]}
    assert bridge.RequestBinary(("echo 1", bytes(range(256)))) == ("ok 1", bytes(range(256)))
    assert len(bridge.big(["600000"])[0]) == 600_000
    (clashing,) = [n for n in bridge.get_command_list() if n.lower().startswith("status_")]
    assert list(bridge.command_inout(clashing, [])) == ["programmed"]
    for command, argument, text in [
        ("refuse", [], "the brake is on"),
        ("big", ["800000"], "limit of 700000 bytes"),
        ("halt", [], "AllowHalt"),
        ("Request", ["restart"], "AllowRestart"),
        ("RequestBinary", ("halt", b""), "AllowHalt"),
    ]:
        with pytest.raises(DevFailed, match=text):
            bridge.command_inout(command, argument)

    def in_console(command, typed):
        action = Action("command", {NAME: [command]}, "operator", typed, "")
        return perform(action, Visitor("127.0.0.1", True, False)).text.splitlines()[1:]

    assert in_console("sensor_value", "count") == [
        "#sensor-value 1700000000.25 1 count nominal 7",
        "!sensor-value ok 1",
    ]
    assert "#help refuse Fail." in in_console("help", "")
    assert in_console(clashing, "") == ["programmed"]

    events, other = site.events(f"{NAME}/count"), site.proxy(NAME)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(bridge.gated, ["at last"])
        wait_until(lambda: list(other.waiting([])) == ["1"])
        other.set(["count", "8", "nominal"])
        events.wait_value(8)
        assert (other.count, slow.done()) == (8, False)
        other.open_gate([])
        assert list(slow.result()) == ["at last"]


def test_it_outlives_a_late_frozen_and_killed_instrument(site):
    _, bridge = start_bridge(site, port := free_port(), DevState.UNKNOWN, SilenceTimeout=2)
    peer = start_aiokatcp(site, port)
    site.proxy(NAME, UP)
    events = site.events(f"{NAME}/count")

    peer.send(signal.SIGSTOP)
    events.wait_quality(AttrQuality.ATTR_INVALID)
    wait_until(lambda: bridge.healthState == HealthState.FAILED and "silent" in bridge.status())
    peer.send(signal.SIGCONT)
    events.wait_value(7)

    peer.kill()
    events.wait_quality(AttrQuality.ATTR_INVALID)
    site.proxy(NAME, DevState.UNKNOWN)
    assert bridge.read_attribute("version_katcp_device").quality == AttrQuality.ATTR_INVALID
    start_aiokatcp(site, port)
    events.wait_value(7)
    wait_until(lambda: bridge.healthState == HealthState.OK and bridge.version_katcp_device)


def test_katcp_python_as_a_version_4_server(site):
    script, port = ROOT / "tests/peers/katcp_python_server.py", free_port()
    site.run([ROOT / ".venv-katcp/bin/python", script, port, "4"]).wait_for("listening")
    _, bridge = start_bridge(site, port)
    assert bridge.read_attribute("psu_voltage").time.totime() == 1700000000.25
    assert (bridge.synced, bridge.fan.name, bridge.count) == (1600000000.5, "nominal", 3)
    assert bridge.build_state_katcp_device == "old-1.0rc2"
    events = site.events(f"{NAME}/psu_voltage")
    bridge.set_voltage(["6"])
    event = events.wait_value(6)
    assert (event.quality, event.time.totime()) == (AttrQuality.ATTR_ALARM, 1700000001.5)


def test_awkward_names_labels_text_and_times_all_reach_tango(site):
    names = ["a-b", "a.b", "Case", "case", "state", "status", "3v3", "x" * 300, "caf\xe9/*"]
    sensors = {name: ("integer", number) for number, name in enumerate(names)}
    sensors["text"] = ("string", "\xce\xa9\\0end")
    sensors["gain"] = ("discrete \\@ on ON -1 \xce\xa9 \xce\xa8", "-1")
    sensors["single"] = ("discrete only", "only")
    peer = Scripted(sensors=sensors, go="not a message\n#sensor-status 9e10 1 3v3 warn 77\n!go ok")
    with peer.in_thread() as port:
        _, bridge = start_bridge(site, port)
        attributes = {info.label: info.name for info in bridge.attribute_list_query_ex()}
        read = {name: bridge.read_attribute(attributes[name]).value for name in sensors}
        assert [read[name] for name in names] == list(range(len(names)))
        assert (read["text"][-3:], read["gain"], read["single"]) == ("end", 3, 0)
        events = site.events(f"{NAME}/{attributes['3v3']}")
        bridge.Request(["go"])
        events.wait_value(77)
        wait_until(lambda: bridge.badInputs == 1)


def test_a_simulated_bridge_is_tripped_through_its_own_commands(site):
    site.add("KatcpBridge", NAME, simulationMode=SimulationMode.TRUE)
    site.start()
    bridge = site.proxy(NAME, DevState.ON)
    bridge.sim_set(["rx.lna-temp", "30"])
    wait_until(lambda: bridge.healthState == HealthState.DEGRADED)
    site.proxy(NAME, DevState.ALARM)
    bridge.sim_release([])
    wait_until(lambda: bridge.healthState == HealthState.OK)
    site.proxy(NAME, DevState.ON)
