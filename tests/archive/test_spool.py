import contextlib
import sqlite3
import sys
import time

import pytest

from ska_elements.archive.spool import Batch, Spool
from tests.harness import Process

FILLER = """
import itertools, pathlib, sys
from ska_elements.archive.spool import Batch, Spool
spool = Spool(pathlib.Path(sys.argv[1]), 10**9)
for number in itertools.count():
    spool.put(Batch({"x": [[number] * 500]}, number), 2)
    print(number, "is in", flush=True)
"""


def test_what_was_put_survives_a_kill(tmp_path):
    filler = Process([sys.executable, "-c", FILLER, tmp_path / "spool"], tmp_path / "log")
    try:
        filler.wait_for("50 is in")
        with pytest.raises(OSError, match="another Archiver is using it"):
            Spool(tmp_path / "spool", 1)
    finally:
        filler.kill()
    with contextlib.closing(Spool(tmp_path / "spool", 1)) as spool:
        batches = spool.oldest(10**9)
        assert len(batches) >= filler.output.count("is in")
        assert list(batches.values()) == [Batch({"x": [[n] * 500]}, n) for n in range(len(batches))]
        assert list(spool.oldest(1)) == [min(batches)]
        assert spool.remove(max(batches)) == 2 * len(batches)
        assert (spool.size, spool.events, spool.oldest(1)) == (0, 0, {})


def test_a_file_that_is_no_spool_of_ours_is_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "later")) as later:
        later.execute("PRAGMA user_version = 2")
    (tmp_path / "text").write_text("not a spool " * 100)
    for name, cause in [("later", "has format 2"), ("text", "not a database")]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(OSError, match=f"{name}.*{cause}"):
            Spool(tmp_path / name, 1)
        assert (tmp_path / name).read_bytes() == before


def test_numbers_rise_though_the_clock_is_set_back_while_it_is_empty(tmp_path, monkeypatch):
    numbers = []
    for clock in (2 * 10**18, 10**18):
        monkeypatch.setattr(time, "time_ns", lambda clock=clock: clock)
        with contextlib.closing(Spool(tmp_path / "spool", 1)) as spool:
            spool.put(Batch({}, 0), 0)
            numbers.append(spool.first())
            spool.remove(spool.first())
    assert numbers[1] == numbers[0] + 1
