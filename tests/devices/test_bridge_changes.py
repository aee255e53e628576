"""Bridges take up new properties as they run, and what stays keeps its value throughout."""

import json

import pytest
import tango
from tango import AttrQuality, DevState

from ska_elements.model import HealthState, SimulationMode
from ska_elements.protocols.mcs.subsystem import SHELTER
from tests.devices.test_mcs import start_subsystem
from tests.harness import BIN, PATIENCE, free_port, wait_until

KATCP, SECOP, MCS, LINES = (f"lab/bridge/{each}" for each in ("katcp", "secop", "mcs", "lines"))


class Changed:
    def __init__(self, site, name, attribute):
        self._site, self._name = site, name
        self.bridge = site.proxy(name, (DevState.ON, DevState.ALARM))
        self.bridge.set_timeout_millis(round(1000 * PATIENCE))
        wait_until(lambda: self.bridge.read_attribute(attribute).value is not None)
        self._events = [site.events(f"{name}/{each}") for each in (attribute, "connected")]

    def __call__(self, **properties):
        self._site.configure(self._name, **properties)
        assert self.pending()
        self.bridge.ReloadProperties()
        assert self.pending() == []

    def pending(self):
        return json.loads(self.bridge.GetPendingProperties())["pending"]

    def has(self, attribute):
        return attribute in self.bridge.get_attribute_list()

    def assert_no_break(self):
        # Events keep their order, so whatever came before has arrived when this has.
        marker = self._site.events(f"{self._name}/testMode")
        self.bridge.testMode = 1
        marker.wait_value(1)
        values, connected = self._events
        assert AttrQuality.ATTR_INVALID not in {each.quality for each in values.received}
        assert all(connected.values) and not values.errors


def test_each_simulated_bridge_keeps_its_instrument(site):
    simulated = {"simulationMode": SimulationMode.TRUE, "SilenceTimeout": 600, "CommandTimeout": 60}
    site.add("KatcpBridge", KATCP, Include="rx.*", **simulated)
    site.add("SecopBridge", SECOP, Include="types:*", **simulated)
    site.add("DelayLineBridge", LINES, **simulated)
    site.start()

    change = Changed(site, KATCP, "rx_attenuation")
    bridge = change.bridge
    bridge.set_attenuation(["3"])
    change(Include="*", Exclude="rx.power", Sampling="rx.att* none", PollPeriod=0.1)
    assert (bridge.device_status, bridge.serial_number) == (0, "SIM-0001")
    assert bridge.rx_attenuation == 3 and not change.has("rx_power")
    for sensor in ("rx.power", "rx.attenuation"):
        assert "none" in str(bridge.sensor_sampling([sensor]))
    change(OnConnect="call set-attenuation 4", OffOperation="mode off")
    wait_until(lambda: bridge.rx_attenuation == 4 and bridge.state() == DevState.ON)
    bridge.Off()
    change(Inhibits=f"Off if {KATCP}/rx_attenuation > 1")
    assert bridge.state() == DevState.OFF
    with pytest.raises(tango.DevFailed, match="Inhibited"):
        bridge.Off()
    site.configure(KATCP, Sampling="nonsense", Exclude="*")
    with pytest.raises(tango.DevFailed, match="nonsense"):
        bridge.ReloadProperties()
    assert sorted(change.pending()) == ["Exclude", "Sampling"] and change.has("rx_attenuation")
    change.assert_no_break()

    change = Changed(site, SECOP, "types__int")
    bridge = change.bridge
    bridge.types__int = 9
    change(Include="*", NodeLogLevel="info")
    assert bridge.cryo_value == pytest.approx(10, abs=1) and bridge.types__int == 9
    bridge.faults__fail("cryo:status")
    wait_until(lambda: bridge.healthState != HealthState.OK)
    assert "cryo_value" in bridge.PreviewProperties('{"Exclude": ["cryo:*"]}')
    change(Exclude="cryo:*")
    assert bridge.healthState == HealthState.OK and not change.has("cryo_value")
    change.assert_no_break()

    bridge = site.proxy(LINES)
    wait_until(lambda: any(name.startswith("VME_") for name in bridge.get_attribute_list()))
    change = Changed(site, LINES, "TRLY1_DiffPos")
    change(Exclude="VME*", SilenceTimeout=500)
    assert not [name for name in bridge.get_attribute_list() if name.startswith("VME_")]
    change(Exclude="none")
    back = [name for name in bridge.get_attribute_list() if name.startswith("VME_")]
    assert back and any(each.value is not None for each in bridge.read_attributes(back))
    change.assert_no_break()


