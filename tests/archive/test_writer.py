import contextlib
import itertools
import logging
import time

from ska_elements import archive
from ska_elements.archive import writer as module
from ska_elements.archive.location import locate
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.archive.spool import Batch, Spool
from ska_elements.archive.writer import Writer
from tests.harness import wait_until

NAME = "tango://here:1/lab/a/1/x"
KIND = KIND_NAMED["scalar_devshort_ro"].id


def test_it_expires_rows_and_no_bad_batch_holds_up_the_others(url, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_PERIOD", 0.01)
    monkeypatch.setattr(module, "EXPIRY_PERIOD", 0.01)
    now = time.time()
    # MariaDB refuses the number, and no store knows the kind.
    bad = (KIND, 10**6) if url.startswith("mariadb") else (999, 0)
    events = [(9000, KIND, 1), (8000, KIND, 2), (30, KIND, 3), (20, *bad), (10, KIND, 5)]
    with contextlib.closing(Spool(tmp_path / "spool", 10**6)) as spool:
        for age, kind, value in events:
            entry = kind, now - age, now - age, value, None, 0, ""
            spool.put(Batch({NAME: [entry]}, now - age + 1), 1)
        log = logging.getLogger("archive")
        with contextlib.closing(Writer(locate(url), spool, lambda name: 1, log)) as writer:
            wait_until(lambda: writer.stored == 4)
            wait_until(lambda: archive.read(url, NAME).value[0] == 2)
    assert archive.read(url, NAME, until=now - 10).value.tolist() == [2, 3, None, 5]
    assert (writer.lost, writer.problem, spool.size) == (1, "", 0)
    assert NAME in writer.troubles[0]


def test_a_batch_that_cannot_be_decoded_holds_up_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_RETRY_PERIOD", 0.01)
    url, now = str(tmp_path / "a.db"), time.time()
    with contextlib.closing(Spool(tmp_path / "spool", 10**6)) as spool:
        for value in (1, 2, 3):
            entry = KIND, now + value, now + value, value, None, 0, ""
            spool.put(Batch({NAME: [entry]} if value != 2 else None, now + value), 1)
        log = logging.getLogger("archive")
        with contextlib.closing(Writer(locate(url), spool, lambda name: None, log)) as writer:
            wait_until(lambda: writer.stored == 2)
    assert archive.read(url, NAME).value.tolist() == [1, None, 3]
    assert (writer.lost, writer.lacks_values) == (1, True)


def test_an_archive_that_has_lost_its_rows_is_told_of(tmp_path):
    path, log = tmp_path / "a.db", logging.getLogger("archive")

    def troubles_of_a_run():
        with (
            contextlib.closing(Spool(tmp_path / "spool", 10**6)) as spool,
            contextlib.closing(Writer(locate(path), spool, lambda name: None, log)) as writer,
        ):
            now = time.time()
            entry = KIND, now, now, 1, None, 0, ""
            spool.put(Batch({NAME: [entry]}, now, "not running", spool.newest), 1)
            writer.wake()
            wait_until(lambda: writer.stored)
            return writer.troubles

    assert troubles_of_a_run() == []
    backup = path.read_bytes()
    assert troubles_of_a_run() == []
    for content in (backup, b""):
        path.write_bytes(content)
        assert "lacks events that were archived before" in troubles_of_a_run()[0]


def test_the_rest_after_a_few_events_ends_with_the_writer(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_GATHERING", 3600)
    url, log = str(tmp_path / "a.db"), logging.getLogger("archive")
    with (
        contextlib.closing(Spool(tmp_path / "spool", 10**6)) as spool,
        contextlib.closing(Writer(locate(url), spool, lambda name: None, log)) as writer,
    ):

        def put():
            now = time.time()
            spool.put(Batch({NAME: [(KIND, now, now, next(numbers), None, 0, "")]}, now), 1)
            writer.wake()

        numbers = itertools.count(1)
        wait_until(lambda: put() or (writer.stored and spool.events > 10))
    assert archive.read(url, NAME).value.tolist() == list(range(1, next(numbers)))
