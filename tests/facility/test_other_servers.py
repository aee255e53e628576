"""Facility files that other people wrote, for their own servers."""

import json

import pytest

from ska_elements.facility.check import check_file
from ska_elements.facility.paths import with_state_directory
from ska_elements.facility.writer import as_dsconfig
from ska_elements.model import AdminMode, ElementError


def checked(path, content):
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    found = check_file(path)
    return found.facility, [each.text for each in found.findings if each.is_error]


def test_every_facility_of_the_corpus_passes_and_nothing_is_added_to_it(corpus, tmp_path):
    files = [path for path in corpus.rglob("*.json") if '"servers"' in path.read_text()]
    assert len(files) >= 2
    for path in files:
        facility, errors = checked(tmp_path / path.name, path.read_text())
        assert errors == []
        assert with_state_directory(facility, tmp_path) == facility
        instances = (
            i for s in json.loads(path.read_text())["servers"].values() for i in s.values()
        )
        given = {name: d for i in instances for c in i.values() for name, d in c.items()}
        assert [device.name.text for device in facility.devices] == list(given)
        for device in facility.devices:
            assert not any(each.is_implied for each in device.properties)
            own = {each.name for each in device.properties if not each.attribute}
            assert own <= set(given[device.name.text].get("properties", ()))


def test_dsconfigs_two_layouts_mean_the_same(tmp_path):
    classes = {"KatcpBridge": {"lab/rx/1": {"properties": {"Host": ["rx"]}}}}
    first, _ = checked(tmp_path / "a.json", {"servers": {"ElementServer/rx": classes}})
    second, _ = checked(tmp_path / "a.json", {"servers": {"ElementServer": {"rx": classes}}})
    assert first == second and first.servers == ["ElementServer/rx"]


def test_a_namesake_of_our_class_is_left_alone_and_ours_in_a_teams_program_is_not(tmp_path):
    def one(kind, properties):
        entry = {"class": kind, "server": "Theirs/1", "properties": properties}
        return checked(tmp_path / "f.yaml", {"devices": {"lab/a/1": entry}})

    facility, _ = one("AlarmHandler", {"SubscribeRetryPeriod": "30"})
    (device,) = with_state_directory(facility, tmp_path).devices
    assert [each.name for each in device.properties] == ["SubscribeRetryPeriod"]
    assert one("KatcpBridge", {"Host": "rx"})[0].devices[0].mode("adminMode") is AdminMode.ONLINE
    assert "did you mean Port?" in one("KatcpBridge", {"Host": "rx", "Prot": "1"})[1][0]


def test_a_name_that_json2tango_refuses_is_not_exported(tmp_path):
    facility, _ = checked(tmp_path / "f.yaml", "devices: {lab/h+v/1: {class: ElementMaster}}")
    with pytest.raises(ElementError, match=r"rename lab/h\+v/1, or use `ska-elements register`"):
        as_dsconfig(facility)


def test_aliases_are_those_of_the_file_or_external(tmp_path):
    def master(*children):
        devices = {
            "lab/m/1": {
                "class": "ElementMaster",
                "alias": "m",
                "properties": {"Children": children},
            },
            "lab/m/2": {"class": "ElementMaster", "alias": "Rx"},
        }
        return checked(tmp_path / "f.yaml", {"external": ["tx"], "devices": devices})[1]

    assert master("rx", "tx") == []
    assert "nor a known alias" in master("rxx")[0]
    assert "duplicate" in master("rx", "lab/m/2")[0]
    assert "make a loop" in master("m")[0]
