"""What release 0.1 wrote, read by this one. Only the way of opening a file may change here."""

import contextlib
import json
import subprocess
import time

import numpy as np
import pytest
from astropy.io import fits

from ska_elements import archive
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.soundness import is_sound
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.archive import catalogue, reader
from ska_elements.archive.database import connect
from ska_elements.archive.history import from_json
from ska_elements.archive.location import PASSWORD_VARIABLE, locate
from ska_elements.facility.check import check_file
from ska_elements.facility.writer import class_entries, device_entry
from ska_elements.logs.files import LogFiles
from ska_elements.parsing.names import facility_of, short_name
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.fits.records import CommandRecord, LogRecord
from ska_elements.protocols.delayline.messages import Ack, Chunk, Status
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.references import References
from tests.archive.rig import T0, Rig
from tests.devices.archive_site import SOURCE, TYPED, expected
from tests.facility.launched import Launched
from tests.formats.sample import MADE_IN, learned_interface, unpack
from tests.harness import wait_until
from tests.mariadb import PASSWORD, Mariadb

EVER = (0, 2**32)


@pytest.fixture
def folder(tmp_path):
    return unpack("0.1", tmp_path / "sample")


@pytest.fixture
def devices(folder):
    return folder / "state/devices"


@pytest.mark.parametrize("name", ["facility.yaml", "facility.json"])
def test_facility_files(folder, name):
    file = folder / name
    file.write_text(file.read_text().replace(str(MADE_IN), str(folder)))
    checked = check_file(file)
    assert checked.facility, checked.findings.errors
    entries = {each.name.text: device_entry(each) for each in checked.facility.devices}
    assert (len(entries), list(checked.facility.servers)) == (9, ["ElementServer/all"])
    assert entries["old/katcp/1"] == {
        "class": "KatcpBridge",
        "alias": "receiver",
        "adminMode": "ONLINE",
        "simulationMode": "TRUE",
        "attributes": {"rx_lna_temp": {"max_warning": ["30"]}},
    }
    assert entries["old/mcs/1"]["properties"] == {"MibFile": [str(folder / "mib.yaml")]}
    assert class_entries(checked.facility) == {"McsBridge": {"properties": {"PollPeriod": ["1"]}}}


@pytest.mark.parametrize("name", ["rules.yaml", "rules.csv"])
def test_rule_files(folder, name):
    found = read_rules(folder / name)
    assert found.mistakes == found.notes == []
    high, parked, unused = (rule for _, rule in found.rules)
    assert (high.tag, high.deadband, high.priority) == ("High", 5, "high")
    assert (high.group, high.message) == (("site", "survey"), "The site is too high")
    assert dict(high.written)["formula"] == "old/elt/telmodel/height > 1000"
    assert (parked.shlvd_time, unused.off_delay) == (86400, 0.25)


def test_mib_file(folder):
    entries = load_mib(folder / "mib.yaml").entries
    point = entries["TEMPERATURE"].point
    assert (point.name, point.unit, point.max_warning) == ("shelterTemperature", "°F", 85)
    assert (entries["TEMPERATURE"].period, entries["SET-POINT"].point.dtype.name) == (2, "FLOAT64")
    assert [entries[f"CURRENT-R{rack}"].spectrum for rack in (1, 2)] == ["currents"] * 2


def test_alarm_journal(devices):
    with store.reading(devices / "old@elt@alarms.alarms.sqlite") as journal:
        rise, ack, *_ = store.read_entries(journal, store.Query(tag="High"))
    assert (rise["event"], rise["before"], rise["state"]) == ("rise", "NORMAL", "ALARM")
    assert rise["inputs"]["old/elt/telmodel/height"]["value"] == 1086.5
    assert (ack["event"], ack["user"], ack["comment"]) == ("ack", "operator", "as surveyed")


def test_nothing_in_the_alarm_journal_is_taken_for_damage(devices):
    journal = Journal(devices / "old@elt@alarms.alarms.sqlite", 10**6, 36500, is_expected=True)
    found = journal.restore(0, is_sound)
    journal.close()
    assert found.loss == ""
    assert {"high", "latched", "parked"} <= {*found.facts["status"]}


def test_archive(devices):
    file = devices / "old@elt@archiver.sqlite"
    height = archive.read(file, "old/elt/telmodel/height", *EVER)
    assert (height.value.compressed().tolist(), height.unit) == ([0, 1, 1086.5], "m")
    jones = archive.read(file, "old/elt/telmodel/jones", *EVER)
    assert jones.value.compressed()[-1].tolist() == [[1, 2], [3, 4]]
    alarm = archive.read(file, "old/elt/alarms/alarmHigh", *EVER)
    states = [alarm.labels[number] for number in alarm.value.compressed()]
    assert states[-3:] == ["NORMAL", "ALARM", "ACKNOWLEDGED"]


