"""A small disk of the test's own, and a reader who may not write."""

import contextlib
import ctypes
import logging
import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from ska_elements import archive
from ska_elements.archive import writer as writer_module
from ska_elements.archive.disk import Forecast, Space
from ska_elements.archive.expiry import expire
from ska_elements.archive.location import File
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.archive.spool import Batch, Spool
from ska_elements.archive.writer import Writer
from tests.archive.rig import T0, Rig
from tests.harness import PATIENCE, wait_until

NAME = "tango://here:1/lab/a/1/x"
GB = 10**9
NOBODY = 65534
_CLONE_NEWNS = 0x20000


def mount_small_disk(folder):
    assert not ctypes.CDLL(None).unshare(_CLONE_NEWNS), "a mount namespace needs root"
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "-osize=8m", "none", folder], check=True)


def fill(path):
    with contextlib.suppress(OSError), path.open("wb", 0) as filler:
        while True:
            filler.write(bytes(4096))
    assert Space.of(path.parent).free == 0


def test_it_warns_under_a_tenth_and_a_day_ahead(tmp_path):
    def warning(free, bytes_a_day):
        forecast = Forecast(tmp_path, 0)
        for now in range(100):
            size = 0 if now < 5 else GB + bytes_a_day * now // 86400
            found = forecast.warning(Space(free, 100 * GB), size, now)
        return found

    assert warning(11 * GB, 0) == warning(50 * GB, 45 * GB) == ""
    assert "under 10% free" in warning(9 * GB, 0)
    assert "within a day" in warning(50 * GB, 50 * GB)


def test_expiry_shrinks_the_file_also_one_of_release_0_1(tmp_path):
    for name in ("new", "old"):
        path = tmp_path / name
        if name == "old":
            with contextlib.closing(sqlite3.connect(path)) as old:
                old.execute("PRAGMA journal_mode = WAL")
        with Rig(str(path), tmp_path / f"{name}.spool") as rig:
            rig.hours = {"x": 1}
            rig.track("x", "scalar_devstring_ro")
            for at in range(5000):
                rig.hear("x", str(at).ljust(800), at)
            rig.write()
            assert rig.db.usage()[0] > 4 * 10**6
            list(expire(rig.db, rig.spool.id, rig.ttl_of, T0 + 3600 + 4900))
            assert path.stat().st_size < 10**6
            assert len(rig.read("x")) == 100


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.parametrize("had", ["ballast", "no ballast", "a file of release 0.1"])
def test_it_leaves_a_reserve_and_expires_rows_on_a_full_disk(tmp_path, monkeypatch, had):
    mount_small_disk(tmp_path)
    monkeypatch.setattr(writer_module, "_RETRY_PERIOD", 0.01)
    location, log = File(tmp_path / "a.db"), logging.getLogger("archive")
    kind, stamps = KIND_NAMED["scalar_devdouble_ro"].id, iter(range(T0, 2 * T0))

    if "0.1" in had:
        with contextlib.closing(sqlite3.connect(location.path)) as old:
            old.execute("PRAGMA journal_mode = WAL")

    def put():
        entries = [(kind, at := next(stamps), at, at + 0.5, None, 0, "") for _ in range(1000)]
        spool.put(Batch({NAME: entries}, at), len(entries))
        writer.wake()
        wait_until(lambda: not spool.size or writer.problem)
        return at

    with (
        contextlib.closing(Spool(tmp_path / "spool", GB)) as spool,
        contextlib.closing(Writer(location, spool, lambda name: None, log)) as writer,
    ):
        warned = False
        # At the edge of the reserve either can find room once more.
        while not (spool.shortage() and "reserve" in writer.problem):
            warned |= bool(writer.disk_warning and not writer.problem)
            last = put()
        assert warned
        assert Space.of(tmp_path).free > 0.75 * Space.of(tmp_path).reserve
    full = location.path.stat().st_size
    if had != "ballast":
        (tmp_path / "a.db-reserve").unlink()

    fill(tmp_path / "filler")
    assert len(archive.read(location.path, NAME, until=T0 + 9)) == 10
    monkeypatch.setattr(time, "time", lambda: last + 3600 - 5000)
    with (
        contextlib.closing(Spool(tmp_path / "spool", GB)) as spool,
        contextlib.closing(Writer(location, spool, lambda name: 1, log)) as writer,
    ):
        wait_until(lambda: not spool.size and location.path.stat().st_size < full / 2)
        assert Space.of(tmp_path).free > full / 4
        assert (writer.problem, writer.lost, spool.shortage()) == ("", 0, "")
    monkeypatch.undo()
    assert archive.read(location.path, NAME, until=last).value[-1] == last + 0.5


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.parametrize("log_is_merged", [True, False])
def test_a_full_disk_with_a_log_that_release_0_1_left(tmp_path, monkeypatch, log_is_merged):
    (disk := tmp_path / "disk").mkdir()
    mount_small_disk(disk)
    monkeypatch.setattr(writer_module, "_RETRY_PERIOD", 0.01)
    path = tmp_path / "a.db"
    with contextlib.closing(sqlite3.connect(path)) as old:
        old.execute("PRAGMA journal_mode = WAL")
    with Rig(str(path), tmp_path / "spool") as rig:
        rig.db.run("PRAGMA wal_autocheckpoint = 0")
        rig.track("x", "scalar_devstring_ro")
        for at in range(2000):
            rig.hear("x", str(at).ljust(800), at)
        rig.write()
        for ending in ("", "-wal", "-shm"):
            shutil.copy(f"{path}{ending}", disk)
        if log_is_merged:  # The file has its room, though SQLite does not know that it is merged.
            rig.db.run("PRAGMA wal_checkpoint")
            shutil.copy(path, disk)
    fill(filler := disk / "filler")
    location, log = File(disk / "a.db"), logging.getLogger("archive")
    with (
        contextlib.closing(Spool(tmp_path / "spool", GB)) as spool,
        contextlib.closing(Writer(location, spool, lambda name: 1, log)) as writer,
    ):
        if not log_is_merged:
            advice = wait_until(lambda: re.search(r"free (\d+) MB.* keep a.db-wal", writer.problem))
            os.truncate(filler, filler.stat().st_size - int(advice[1]) * 10**6)
        wait_until(lambda: location.path.stat().st_size < 10**6)
        wait_until(
            lambda: len(archive.read(location.path, "lab/a/1/x", until=T0 + 1999)) == 1,
            3 * PATIENCE,
        )


@pytest.mark.system
@pytest.mark.forked
@pytest.mark.parametrize("left", [(), ("-wal",), ("-wal", "-shm")], ids=["stop", "copy", "kill"])
@pytest.mark.parametrize("mode", [0o755, 0o777], ids=["closed folder", "open folder"])
def test_a_user_who_may_not_write_reads_it_and_leaves_nothing(tmp_path, left, mode):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(mode)
        with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
            rig.hear("x", 7, 0)
            assert rig.rows("x") == [(0, 7)]
            if not left:
                rig.db.close()
            for ending in ("", *left):
                shutil.copy(tmp_path / f"a.db{ending}", folder)
        before = set(folder.iterdir())
        os.seteuid(NOBODY)
        try:
            assert archive.read(folder / "a.db", "lab/a/1/x").value[0] == 7
        finally:
            os.seteuid(0)
        assert set(folder.iterdir()) == before
