"""A journal file that was emptied, cut short, deleted or partly zeroed."""

import contextlib
import shutil
import sqlite3
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.alarms.answers import handled_by
from ska_elements.alarms.engine import restored
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.salvage import Salvage
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.lifecycle import Actor
from tests.alarms.rig import FakeClock, Rig
from tests.alarms.test_journal import entry, facts, rows, running
from tests.formats.sample import unpack

PAGE = 4096
RULES = {f"r{number}": "Ω" * (3000 if number == 7 else 50) for number in range(40)}


def fill(journal):
    for key, text in RULES.items():
        journal.put("rule", key, text)
    for number in range(300):
        journal.record(entry(actor=Actor(comment=f"{number} " + "x" * 150)))
        if number % 100 == 99:
            assert not journal.flush(30)


def files(folder, killed):
    """Leave a journal as a stop does, or a kill."""
    with running(folder / "live" / "j") as journal:
        fill(journal)
        if killed:
            shutil.copytree(folder / "live", folder / "left", ignore=lambda *_: ["j.reserve"])
    return folder / ("left" if killed else "live") / "j"


def restart(path):
    """Give the loss that is told, and the rules and entries of the journal that goes on."""
    with running(path) as journal:
        assert not journal.flush(30)
    kept = journal.found.facts.get("rule", {})
    with running(path) as again:
        assert (again.found.loss, again.found.facts.get("rule", {})) == ("", kept)
    assert kept.items() <= RULES.items()
    return journal.found.loss, kept, rows(path, limit=1000)


@pytest.mark.parametrize("killed", [False, True])
def test_a_sound_file_is_no_loss(tmp_path, killed):
    loss, rules, entries = restart(files(tmp_path, killed))
    assert (loss, rules, len(entries)) == ("", RULES, 300)


def test_a_zeroed_page_costs_only_what_was_on_it(tmp_path):
    path = files(tmp_path, killed=False)
    whole, lost_rules, lost_entries = path.read_bytes(), [], []
    for start in range(0, len(whole), PAGE):
        (copy := tmp_path / f"{start}" / "j").parent.mkdir()
        copy.write_bytes(whole[:start] + bytes(PAGE) + whole[start + PAGE :])
        loss, rules, entries = restart(copy)
        assert "was damaged" in loss
        lost_rules += RULES.keys() - rules.keys()
        lost_entries += {*range(1, 301)} - {row["id"] for row in entries}
        shutil.rmtree(copy.parent)
    # Each is lost with its own page alone, but for the long rule, which has several.
    assert sorted(lost_entries) == list(range(1, 301))
    assert sorted(key for key in lost_rules if key != "r7") == sorted(RULES.keys() - {"r7"})


@pytest.mark.parametrize("share", [0, 0.5, 0.9, 0.9999])
def test_a_file_that_is_cut_short_keeps_its_beginning(tmp_path, share):
    path = files(tmp_path, killed=False)
    path.write_bytes(left := path.read_bytes()[: int(share * path.stat().st_size)])
    loss, _, entries = restart(path)
    assert "was damaged" in loss
    assert 300 * share - 80 <= len(entries) < 300
    assert min(path.parent.glob("j.damaged-*")).read_bytes() == left