@pytest.mark.system
def test_mariadb_archive(folder, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    monkeypatch.setenv("MYSQL_PWD", PASSWORD)

    def everything():
        with contextlib.closing(connect(locate(url))) as db:
            listings = [catalogue.look_up(db, name) for name in catalogue.attributes(db)]
            return {short_name(each.name): reader.fetch(db, each, *EVER) for each in listings}

    with Mariadb(folder / "mariadb") as server:
        url, login = server.url, ["--host=127.0.0.1", f"--port={server.port}", "--user=hdbpp"]
        dump = (folder / "archive.mariadb.sql").read_bytes()
        subprocess.run(["mariadb", "--no-defaults", *login, "hdbpp"], input=dump, check=True)
        before = everything()
        for name in TYPED:
            history = from_json(before[f"{SOURCE}/{name}"])
            first = (
                np.asarray(each[0], object).tolist() for each in (history.value, history.set_point)
            )
            value, set_point = first
            assert (value, set_point if name.endswith("rw") else None) == expected(name), name
            assert history.quality.tolist() == [0, 1, 0, 1], name
        later = archive.read(url, f"{SOURCE}/later", *EVER)
        assert later.value.compressed().tolist() == [3, "three", "three"]
        level = archive.read(url, f"{SOURCE}/level", *EVER)
        assert (level.value.tolist()[-5:], level.unit) == ([1.5, 2.5, None, 2.5, None], "K")

        now = level.time[-1] - T0 + 10
        with Rig(url, folder / "spool", home=facility_of(level.name)) as rig:
            assert everything() == before
            rig.hear(f"{SOURCE}/level", 3.5, now)
            assert rig.read(f"{SOURCE}/level").value.tolist() == [*level.value.tolist(), 3.5]


def test_fits_log(folder):
    (file,) = folder.glob("state/recordings/*.fits")
    with LogReader(file) as log:
        records = list(log.records())
    assert log.problems == []
    (command,) = (each for each in records if isinstance(each, CommandRecord))
    assert (command.destination, command.label, command.integers) == ("SHEAR1", "LogVideoOn", (10,))
    logs = {(each.client, each.type.name, each.text) for each in records if type(each) is LogRecord}
    assert ("TRLY1", "CONFIG", "simulated") in logs
    acks = [ack for each in records if isinstance(each, Status) for ack in each.acks]
    assert acks == [Ack("WKSTN", command.tag)]
    chunks = [each for each in records if isinstance(each, Chunk)]
    shear = [each for each in chunks if (each.client, each.stream) == ("SHEAR1", "ShearX")]
    assert {(each.rate, each.unit, len(each.samples)) for each in shear} == {(30, "mm", 30)}
    with fits.open(file) as hdus:
        tables = [h for h in hdus if h.name == "DL_TELEMETRY" and h.header["CLID"] == "SHEAR1"]
        rows = np.concatenate([table.data["ShearX"] for table in tables])
    assert [each.samples.tolist() for each in shear] == rows.tolist()


def test_mcs_references(devices):
    references = References(wall=lambda: 0)  # as after a clock was set back
    references.note(devices / "old@mcs@1.references.json")
    assert references.take() == 10_000_001_200_001 % 999_999_998 + 1


def test_log_file(devices):
    data = LogFiles(devices / "old@elt@alarms.log").read(0)
    assert data.startswith(b"<134>1 2026-12-25T")
    assert b" - - old/elt/alarms: annunciated: Latched" in data


@pytest.mark.forked
def test_the_facility_goes_on_from_its_state_folder(folder, devices):
    """Covers the Tango database, the alarms' states, the TelModel's store and the spool."""
    file = folder / "facility.yaml"
    file.write_text(file.read_text().replace('MaxCapabilities: ["Imaging:2"]', ""))
    history = devices / "old@elt@archiver.sqlite"
    (height,) = archive.names(history, "*/height")
    with store.reading(devices / "old@elt@alarms.alarms.sqlite") as journal:
        shelved_until = store.read_facts(journal)["status"]["parked"]["shelved_until"]

    with Launched(folder) as site:
        up = site.launch("up", file)
        # Only the stored list of what was registered tells that from a property set in Jive.
        assert "removed" in next(line for line in up.output.splitlines() if "MaxCapab" in line)
        assert site.proxy("old/secop/1").testMode.name == "TEST"
        subarray = site.proxy("old/subarray/1")
        wait_until(lambda: subarray.assignedResources == ("old/katcp/1",))

        model = site.proxy("old/elt/telmodel")
        assert (model.height, model.heightActivationTime) == (1087.5, 1e9)
        assert model.jones.tolist() == [[1, 2], [3, 4]]

        alarms = site.proxy("old/elt/alarms")
        wait_until(lambda: not alarms.failedAlarms)
        assert alarms.alarmHigh.name == "ACKNOWLEDGED"
        assert alarms.alarmLatched.name == "ALARM"
        assert alarms.alarmUnused.name == "OUT_OF_SERVICE"
        ends = {True: "SHELVED", False: "ALARM"}
        wait_until(lambda: alarms.alarmParked.name == ends[time.time() < shelved_until])
        assert json.loads(alarms.GetAlarmRule("Loaded"))["message"] == "Loaded while running"

        for name in ("alarms", "archiver", "telmodel"):
            wait_until(lambda name=name: site.proxy(f"old/elt/{name}").healthState.name == "OK")
        wait_until(lambda: 1087.5 in archive.read(history, height, *EVER).value.compressed())

        promised = {*(folder / "learned.txt").read_text().splitlines(keepends=True)}
        with contextlib.suppress(AssertionError):
            wait_until(lambda: promised <= {*learned_interface(site, True)})
        assert promised - {*learned_interface(site, True)} == set()
