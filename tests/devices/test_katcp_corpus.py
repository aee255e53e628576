"""Recordings of real KATCP devices, replayed to a bridge."""

import csv
import json

import pytest
from tango import AttrQuality, CmdArgType, DevFailed, DevState

from ska_elements.model import HealthState
from tests.harness import wait_until
from tests.peers.scripted_katcp import Scripted

NAME = "test/katcp/1"
TYPES = {
    "float": CmdArgType.DevDouble,
    "integer": CmdArgType.DevLong64,
    "boolean": CmdArgType.DevBoolean,
    "discrete": CmdArgType.DevEnum,
}


def start_bridge(site, port):
    site.add("KatcpBridge", NAME, Host="127.0.0.1", Port=port)
    site.start()
    bridge = site.proxy(NAME, (DevState.ON, DevState.ALARM))
    return bridge, {info.label: info for info in bridge.attribute_list_query_ex()}


def assert_commands(bridge, requests):
    commands = set(bridge.get_command_list())
    assert {name.replace("-", "_") for name in requests} <= commands


def test_the_meerkat_antenna_positioner(site, corpus):
    listing = (corpus / "katcp/meerkat_ap.sensor-list.txt").read_text()
    requests = json.loads((corpus / "katcp/meerkat_ap.requests.json").read_text())
    rows = [line.split()[1:] for line in listing.splitlines() if line.startswith("#")]
    peer = Scripted(
        sensors={row[0]: (row[3], row[-1] if row[3] == "discrete" else "1") for row in rows},
        sensor_list=listing,
        help="".join(f"#help {name} Help\n" for name in requests) + "!help ok 30",
        track_az_el="!track-az-el ok",
    )
    with peer.in_thread() as port:
        bridge, attributes = start_bridge(site, port)
        assert len(rows) == 147
        for name, description, unit, kind, *parameters in rows:
            info = attributes[name]
            assert (info.data_type, info.unit) == (TYPES[kind], unit.replace("\\@", ""))
            assert info.description.startswith(description.replace("\\_", " ").strip())
            labels = parameters if kind == "discrete" else []
            assert list(info.enum_labels) == labels
            assert bridge.read_attribute(info.name).value == (len(labels) - 1 if labels else 1)
        assert_commands(bridge, requests)
        bridge.track_az_el(["1", "2", "3"])
        assert "?track-az-el 1 2 3" in peer.requests
        wait_until(lambda: bridge.healthState == HealthState.FAILED)


def test_the_roach2_board(site, corpus):
    with (corpus / "katcp/roach2.sensors.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    lines = [" ".join(field.replace(" ", "\\_") for field in row.values()) for row in rows]
    peer = Scripted(
        "#version alpha\n#build-state 2018",
        {row["name"]: ("integer", number) for number, row in enumerate(rows)},
        sensor_list="".join(f"#sensor-list {line} -2147483648 2147483647\n" for line in lines)
        + "!sensor-list ok 25",
    )
    peer.stamp = 1700000000500
    with peer.in_thread() as port:
        bridge, attributes = start_bridge(site, port)
        assert len(rows) == 25
        for number, row in enumerate(rows):
            info = attributes[row["name"]]
            reading = bridge.read_attribute(info.name)
            assert (info.data_type, info.unit) == (CmdArgType.DevLong64, row["units"])
            assert (reading.value, reading.time.totime()) == (number, 1700000000.5)


@pytest.mark.parametrize(("version", "at"), [("v4", 1798166001.209), ("v5", 1798166009.086)])
def test_the_casper_c_library(site, corpus, version, at):
    transcript = (corpus / f"katcp/casper_c_example_{version}.transcript.txt").read_text()
    peer = Scripted.replaying(transcript)
    peer.answers["sensor-value"] = peer.answers["?sensor-value"]
    with peer.in_thread() as port:
        bridge, attributes = start_bridge(site, port)
        reading = bridge.read_attribute("check_integer_simple")
        assert (reading.value, reading.quality) == (2, AttrQuality.ATTR_WARNING)
        assert reading.time.totime() == pytest.approx(at, abs=1e-4, rel=0)
        assert attributes["check.integer.simple"].unit == ""
        component = "katcp-device" if version == "v4" else "mylabel"
        assert bridge.read_attribute(attributes[f"version:{component}"].name).value == "myversion"
        requests = [line.split()[2] for line in transcript.splitlines() if "< #help" in line]
        assert len(requests) == 35
        assert_commands(bridge, requests)
        assert list(bridge.log_level([])) == ["info"]
        for name, text in [
            ("check-fail", "saw fail check"),
            ("check-own", "42"),
            ("nope", "unknown command"),
        ]:
            with pytest.raises(DevFailed, match=text):
                bridge.Request([name])
        assert "[" not in "".join(peer.requests)
        assert bridge.badInputs == 0


@pytest.mark.parametrize(("version", "at"), [("v4", 1798165923.563), ("v5", 1798165924.503655)])
def test_katcp_python(site, corpus, version, at):
    transcript = (corpus / f"katcp/katcp_python_{version}.transcript.txt").read_text()
    with Scripted.replaying(transcript).in_thread() as port:
        bridge, _ = start_bridge(site, port)
        assert (bridge.fan.name, bridge.psu_voltage, bridge.t0) == ("nominal", 4.5, 1600000000.5)
        stamp = bridge.read_attribute("psu_voltage").time.totime()
        assert stamp == pytest.approx(at, abs=1e-4, rel=0)
        assert (bridge.version_katcp_device, bridge.badInputs) == ("demo-1.0", 0)
