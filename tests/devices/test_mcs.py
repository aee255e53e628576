"""McsBridge through Tango."""

import signal

import pytest
from tango import AttrQuality, CmdArgType, DevFailed, DevState

from ska_elements.model import HealthState, SimulationMode
from ska_elements.protocols.mcs.subsystem import SHELTER
from tests.harness import BIN, free_port, wait_until

NAME = "test/mcs/1"


def start_subsystem(site, port, reply_port, *options):
    command = [BIN / "ska-elements", "sim", "mcs", "--port", port, "--reply-port", reply_port]
    process = site.run([*command, *options])
    process.wait_for("listening")
    return process


def test_two_bridges_share_a_reply_port_and_fail_apart(site):
    shl, asp, reply = free_port(), free_port(), free_port()
    common = {"Host": "127.0.0.1", "ReplyPort": reply, "PollPeriod": 3600}
    site.add("McsBridge", NAME, Port=shl, Subsystem="SHL", MibFile=SHELTER, **common)
    site.add("McsBridge", "test/mcs/2", Port=asp, Subsystem="DP", **common)
    start_subsystem(site, asp, reply, "--subsystem", "DP")
    site.start()
    other = site.proxy("test/mcs/2", DevState.ON)
    subsystem = start_subsystem(site, shl, reply)
    bridge = site.proxy(NAME, DevState.ON)
    wait_until(lambda: (bridge.SUBSYSTEM, other.SUBSYSTEM) == ("SHL", "DP"))
    events = site.events(f"{NAME}/SET_POINT")
    events.wait_value(72)

    subsystem.stop(signal.SIGKILL)
    events.wait_quality(AttrQuality.ATTR_INVALID)
    site.proxy(NAME, DevState.UNKNOWN)
    wait_until(lambda: bridge.healthState == HealthState.FAILED)
    assert (other.state(), other.Ping()) == (DevState.ON, "NORMAL")

    start_subsystem(site, shl, reply)
    events.wait_value(72)
    bridge.Init()
    site.proxy(NAME, DevState.ON)
    assert (bridge.Ping(), other.Ping()) == ("NORMAL", "NORMAL")


def test_the_simulated_shelter_with_its_types_commands_and_faults(site):
    site.add(
        "McsBridge",
        NAME,
        simulationMode=SimulationMode.TRUE,
        PollPeriod=0.2,
        AllowShutdown="true",
        Exclude="LIGHTNING-*",
        OnOperation="Request INI",
        OffOperation="Shutdown",
    )
    site.start()
    bridge = site.proxy(NAME, DevState.ON)
    wait_until(lambda: bridge.sensorTemperatures is not None)
    for name, kind, value in [
        ("SUMMARY", CmdArgType.DevString, "NORMAL"),
        ("SET_POINT", CmdArgType.DevDouble, 72),
        ("PWR_R1_1", CmdArgType.DevBoolean, True),
        ("FAN_SPEED", CmdArgType.DevUShort, 1200),
    ]:
        reading = bridge.read_attribute(name)
        assert (reading.type, reading.value) == (kind, value)
    config = bridge.get_attribute_config("SET_POINT")
    assert (config.label, config.unit) == ("SET-POINT", "°F")
    assert list(bridge.sensorTemperatures) == pytest.approx([72] * 4, abs=0.6)
    assert abs(bridge.clockOffset) < 2
    assert "LIGHTNING_10MIN" not in bridge.get_attribute_list()

    assert list(bridge.ReportBinary("FAN-SPEED")) == [0x04, 0xB0]
    assert len(bridge.RequestBinary(("TMP", b"75.5"))) == 0
    assert bridge.Report("SET-POINT") == "75.5"
    with pytest.raises(DevFailed) as raised:
        bridge.Request("TMP 75.3")
    assert (raised.value.args[0].reason, raised.value.args[0].desc[:5]) == ("Rejected", "0x01!")
    bridge.Request("MUT PWR")
    with pytest.raises(DevFailed, match="outcome unknown"):
        bridge.Request("PWR 101OFF")

    events = site.events(f"{NAME}/POWER_OUTAGE")
    bridge.Request("SUM ERROR POWER-OUTAGE! The mains has failed")
    events.wait_quality(AttrQuality.ATTR_ALARM)
    wait_until(lambda: "The mains has failed" in str(bridge.healthInfo))
    assert (bridge.state(), bridge.healthState) == (DevState.ALARM, HealthState.FAILED)
    before = bridge.badInputs
    bridge.Request("BAD")
    wait_until(lambda: bridge.badInputs > before)
    bridge.Request("CLR")
    site.proxy(NAME, DevState.ON)

    bridge.Off()
    wait_until(lambda: bridge.SUMMARY == "SHUTDWN" and bridge.state() == DevState.OFF)
    bridge.On()
    wait_until(lambda: bridge.SUMMARY == "NORMAL" and bridge.state() == DevState.ON)


