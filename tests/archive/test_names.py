"""One history for a facility, and the joining of histories."""

import socket

import pytest

from ska_elements import archive
from ska_elements.archive.database import ArchiveError
from ska_elements.archive.renaming import rename
from tests.archive.rig import FACILITY, T0, Rig

NUMERIC, NAMED, MOVED = "tango://127.0.0.1:7/", "tango://localhost:7/", "tango://127.0.0.1:8/"
X = "lab/a/1/x"


def restart(rig, home):
    rig.home = home
    rig.kill_and_restart()


def test_an_archivers_own_facility_keeps_its_history_under_any_host_name(rig, monkeypatch):
    monkeypatch.setattr("ska_elements.archive.facilities.endpoints", lambda facility: set())
    spellings = [NUMERIC, NAMED, "tango://lab-databaseds-1.lab_default:7/", NUMERIC]
    for number, home in enumerate(spellings):
        restart(rig, home)
        rig.hear("x", number, 10 * number)
        rig.stop(10 * number + 5)
    assert list(archive.names(rig.url)) == [NUMERIC + X]
    for name in (X, *(each + X for each in spellings)):
        history = rig.read(name)
        assert (history.value.compressed().tolist(), history.others) == ([0, 1, 2, 3], ())


def test_another_facility_is_known_by_its_address(rig):
    for number, facility in enumerate([NUMERIC, NAMED, "tango://127.0.0.2:7/", MOVED]):
        rig.kill_and_restart()
        rig.hear("x", number, 10 * number, facility=facility)
        rig.write()
    history = rig.read(NAMED + X)
    assert history.value.compressed().tolist() == [0, 1]
    assert history.others == (MOVED + X, f"tango://127.0.0.2:7/{X}")


def test_somebody_elses_localhost_is_another_machine_in_a_shared_database(rig, tmp_path):
    restart(rig, NUMERIC)
    rig.hear("x", 1, 0)
    rig.write()
    with Rig(rig.url, tmp_path / "other", home=NAMED) as other:
        other.hear("x", 2, 10)
        other.write()
    assert len(archive.names(rig.url)) == (1 if rig.url.startswith("sqlite") else 2)


def test_a_moved_facility_is_joined_while_its_archiver_runs(rig):
    restart(rig, NUMERIC)
    rig.track("retyped", "scalar_devshort_ro")
    for name in ("x", "retyped", "gone"):
        rig.hear(name, 1, 0)
    rig.write(10)
    restart(rig, MOVED)
    rig.hear("x", 1, 20, stamp=0)  # Release 0.1 kept the stamp of a value that had stood for long.
    rig.hear("retyped", 2.5, 20)
    rig.hear("x", 2, 25)
    rig.write(30)
    assert rig.read(MOVED + X).others == (NUMERIC + X,)

    renamed = rename(rig.db, "127.0.0.1:7", MOVED.upper())
    assert len(renamed) == 3
    assert sorted(renamed.values()) == list(archive.names(rig.url))
    rig.hear("x", 3, 40)
    rows = [(0, 1), (10, None), (20, 1), (25, 2), (30, None), (40, 3)]
    assert rig.rows("x") == rig.rows(NUMERIC + X) == rows
    assert rig.rows("retyped") == [(0, 1), (10, None), (20, 2.5), (30, None)]
    assert rig.rows("gone") == [(0, 1), (10, None)]
    assert (rig.read("x").others, rig.read("x").known_until) == ((), T0 + 40)
    assert archive.names(rig.url, "*/retyped").popitem()[1] == "scalar_devdouble_ro"


def test_localhost_is_also_this_hosts_name_wherever_that_leads(rig, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "192.0.2.1")
    for number, facility in enumerate([NUMERIC, "tango://192.0.2.1:7/"]):
        rig.kill_and_restart()
        rig.hear("x", number, 10 * number, facility=facility)
        rig.write()
    assert list(archive.names(rig.url)) == [NUMERIC + X]


@pytest.mark.parametrize("names", [(NUMERIC, NAMED), (NAMED, NUMERIC)])
def test_what_release_0_1_split_is_joined_by_the_spellings_that_were_typed(rig, monkeypatch, names):
    host = "tango://192.0.2.1:7/"  # What Tango has made of "localhost".
    for number, facility in enumerate([NUMERIC, host]):
        rig.kill_and_restart()
        rig.hear("x", number, 10 * number, stamp=0, facility=facility)
        rig.stop(10 * number + 5)
    rig.db.run("DELETE FROM ska_facility")
    monkeypatch.setattr(socket, "gethostname", lambda: "192.0.2.1")
    assert len(rename(rig.db, *names)) == len(archive.names(rig.url)) == 1
    assert rig.rows("x") == [(0, 0), (5, None), (10, 1), (15, None)]


def test_a_joined_value_with_an_old_stamp_stays_before_the_next(rig):
    rig.hear("old", 1, 0)
    rig.lose("old", 10)
    rig.hear("new", 2, 20, stamp=5)
    rig.hear("new", 3, 21, stamp=15)
    rig.write(30)
    rename(rig.db, "lab/a/1/old", "lab/a/1/new")
    assert rig.rows("new") == [(0, 1), (10, None), (14.999999, 2), (15, 3), (30, None)]


def test_histories_that_took_turns_are_joined_and_a_gap_in_one_hides_nothing(rig):
    old, new = "lab/old/1/wave", "lab/new/1/wave"
    for name in (old, new, "lab/old/10/wave"):
        rig.track(name, "array_devshort_ro")
    rig.hear("lab/old/10/wave", [0], 0)
    for at, name in enumerate([old, new, old]):
        rig.hear(name, [at, at], 10 * at)
        rig.lose(new if name == old else old, 10 * at + 2, f"not there {at}")
        rig.lose(name, 10 * at + 5)
    rig.write()
    assert rename(rig.db, "lab/old/1", "Lab/New/1") == {FACILITY + old: FACILITY + new}
    rows = [(at, None if value is None else value.tolist()) for at, value in rig.rows(new)]
    assert rows == [(0, [0, 0]), (5, None), (10, [1, 1]), (15, None), (20, [2, 2]), (25, None)]


def test_what_cannot_be_renamed_changes_nothing(rig):
    for device in ("lab/a/1", "lab/a/2"):
        rig.hear(f"{device}/x", 1, 0)
    rig.hear("lab/a/1/a", 1, 0)
    rig.write(10)
    before = archive.names(rig.url), rig.rows("a"), rig.read("a", until=9).known_until
    for old, new, cause in [
        ("lab/a/1", "lab/a/2", "both have values at 2023-11-14T22:13:20"),
        ("lab/a/3", "lab/a/2", "is not in the archive"),
        ("lab/a/1", "lab/a/2/x", "names a device"),
        ("lab/a/1", "lab/a/1", "already stored"),
        ("lab/a/*", "lab/b/1", "without wildcards"),
        ("", "lab/b/1", "cannot be renamed"),
        ("mariadb://me:secret@host/db", "lab/b/1", "^a name with @ cannot"),
        ("lab/a/1", "lab/a/" + "1" * 240, "more than 255 characters"),
    ]:
        with pytest.raises((ArchiveError, ValueError), match=cause):
            rename(rig.db, old, new)
    assert (archive.names(rig.url), rig.rows("a"), rig.read("a", until=9).known_until) == before
    assert not rig.db.run(f"SELECT 1 FROM {rig.doubles} WHERE quality = 1")
