import sqlite3

from ska_elements.logs import history as module
from ska_elements.logs.history import History, Position
from ska_elements.logs.recent import Query, Recent
from ska_elements.logs.record import LoggingLevel, Record
from tests.harness import wait_until


class Run:
    """A Logger's memory and file, from one start to the next."""

    def __init__(self, path, stored=100):
        self.lost, self.failures = [], []
        self.history = History(path, stored, self.lost.append, self.failures.append)
        self.recent = Recent(3)
        last, self.positions = self.history.restore()
        self.recent.continue_after(last)

    def say(self, *messages, source="a/b/c"):
        for message in messages:
            record = Record(100.0, LoggingLevel.INFO, source, message, ("x/y/z",))
            self.recent.add(record)
            self.history.put((self.recent.last, record))
        return self

    def ask(self, **query):
        return self.recent.answer(Query(**query), self.history)

    def messages(self, **query):
        return [record["message"] for record in self.ask(**query)["records"]]


def test_pages_join_memory_and_earlier_runs_with_no_repeat_though_the_clock_is_set_back(tmp_path):
    first, said = Run(tmp_path / "log"), list(map(str, range(20)))
    first.recent.continue_after(first.recent.last + 10**12)
    first.say(*said[:12]).history.put(Position("el/logger/1", 7))
    first.history.close()
    second = Run(tmp_path / "log").say(*said[12:])
    second.history.close()
    assert second.positions == {"el/logger/1": 7}
    for size in (1, 3, 7, 20):
        pages = [second.ask(limit=size)]
        while pages[0]["more"]:
            pages.insert(0, second.ask(limit=size, before=pages[0]["records"][0]["id"]))
        assert [record["message"] for page in pages for record in page["records"]] == said
    assert pages[0]["records"][0]["via"] == ["x/y/z"]


def test_a_follower_gets_what_earlier_runs_had_after_its_id_and_learns_of_a_loss(tmp_path):
    first = Run(tmp_path / "log", stored=6).say("a")
    position = first.recent.last
    first.say(*"bcd").history.close()
    Run(tmp_path / "log", stored=6).say("e").history.close()
    third = Run(tmp_path / "log", stored=6).say(*"fg")
    third.history.close()
    for size in (1, 2, 4, 20):
        pages = [third.ask(after=position, limit=size)]
        while pages[-1]["more"]:
            pages.append(third.ask(after=pages[-1]["last"], limit=size))
        assert [record["message"] for page in pages for record in page["records"]] == [*"bcdefg"]
        assert not any(page["missed"] for page in pages)
    assert third.messages(after=0) == [*"bcde"]
    third.say("h").history.close()
    assert third.ask(after=position)["missed"] == 1
    assert third.messages(after=position) == [*"cde"]


def test_stored_records_are_filtered_as_those_in_memory(tmp_path):
    run = Run(tmp_path / "log").say("Łukasz at 50%", "a_b", "axb", "\ud800")
    run.say("other", source="a/b/c0").history.close()
    run = Run(tmp_path / "log")
    assert run.messages(text="łUKASZ") == run.messages(text="%") == ["Łukasz at 50%"]
    assert run.messages(text="A_B") == ["a_b"]
    assert run.messages(source=("A/*/c?",)) == ["other"]
    assert len(run.messages(source=("a/b/c",), since=100, until=100)) == 4
    assert not run.messages(since=101) + run.messages(level=LoggingLevel.ERROR)


def test_the_oldest_go_by_count_and_by_size(tmp_path, monkeypatch):
    Run(tmp_path / "few", stored=5).say(*"abcdefgh").history.close()
    assert Run(tmp_path / "few").messages() == list("defgh")
    monkeypatch.setattr(module, "MAX_STORED_BYTES", 100_000)
    run = Run(tmp_path / "small")
    for number in range(40):
        run.say(f"{number:8000}").history.close()
    kept = list(map(int, Run(tmp_path / "small").messages()))
    assert 5 < len(kept) < 14
    assert kept[-1] == 39


def test_a_damaged_file_is_set_aside_and_a_later_format_is_left_alone(tmp_path):
    (tmp_path / "log").write_bytes(b"rubbish" * 1000)
    run = Run(tmp_path / "log")
    assert "not a database" in run.ask()["failure"]
    run.say("kept")
    wait_until(lambda: run.failures[-1:] == [""])
    assert Run(tmp_path / "log").messages() == ["kept"]
    assert "log.damaged" in run.lost[0]
    assert (tmp_path / "log.damaged").read_bytes().startswith(b"rubbish")

    sqlite3.connect(tmp_path / "later").execute("PRAGMA user_version = 9").connection.close()
    run = Run(tmp_path / "later").say("in memory")
    assert "format 9" in wait_until(lambda: run.failures)[0]
    assert run.messages() == ["in memory"]
    (tmp_path / "later").unlink()
    wait_until(lambda: run.failures[-1] == "")
