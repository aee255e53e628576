import contextlib
import json
import shutil
import sqlite3
import time
import zipfile

import pytest
from click.testing import CliRunner

from ska_elements import archive
from ska_elements.archive.spool import Batch, Spool
from ska_elements.cli import main
from ska_elements.facility.backup.copying import copy_locked_database
from ska_elements.facility.check import check_file
from ska_elements.storage.sqlite import find_damage
from tests.archive.rig import Rig
from tests.deployment.tools import output
from tests.devices.archive_site import ends_with, stored
from tests.facility.launched import Launched
from tests.formats.make import operate, update
from tests.formats.operated import copy_sample, find_everything, heights
from tests.formats.sample import MADE_IN, unpack
from tests.harness import BIN, PATIENCE, wait_until
from tests.mariadb import PASSWORD, Mariadb
from tests.postgresql import Postgresql


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def execute(file, statement, *values):
    with contextlib.closing(sqlite3.connect(file)) as db, db:
        return db.execute(statement, values).fetchall()


def everything_in(folder):
    return {each: each.is_file() and each.read_bytes() for each in folder.rglob("*")}


@pytest.fixture
def element(tmp_path, monkeypatch):
    """A stopped element."""
    folder = unpack("0.2", tmp_path / "element")
    state = (folder / "state").rename(folder / "facility.state")
    moved = "UPDATE property_device SET value = replace(replace(value, ?, ?), ?, ?)"
    execute(state / "tango.db", moved, *map(str, (MADE_IN / "state", state, MADE_IN, folder)))
    monkeypatch.chdir(tmp_path)
    return folder


def back_up():
    return run("backup", "element/facility.yaml", "a.zip")


@pytest.mark.parametrize("meanwhile", [1, 50])
def test_a_spool_is_copied_whole_though_it_changes_before_its_log_is(
    tmp_path, monkeypatch, meanwhile
):
    """Fifty batches are enough for SQLite to empty the log into the file, and begin it again."""
    spool, copy_file, rounds = Spool(tmp_path / "spool", 10**9), shutil.copyfile, [meanwhile]

    def write(batches):
        for count in range(batches):
            spool.put(Batch({}, count, "x" * 200_000, spool.newest), 1)
            if spool.events > 30:
                spool.remove(spool.first())

    def copy_slowly(source, target):
        copy_file(source, target)
        write(rounds.pop() if rounds else 0)

    write(30)
    monkeypatch.setattr(shutil, "copyfile", copy_slowly)
    copy_locked_database(tmp_path / "spool", tmp_path / "copy")
    with contextlib.closing(spool), contextlib.closing(Spool(tmp_path / "copy", 0)) as copy:
        assert not rounds and not copy.damage
        assert copy.oldest(10**9) == spool.oldest(10**9)


def test_every_path_leads_into_the_restored_folder_and_no_password_does(element, tmp_path):
    (tmp_path / "common").mkdir()
    (element / "mib.yaml").rename(tmp_path / "common/base.yaml")
    (element / "mib.yaml").write_text("version: 1\ninclude: ../common/base.yaml\n")
    file, database = element / "facility.yaml", element / "facility.state/tango.db"
    url = "mariadb://hdb:hunter2@db/hdb"
    file.write_text(file.read_text().replace("Include:", f"DatabaseUrl: {url}\n      Include:"))
    # As if typed into Jive: a second archive, and a rule file that the facility file lacks.
    far = (element / "facility.state/devices/old@elt@archiver.sqlite").rename(tmp_path / "far")
    add = "INSERT INTO property_device VALUES (?, ?, '', '', '', 1, ?, 0, 0, '')"
    device = "INSERT INTO device (name, class) VALUES (?, ?)"
    execute(database, add, "old/elt/archiver", "DatabaseUrl", url)
    execute(database, device, "old/jive/archiver", "Archiver")
    execute(database, add, "old/jive/archiver", "DatabaseUrl", f"sqlite://{far}")
    execute(database, device, "old/jive/alarms", "AlarmHandler")
    execute(database, add, "old/jive/alarms", "RuleFile", str(element / "rules.csv"))

    said = back_up().output
    assert "Not in it: the archive mariadb://hdb@db:3306/hdb" in said
    assert "Not in it: facility.yaml as it was written" in said
    assert (tmp_path / "a.zip").stat().st_mode & 0o077 == 0
    shutil.rmtree(element)
    shutil.rmtree(tmp_path / "common")
    assert run("restore", "a.zip", "new", "--no-start").exit_code == 0
    new = tmp_path / "new"
    assert not any(b"hunter2" in (data or b"") for data in everything_in(new).values())
    assert len(check_file(new / "restored.yaml").facility.devices) == 9
    query = "SELECT value FROM property_device WHERE value LIKE '/%' OR value LIKE 'sqlite:%'"
    paths = {
        p.removeprefix("sqlite://") for (p,) in execute(new / "restored.state/tango.db", query)
    }
    assert [path for path in paths if not path.startswith(f"{new}/")] == []
    (rules,), (history,) = new.rglob("rules.csv"), new.rglob("far")
    assert {str(rules), str(history)} <= paths
    assert len(archive.names(history)) == 3