def test_a_bad_mib_file_is_a_fault_until_it_is_mended(site, tmp_path):
    path = tmp_path / "X_MIB_init.dat"
    path.write_text("V 2.1 FIR NUL r4 r4\nV 2.2 GAIN 0 i3 i3\n")
    port = free_port()
    site.add("McsBridge", NAME, Host="127.0.0.1", Port=port, Subsystem="SHL", MibFile=path)
    site.add("McsBridge", "test/mcs/2", simulationMode=SimulationMode.TRUE, MibFile=path)
    site.start()
    for name in (NAME, "test/mcs/2"):
        assert "X_MIB_init.dat:2:" in site.proxy(name, DevState.FAULT).status()

    path.write_text("V 2.1 FIR NUL r4 r4\nV 2.2 GAIN 0 i8ur i8ur\n")
    start_subsystem(site, port, 0, "--mib-file", path)
    for name in (NAME, "test/mcs/2"):
        site.proxy(name).Init()
        bridge = site.proxy(name, DevState.ON)
        wait_until(lambda bridge=bridge: bridge.GAIN == 0 and bridge.FIR is not None)
        assert list(bridge.FIR) == [0] * 4
        with pytest.raises(DevFailed, match="AllowShutdown"):
            bridge.Shutdown("SCRAM")


def test_the_lwa_projects_mib_files_become_attributes_with_values(site, corpus):
    counts = {"SHL": 140, "NDP": 2132, "DR1": 85}
    for name in counts:
        path = corpus / "mcs" / f"{name}_MIB_init.dat"
        site.add("McsBridge", f"test/mcs/{name}", simulationMode=SimulationMode.TRUE, MibFile=path)
    site.start()
    for name, count in counts.items():
        bridge = site.proxy(f"test/mcs/{name}", DevState.ON)
        labels = set((corpus / "mcs" / f"{name}_MIB_init.dat").read_text().split())
        names = [info.name for info in bridge.attribute_list_query() if info.label in labels]
        assert len(names) == count
        wait_until(
            lambda bridge=bridge, names=names: all(
                each.quality == AttrQuality.ATTR_VALID for each in bridge.read_attributes(names)
            )
        )


def test_a_mibs_limits_are_each_devices_own_and_an_engineer_can_override_them(site, tmp_path):
    names = {"test/mcs/1": ", max_warning: 4.5", "test/mcs/2": "", "test/mcs/3": ", max_alarm: 3"}
    for name, limit in names.items():
        path = tmp_path / f"{name[-1]}.yaml"
        entries = f"N: {{type: int{limit}}}, 'T{{1..2}}': {{type: float, spectrum: t{limit}}}"
        path.write_text(f"version: 1\nentries: {{{entries}}}")
        site.add(
            "McsBridge", name, simulationMode=SimulationMode.TRUE, MibFile=path, PollPeriod=0.2
        )
    site.start()
    bridges = [site.proxy(name) for name in names]

    def shows(bridge, quality):
        wait_until(lambda: bridge.Request("SET N 5") + bridge.Request("SET T2 5") is not None)
        wait_until(lambda: bridge.N == 5 and bridge.t[1] == 5)
        assert [each.quality.name[5:] for each in bridge.read_attributes(["N", "t"])] == quality

    for bridge, quality in zip(bridges, ["WARNING", "VALID", "ALARM"], strict=True):
        shows(bridge, [quality] * 2)
    bridge = bridges[0]
    config = bridge.get_attribute_config("N")
    assert config.alarms.max_warning == "5"
    assert bridge.get_attribute_config("t").alarms.max_warning == "4.5"
    config.alarms.max_warning = "6"
    bridge.set_attribute_config(config)
    shows(bridge, ["VALID", "WARNING"])
    bridge.Init()
    shows(bridge, ["VALID", "WARNING"])
