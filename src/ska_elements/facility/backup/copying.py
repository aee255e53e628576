"""Copies of files that are being written. None of them stops the writer."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

from ska_elements.storage import sqlite

_ATTEMPTS = 20
_LOG_HEADER = 32


def copy_database(source: Path, target: Path) -> None:
    """Copy an SQLite file as of one moment. Raise OSError, also if it is damaged."""
    target.unlink(missing_ok=True)
    try:
        with (
            contextlib.closing(sqlite.connect_to_read(source)[0]) as old,
            contextlib.closing(sqlite.connect(target)) as new,
        ):
            old.execute("BEGIN")
            if not sqlite.tables(old):  # From here on it is read in one transaction.
                raise sqlite.Damaged("it is empty")
            old.backup(new)
    except sqlite3.Error as error:
        raise OSError(f"{source}: {error}") from None
    _check(source, target)


def copy_locked_database(source: Path, target: Path) -> None:
    """Do the same for a file with a write-ahead log, whose writer lets nobody else open it.

    The file changes only by taking pages from the log, which keeps them until it begins again with
    a new header. So under one header, a later copy of the log mends whatever was copied torn.
    """
    log, log_copy = Path(f"{source}-wal"), Path(f"{target}-wal")
    for _ in range(_ATTEMPTS):
        before = _generation(source, log)
        shutil.copyfile(source, target)
        log_copy.unlink(missing_ok=True)
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(log, log_copy)
        if _generation(source, log) == before:
            return _check(source, target)  # which also moves the log into the file
    raise OSError(f"{source} changes faster than it can be copied; try again when it has drained")


def _generation(source: Path, log: Path) -> bytes | int:
    with contextlib.suppress(FileNotFoundError), log.open("rb") as file:
        if header := file.read(_LOG_HEADER):
            return header
    return source.stat().st_mtime_ns


def _check(source: Path, copy: Path) -> None:
    if damage := sqlite.find_damage(copy):
        raise OSError(f"{source}: {damage}")
