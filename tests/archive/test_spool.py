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


def test_a_spool_of_a_later_release_is_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "later")) as later:
        later.execute("PRAGMA user_version = 3")
    before = (tmp_path / "later").read_bytes()
    with pytest.raises(OSError, match=r"later.* has format 3"):
        Spool(tmp_path / "later", 1)
    assert (tmp_path / "later").read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "least"),
    [
        (lambda data: data[: len(data) // 2], 80),
        (lambda data: data[:-1], 190),
        (lambda data: data[:40960] + bytes(4096) + data[45056:], 190),
        (lambda data: data[:100], 0),
        (lambda data: b"not a spool " * 100, 0),
        (lambda data: b"", 0),
    ],
    ids=["half", "a byte short", "a zeroed page", "only a header", "text", "empty"],
)
def test_a_damaged_spool_is_set_aside_and_what_can_be_read_is_kept(tmp_path, spoil, least):
    path = tmp_path / "spool"
    with contextlib.closing(Spool(path, 10**9)) as spool:
        for number in range(200):
            spool.put(Batch({"x": [[number] * 500]}, number), 1)
        whole, identity = spool.oldest(10**9), spool.id
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    with contextlib.closing(Spool(path, 10**9)) as spool:
        kept = spool.oldest(10**9)
        assert "events may have been lost" in spool.damage
        assert len(kept) == spool.events >= least
        assert all(batch == whole[number] for number, batch in kept.items())
        assert spool.id == identity or not kept
        spool.put(Batch({}, 0), 0)
    assert (
        not least or path.with_name("spool.damaged").read_bytes() == spoilt[: len(spoilt) & -4096]
    )
    with contextlib.closing(Spool(path, 10**9)) as spool:
        assert (spool.damage, len(spool.oldest(10**9))) == ("", len(kept) + 1)


def test_numbers_rise_though_the_clock_is_set_back_while_it_is_empty(tmp_path, monkeypatch):
    numbers = []
    for clock in (2 * 10**18, 10**18):
        monkeypatch.setattr(time, "time_ns", lambda clock=clock: clock)
        with contextlib.closing(Spool(tmp_path / "spool", 1)) as spool:
            spool.put(Batch({}, 0), 0)
            numbers.append(spool.first())
            spool.remove(spool.first())
    assert numbers[1] == numbers[0] + 1