def test_a_restored_spool_goes_on_with_a_database_that_is_ahead_of_it(element, tmp_path):
    """As one on a server is, which goes on taking the original's events after the backup."""
    url, name = str(tmp_path / "server.sqlite"), "old@elt@archiver.spool"
    (spool := element / "facility.state/devices" / name).unlink()
    with Rig(url, spool) as rig:
        rig.hear("x", 1, 1)
        rig.read("x")
        assert back_up().exit_code == 0
        rig.hear("x", 2, 2)
        rig.read("x")
    run("restore", "a.zip", "new", "--no-start")
    with Rig(url, tmp_path / "new/restored.state/devices" / name, home="tango://far:7/") as rig:
        rig.hear("x", 3, 3)
        assert rig.read("x").value.tolist() == [1, 2, None, 3]
        assert not rig.store.lacks_batches
    assert len(archive.names(url)) == 1


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda e: e.with_name("a.zip").write_text("mine"), "a.zip exists"),
        (lambda e: (e / "facility.state/tango.db").unlink(), "give the --state-dir"),
        (lambda e: next(e.rglob("*telmodel.sqlite")).write_text("x" * 4096), "not a database"),
        (lambda e: next(e.rglob("*alarms.sqlite")).write_text(""), "alarms.sqlite: it is empty"),
        (
            lambda e: (f := e / "facility.yaml").write_text(f.read_text().split("  old/mcs")[0]),
            "old/delayline/1 differs between",
        ),
    ],
)
def test_a_backup_that_would_not_be_right_is_not_written(element, tmp_path, spoil, said):
    spoil(element)
    before = {each: each.is_file() and each.read_bytes() for each in tmp_path.iterdir()}
    result = back_up()
    assert result.exit_code == 1 and said in result.output
    assert {each: each.is_file() and each.read_bytes() for each in tmp_path.iterdir()} == before


def test_a_refused_restore_changes_nothing(element, tmp_path):
    back_up()
    whole = (tmp_path / "a.zip").read_bytes()
    (tmp_path / "short.zip").write_bytes(whole[:-500])
    middle = len(whole) // 2
    (tmp_path / "torn.zip").write_bytes(whole[:middle] + bytes(200) + whole[middle + 200 :])
    with zipfile.ZipFile("a.zip") as good:
        manifest = json.loads(good.read("backup.json"))
    for name, change in {
        "up": {"files": ["files/../../x"]},
        "absolute": {"places": {"a": str(tmp_path / "x")}},
        "later": {"version": 2},
    }.items():
        with zipfile.ZipFile(f"{name}.zip", "w") as bad:
            bad.writestr("backup.json", json.dumps(manifest | change))
            bad.writestr("files/../../x", "")
    before = everything_in(tmp_path)
    for backup, folder, said in (
        ("a.zip", "element", "is not empty"),
        ("short.zip", "new", "not a zip file"),
        ("torn.zip", "new", "was not restored"),
        ("up.zip", "new", "outside the folder"),
        ("absolute.zip", "new", "outside the folder"),
        ("later.zip", "new", "format 2"),
    ):
        result = run("restore", backup, folder, "--no-start")
        assert result.exit_code == 1 and said in result.output
        assert everything_in(tmp_path) == before


def test_on_a_sites_database_the_files_are_found_where_it_says(site, element, tmp_path):
    state = "--state-dir", element / "facility.state"
    on_site = "element/facility.yaml", "--tango-host", site.tango_host
    assert run("register", *on_site, *state).exit_code == 0
    said = run("backup", *on_site, "a.zip", "--state-dir", tmp_path / "elsewhere").output
    assert "Not in it: the site's Tango database" in said
    assert "ska-elements register" in run("restore", "a.zip", "new").output
    assert run("register", "new/restored.yaml", *on_site[1:]).exit_code == 0
    (folder,) = site.db.get_device_property("old/elt/alarms", "StateDirectory")["StateDirectory"]
    (journal,) = (tmp_path / "new").rglob("*.alarms.sqlite")
    assert str(journal.parent) == folder and not find_damage(journal, ["journal"])