def test_a_mib_is_edited_and_instruments_move(site, tmp_path):
    (base := tmp_path / "base.yaml").write_text(SHELTER.read_text("utf-8"), "utf-8")
    (mib := tmp_path / "mib.yaml").write_text("version: 1\ninclude: base.yaml\n")
    ports, nodes, reply = (free_port(), free_port()), (free_port(), free_port()), free_port()
    for port, node in zip(ports, nodes, strict=True):
        start_subsystem(site, port, reply)
        site.run([BIN / "ska-elements", "sim", "secop", "--port", node]).wait_for("listening")
    patient = {"Host": "127.0.0.1", "CommandTimeout": 60}
    address = {"Port": ports[0], "ReplyPort": reply, "Subsystem": "SHL", "RequestTimeout": 10}
    site.add("McsBridge", MCS, MibFile=mib, PollPeriod=3600, **address, **patient)
    site.add("SecopBridge", SECOP, Port=nodes[0], SilenceTimeout=600, **patient)
    site.start()

    change = Changed(site, MCS, "TEMPERATURE")
    bridge = change.bridge
    for limit, quality in ((60, AttrQuality.ATTR_WARNING), (90, AttrQuality.ATTR_VALID)):
        text = SHELTER.read_text("utf-8").replace("max_warning: 85", f"max_warning: {limit}")
        base.write_text(text.replace("rpm,", "rpm, scale: 2,").replace("mean", "usual"), "utf-8")
        assert change.pending() == ["MibFile"]
        change()
        assert bridge.read_attribute("TEMPERATURE").quality == quality and bridge.FAN_SPEED == 2400
        assert "usual" in bridge.get_attribute_config("TEMPERATURE").description
        assert not site.db.get_device_attribute_property(MCS, "TEMPERATURE")["TEMPERATURE"]
    # An engineer's limit outranks the MIB's, and taking it away brings back the present MIB's.
    config = bridge.get_attribute_config("TEMPERATURE")
    for given, expected in (("70", 70), ("NaN", 90)):
        config.alarms.max_warning = given
        bridge.set_attribute_config(config)
        assert float(bridge.get_attribute_config("TEMPERATURE").alarms.max_warning) == expected
        base.write_text(base.read_text("utf-8").replace("usual", "very usual"), "utf-8")
        change()
        config = bridge.get_attribute_config("TEMPERATURE")
        assert float(config.alarms.max_warning) == expected
    bridge.Request("TMP 66.0")
    change(PollPeriod=3000)
    assert bridge.SET_POINT == 66
    change(Port=ports[1])
    wait_until(lambda: bridge.SET_POINT == 72)
    change.assert_no_break()

    change = Changed(site, SECOP, "types__int")
    change(OnConnect="write types:_int 9")
    wait_until(lambda: change.bridge.types__int == 9 and change.bridge.state() != DevState.INIT)
    site.configure(SECOP, Port=free_port())
    with pytest.raises(tango.DevFailed, match="the old link is kept"):
        change.bridge.ReloadProperties()
    assert change.bridge.types__int == 9 and change.pending() == ["Port"]
    change(Port=nodes[1], OnConnect="write types:_bool false")
    wait_until(lambda: change.bridge.types__bool is False)
    assert change.bridge.types__int == 7  # The old instrument's set-up has not reached the new.
    change.assert_no_break()
