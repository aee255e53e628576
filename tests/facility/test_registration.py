import pytest

from ska_elements.facility.findings import Findings
from ska_elements.facility.reader import read_facility
from ska_elements.facility.registration import register
from ska_elements.model import ElementError

FILE = """
classes:
  Pump: {properties: {Speed: 3}, attributes: {flow: {unit: l/s}}}
devices:
  lab/pump/a_1:
    class: Pump
    server: Pumps/one
    alias: main_pump
    adminMode: ONLINE
    properties: {Host: here, Include: [ON, 1e-6, 010, "it's °C"]}
    attributes: {flow: {max_alarm: 5}}
  lab/pump/ax1: {class: Pump, server: Pumps/one, properties: {Host: there}}
"""
PUMP = "lab/pump/a_1"


def apply(site, text, prune=True):
    findings = Findings(site.folder / "lab.yaml")
    findings.path.write_text(text)
    facility = read_facility(findings)
    assert not findings.errors
    return register(site.db, facility, prune=prune)


def value(site, name, device=PUMP):
    return list(site.db.get_device_property(device, name)[name])


def attribute(site, name):
    found = site.db.get_device_attribute_property(PUMP, name)[name]
    return {key: list(lines) for key, lines in found.items()}


def test_registering_again_changes_nothing_and_keeps_what_operators_set(site):
    apply(site, FILE)
    assert set(site.db.get_device_class_list("Pumps/one")) >= {PUMP, "Pump", "dserver/Pumps/one"}
    assert value(site, "Include") == ["ON", "1e-6", "010", "it's °C"]
    assert list(site.db.get_class_property("Pump", "Speed")["Speed"]) == ["3"]
    assert list(site.db.get_class_attribute_property("Pump", "flow")["flow"]["unit"]) == ["l/s"]
    assert attribute(site, "adminMode") == {"__value": ["0"]}

    site.db.command_inout("DbExportDevice", [PUMP, "IOR:", "host", "7", "6"])
    site.db.put_device_attribute_property(
        PUMP, {"adminMode": {"__value": ["1"]}, "flow": {"min_alarm": ["1"]}}
    )
    again = apply(site, FILE)
    assert (again.changes, again.removals) == ([], [])
    assert f"{PUMP} keeps its memorized adminMode OFFLINE, not the file's" in again.warnings[0]
    assert attribute(site, "adminMode") == {"__value": ["1"]}
    assert attribute(site, "flow") == {"max_alarm": ["5"], "min_alarm": ["1"]}
    assert site.db.get_device_info(PUMP).exported

    apply(site, FILE.replace("Pumps/one\n    alias: main_pump", "Pumps/two").replace("here,", "x,"))
    assert site.db.get_device_info(PUMP).ds_full_name == "Pumps/two"
    assert site.db.get_device_from_alias("main_pump") == PUMP
    assert value(site, "Host") == ["x"]
    assert attribute(site, "adminMode") == {"__value": ["1"]}


def test_pruning_removes_what_the_file_dropped_and_nothing_that_others_added(site):
    apply(site, FILE)
    site.add("Valve", "lab/valve/1", server="Pumps/one")
    site.configure(PUMP, FromJive="kept")
    shorter = FILE.replace("Host: here, ", "").replace("max_alarm: 5", "").replace("Speed: 3", "")
    shorter = shorter.replace("unit: l/s", "")
    assert len(apply(site, shorter, prune=False).removals) == 4
    assert value(site, "Host") == ["here"]

    assert len(apply(site, shorter).removals) == 4
    assert (value(site, "Host"), attribute(site, "flow")) == ([], {})
    assert not site.db.get_class_property("Pump", "Speed")["Speed"]
    assert not site.db.get_class_attribute_property("Pump", "flow")["flow"]
    assert value(site, "FromJive") == ["kept"]

    site.configure(PUMP, Host="from Jive")
    assert apply(site, shorter).removals == []

    # SQL takes the underscore in the removed name for any letter.
    plan = apply(site, "devices:\n" + FILE.splitlines()[-1])
    assert [removal.text for removal in plan.removals] == [f"device {PUMP}"]
    assert list(site.db.command_inout("DbGetDeviceWideList", "lab/*")) == [
        "lab/pump/ax1",
        "lab/valve/1",
    ]
    assert value(site, "Host", "lab/pump/ax1") == ["there"]

    site.db.put_property("SkaElements", {"LAB": ["version 2"]})
    with pytest.raises(ElementError, match="from a later release"):
        apply(site, FILE)
