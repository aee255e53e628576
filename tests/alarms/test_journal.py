import contextlib
import math
import sqlite3
import time

import numpy as np
import pytest

from ska_elements.alarms.journal import store
from ska_elements.alarms.journal import writer as journals
from ska_elements.alarms.journal.writer import Journal
from ska_elements.alarms.lifecycle import Actor, AlarmState
from ska_elements.model import Reading


def entry(tag="A", age=0, event="rise", **fields):
    states = AlarmState.NORMAL, AlarmState.ALARM
    return store.JournalRecord(time.time() - age, tag, event, *states, "low", **fields)


@contextlib.contextmanager
def running(path, most=1000):
    journal = Journal(path, most, days=1)
    journal.found = journal.restore(0)
    journal.reports = []
    journal.start(journal.reports.append)
    try:
        yield journal
    finally:
        journal.close()


def facts(path):
    with contextlib.closing(Journal(path, 10, 1)) as journal:
        return journal.restore(0)[0]


def rows(path, **query):
    with store.reading(path) as connection:
        return store.read_entries(connection, store.Query(**query))


def test_what_is_flushed_can_be_read_by_another_connection(tmp_path):
    path, comment = tmp_path / "new ?folder" / "j", "'); DROP TABLE journal; -- \ud800"
    inputs = {"a": np.arange(1000.0), "b": math.nan, "c": np.int8(3)}
    with running(path) as journal:
        readings = tuple((name, Reading(value, 1)) for name, value in inputs.items())
        journal.record(entry(actor=Actor(comment=comment), inputs=readings))
        journal.put("rule", "a", {"x": 1})
        journal.put("rule", "b", 2)
        journal.put("rule", "b", None)
        assert journal.flush(30) == ""
        (row,) = rows(path)
        assert facts(path) == {"rule": {"a": {"x": 1}}}
    assert row["comment"] == comment[:-1] + "?"
    assert [item["value"] for item in row["inputs"].values()] == [list(range(32)), "nan", 3]


def test_retention_and_paging(tmp_path):
    with running(tmp_path / "j", most=10) as journal:
        for number in range(20):
            journal.record(entry("AB"[number % 2], age=2 * 86400 * (number == 19)))

    def ids(**query):
        return [row["id"] for row in rows(tmp_path / "j", **query)]

    assert ids() == list(range(11, 20))
    assert ids(limit=2) == [18, 19]
    assert ids(limit=2, after=12) == [13, 14]
    assert ids(limit=2, before=15, tag="a") == [11, 13]


def test_chatter_pushes_no_action_out_of_the_file_or_the_queue(tmp_path, monkeypatch):
    monkeypatch.setattr(journals, "MAX_WAITING", 20)
    for _ in range(2):
        with contextlib.closing(Journal(tmp_path / "j", 10, days=1)) as journal:
            journal.restore(0)
            journal.record(entry("Expired", age=2 * 86400, event="ack"))
            journal.record(entry(event="shelve"))
            for _ in range(50):
                journal.record(entry())
            journal.start(lambda progress: None)
    found = rows(tmp_path / "j")
    assert [row["event"] for row in found] == ["shelve"] * 2 + ["rise"] * 10
    with running(tmp_path / "j") as journal:
        assert journal.found.whole_since == found[2]["time"]


def test_what_cannot_be_written_waits_within_a_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(journals, "MAX_WAITING", 5)
    (tmp_path / "folder").write_text("a file is in the way")
    with running(tmp_path / "folder" / "j") as journal:
        for number in range(8):
            journal.record(entry(f"A{number}"))
            journal.put("status", "a", number)
            assert "cannot be written" in journal.flush(30)
        (tmp_path / "folder").unlink()
        assert journal.flush(30) == ""
    assert journal.reports[-1][:3] == (5, 3, "")
    assert [row["tag"] for row in rows(journal.path)] == ["A3", "A4", "A5", "A6", "A7"]
    assert facts(journal.path) == {"status": {"a": 7}}


def test_a_file_removed_in_use_is_made_anew_with_every_fact(tmp_path):
    with running(tmp_path / "j") as journal:
        journal.put("status", "a", 1)
        journal.flush(30)
        for file in tmp_path.iterdir():
            file.unlink()
        journal.put("status", "b", 2)
        assert journal.flush(30) == ""
    assert facts(journal.path) == {"status": {"a": 1, "b": 2}}


def test_a_damaged_file_is_kept_aside(tmp_path):
    (tmp_path / "j").write_text("rubbish " * 1000)
    with running(tmp_path / "j") as journal:
        assert journal.flush(30) == ""
    assert "was damaged" in journal.found.loss
    assert next(tmp_path.glob("j.damaged-*")).read_text().startswith("rubbish")


def test_a_later_format_is_left_untouched(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "j")) as connection:
        connection.executescript("CREATE TABLE other (a); PRAGMA user_version = 2")
    before = (tmp_path / "j").read_bytes()
    with running(tmp_path / "j") as journal:
        assert "it has format 2" in journal.flush(30)
    assert (tmp_path / "j").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"limit": 1,}', "column 13"),
        ("[1]", "object"),
        ('{"tags": 1}', "not one of"),
        ('{"tag": 1}', "takes text"),
        ('{"after": "1"}', "takes a number"),
        ('{"after": true}', "takes a number"),
        ('{"since": NaN}', "number"),
        ('{"tag": "A", "tag": "B"}', "tag"),
        ("[" * 9999, "nested"),
    ],
    ids=lambda text: text[:15],
)
def test_bad_queries_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        store.parse_query(text)


def test_an_untidy_query_reads_as_a_clean_one():
    text = '\xef\xbb\xbf{"tag": " A ",' + " " * 2000 + '"limit": 5}\r\n'
    assert store.parse_query(text) == store.Query("A", limit=5)


def test_a_second_handler_on_one_file_says_so(tmp_path):
    with running(tmp_path / "j") as first:
        assert not first.flush(30)
        with running(tmp_path / "j") as second:
            assert (first.found.rival, "another handler" in second.found.rival) == ("", True)
    with running(tmp_path / "j") as later:
        assert not later.found.rival