@pytest.mark.parametrize("spoil", [lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_after_a_kill_the_log_still_has_what_the_file_has_lost(tmp_path, spoil):
    spoil(path := files(tmp_path, killed=True))
    loss, rules, entries = restart(path)
    assert ("was damaged" in loss, rules, len(entries)) == (True, RULES, 300)


@pytest.mark.parametrize("share", [0, 0.8])
def test_a_log_that_has_lost_its_end_is_told(tmp_path, share):
    log = (path := files(tmp_path, killed=True)).with_name("j-wal")
    log.write_bytes(log.read_bytes()[: int(share * log.stat().st_size)])
    loss, _, entries = restart(path)
    assert "was damaged" in loss
    assert 100 * bool(share) <= len(entries) < 300


def test_a_deleted_file_is_no_first_start(tmp_path):
    (path := files(tmp_path, killed=False)).unlink()
    assert "it is gone" in restart(path)[0]
    assert not restart(tmp_path / "first")[0]


@pytest.mark.parametrize("suffix", ["", "-wal"])
@pytest.mark.parametrize("spoil", [lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_damage_in_use_costs_no_fact_and_ids_go_on(tmp_path, spoil, suffix):
    with running(tmp_path / "j") as journal:
        fill(journal)
        spoil(tmp_path / f"j{suffix}")
        journal.record(entry("Next"))
        assert not journal.flush(30)
    assert "was damaged" in journal.reports[-1].loss
    assert facts(journal.path) == {"rule": RULES}
    assert rows(journal.path, tag="Next")[0]["id"] == 301


def test_deleted_facts_do_not_come_back(tmp_path):
    with contextlib.closing(store.open_for_writing(tmp_path / "j")) as connection:
        connection.execute("PRAGMA secure_delete = OFF")
        for value in ("x" * 500, None):
            store.write(connection, (), {("rule", f"r{n}"): value for n in range(200)}, 10, 0)
    with contextlib.closing(Salvage(tmp_path / "j")) as salvage:
        assert "rule" not in salvage.facts(lambda *fact: True)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 9000), st.sampled_from([1, 2**31, 1.8e9 + 0.5]))))
def test_salvage_reads_a_sound_file_as_sqlite_does(tmp_path_factory, sizes):
    path = tmp_path_factory.mktemp("salvage") / "j"
    entries = [entry(detail="é" * size)._replace(time=time) for size, time in sizes]
    with contextlib.closing(store.open_for_writing(path)) as connection:
        store.write(connection, entries, {}, 1000, 0)
    with contextlib.closing(sqlite3.connect(path)) as connection:
        wanted = connection.execute("SELECT * FROM journal").fetchall()
    with contextlib.closing(Salvage(path)) as salvage:
        assert list(salvage.rows()) == wanted


def test_a_released_journal_opens_whole_and_is_no_loss(tmp_path):
    path = unpack("0.1", tmp_path / "sample") / "state/devices/old@elt@alarms.alarms.sqlite"
    before = rows(path)
    with contextlib.closing(Journal(path, 1000, 36500, is_expected=True)) as journal:
        found = journal.restore(0)
        journal.start(lambda progress: None)
        assert not journal.flush(30)
    assert (found.loss, found.whole_since, rows(path)) == ("", before[0]["time"], before)
    assert handled_by(restored(found.facts["status"]["high"]))["user"] == "operator"


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (b'"silenced_until"', b'"silenced_untim"'),
        (b'"silenced_until"', b'"silenced_unti\xec"'),
        (b'"rises": 1,', b'"rises":"",'),
        (b"statusa", b"stbtusa"),
        (b'"over": null, "by": "x"', b'"ovfr": null, "by": "x"'),
        (b"NORMALALARMmedium", b"NORMALALARMmedivm"),
        (b"NORMALALARMmedium", b"NORMALALARMmedi\xf5m"),
    ],
)
def test_a_changed_byte_costs_only_its_own_row(tmp_path, good, bad):
    @contextlib.contextmanager
    def handler():
        with contextlib.closing(Journal(path, 1000, 1)) as journal:
            rig = Rig("tag=A;formula=1", journal=journal, clock=FakeClock(time.time()))
            journal.start(lambda progress: None)
            yield rig
            assert not journal.flush(30)

    path = tmp_path / "j"
    with handler() as rig:
        rig.load("tag=Other;formula=0;user=x")
        rig.load("tag=Kept;formula=0")
    assert good in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(good, bad))
    for _ in range(2):
        with handler() as rig:
            assert (rig.state("Kept"), rig.state("InputFailure")) == ("NORMAL", "ALARM")
            (loss,) = rig.health["losses"].reasons
            assert "was damaged" in loss