@pytest.mark.forked
@pytest.mark.system
def test_a_running_element_comes_up_whole_on_another_port(tmp_path):
    file = copy_sample(tmp_path / "element")
    with Launched(file.parent) as old, Launched(tmp_path / "logs") as new:
        up = old.launch("up", file)
        model, archiver = operate(old)
        wait_until(lambda: 1086.5 in heights(old))
        journal = json.loads(old.proxy("old/elt/alarms").GetJournal('{"limit": 1000}'))
        state = file.with_name("state")
        # The last value is only in the spool.
        with contextlib.closing(sqlite3.connect(next(state.rglob("*archiver.sqlite")), 10)) as db:
            db.execute("BEGIN IMMEDIATE")
            update(model, "height", 1087.5)
            wait_until(lambda: "height" in str(archiver.AttributePendingList))
            output(BIN / "ska-elements", "backup", file, tmp_path / "a.zip", "--state-dir", state)
        taken = time.time()
        update(model, "height", 2000)
        wait_until(lambda: 2000 in heights(old))

        restore = "restore", tmp_path / "a.zip", tmp_path / "new", "--port", new.port
        new.run([BIN / "ska-elements", *restore]).wait_for("Ready.")
        assert model.height == 2000
        assert up.stop() == 0
        shutil.rmtree(state)
        find_everything(new, 1087.5)
        assert 2000 not in heights(new)
        after = json.loads(new.proxy("old/elt/alarms").GetJournal('{"limit": 1000}'))
        assert [entry for entry in journal if entry not in after] == []
        (down,) = (entry for entry in after if entry["event"] == "handler down")
        assert "backup" in down["detail"] and down["time"] < taken


SERVED = """
facility: LAB
devices:
  lab/rx/1: {class: KatcpBridge, server: one, adminMode: ONLINE, simulationMode: TRUE}
  lab/elt/archiver:
    class: Archiver
    server: one
    adminMode: ONLINE
    properties: {DatabaseUrl: "%s", Include: lab/rx/1/rx_attenuation}
"""


@pytest.mark.forked
@pytest.mark.system
@pytest.mark.parametrize("kind", [Mariadb, Postgresql])
def test_an_archive_on_a_server_goes_on_and_a_lost_one_is_told_of(tmp_path, monkeypatch, kind):
    def attenuate(site, level):
        receiver = site.proxy("lab/rx/1")
        wait_until(lambda: receiver.set_attenuation([str(level)]))
        return stored(server.url, "lab/rx/1/rx_attenuation", ends_with(level))

    def restore(site, folder):
        return site.run([BIN / "ska-elements", "restore", saved, folder, "--port", site.port])

    monkeypatch.setenv("SKA_ELEMENTS_ARCHIVE_PASSWORD", PASSWORD)
    file, saved = tmp_path / "lab.yaml", tmp_path / "a.zip"
    with (
        kind(tmp_path / "server") as server,
        Launched(tmp_path / "old") as old,
        Launched(tmp_path / "new") as new,
        Launched(tmp_path / "last") as last,
    ):
        file.write_text(SERVED % server.url)
        up = old.launch("up", file)
        attenuate(old, 1)
        said = run("backup", file, saved, "--state-dir", old.folder / "state").output
        assert f"Not in it: the archive {server.url}" in said
        attenuate(old, 2)
        refused = restore(new, tmp_path / "early")
        assert refused.popen.wait(PATIENCE) == 1 and "the original still runs" in refused.output
        assert up.stop() == 0

        restored = restore(new, tmp_path / "restored")
        restored.wait_for("Ready.")
        assert f"goes on in {server.url}" in restored.output
        history = attenuate(new, 3)
        values = history.value.tolist()
        assert [each for each in values if each in (1, 2, 3)] == [1, 2, 3]
        assert None in values[values.index(2) :] and len(archive.names(server.url)) == 1
        archiver = new.proxy("lab/elt/archiver")
        assert "lacks" not in str(archiver.healthInfo) and not archiver.lostEvents
        assert restored.stop() == 0

        server.empty()
        restore(last, tmp_path / "bare").wait_for("Ready.")
        assert 1 not in attenuate(last, 4).value.tolist()
        logs = tmp_path / "bare/restored.state/logs"
        wait_until(lambda: "lacks" in "".join(each.read_text() for each in logs.iterdir()))
