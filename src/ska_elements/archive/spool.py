"""Batches on their way to the database, in a file that survives kill -9 and a power cut."""

import contextlib
import os
import sqlite3
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from ska_elements.archive.disk import Space
from ska_elements.storage import sqlite

_SCHEMA = """
CREATE TABLE batch (number INTEGER PRIMARY KEY AUTOINCREMENT, events, data);
CREATE TABLE spool AS SELECT '{identity}' AS id
"""
FORMAT = sqlite.Format(2, _SCHEMA)
"""Format 1 has no HEARD entries, and a batch has only its first three fields."""
_OVERHEAD = 32
"""Bytes that SQLite adds to a batch, roughly."""

_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

RESTORED = "the element was restored from a backup"
"""The interruption after which a spool's own facility may have any address."""

ENDED, DESCRIBED, HEARD = -1, -2, -3
SpoolRecord = Sequence[Any]
"""One of these, with times in Unix seconds:

- a Kind's id, time, time received, value, set point, quality, error
- ENDED, time, an Event, the reason
- DESCRIBED, time, a Kind's id, the columns of att_parameter, the enum's labels
- HEARD, the time up to which the attribute is known; or None, if the batches' `until` holds for it
"""


class Batch(NamedTuple):
    """What was heard in a moment."""

    entries: dict[str, list[SpoolRecord]]
    """By the attribute's full name, in the order heard."""
    until: float
    """Every attribute is known up to this time, unless a HEARD entry has said otherwise."""
    interruption: str = ""
    """Why something may be missing between the batch before and this one."""
    follows: int = 0
    """The number of the batch before, by which a missing one is noticed. 0 if not known."""
    home: str = ""
    """The Archiver's own facility, as it was spelt then."""


class Spool:
    """A queue for two threads. A failure of the file is an OSError.

    A damaged file is set aside, and a new one begun with the batches that can still be read.
    """

    def __init__(self, path: Path, limit: int) -> None:
        self.path, self.limit = path, limit
        self.id, self._version = "", FORMAT.version
        self.size = self.events = self.newest = 0
        self.damage = ""
        """Says that events may have been lost with a damaged file."""
        self._lock = threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        size = path.stat().st_size if path.exists() else sqlite.PAGE
        if not size:
            self.damage = f"the spool {path} was emptied, so events may have been lost"
        try:
            with self._using():
                self._open()
                if size % sqlite.PAGE:  # SQLite would take the missing bytes for zeros.
                    self.id = ""
                    self._replace()
        except OSError:
            if not self.id:
                raise

    def shortage(self, share: float = 1.0) -> str:
        """Say why there is no room for a batch, if only some share of the room counts."""
        if self.size >= self.limit * share:
            return "the spool is full"
        with contextlib.suppress(OSError):
            space = Space.of(self.path.parent)
            # A little may always pass through, since the database can have room of its own.
            if space.room < 0 and self.size >= space.log_size * share:
                return "the disk is full, but for a reserve that is left for the alarm journal"
        return ""

    def put(self, batch: Batch, events: int) -> None:
        """Add a batch. The caller asks for `shortage` first."""
        data = msgpack.packb(batch)
        with self._using():
            # From the clock, so that a spool restored from a backup repeats no number.
            number = max(self.newest + 1, time.time_ns() // 1000)
            if self._version < FORMAT.version:
                FORMAT.stamp(self._db)
                self._version = FORMAT.version
            self._db.execute("INSERT INTO batch VALUES (?, ?, ?)", (number, events, data))
            self.newest = number
            self.size += len(data) + _OVERHEAD
            self.events += events

    def oldest(self, size: int) -> dict[int, Batch]:
        """Give the first batches by number, up to the one that makes them some bytes."""
        found = {}
        query = "SELECT number, data FROM batch ORDER BY number"
        with self._using(), contextlib.closing(self._db.execute(query)) as rows:
            for number, data in rows:
                found[number] = data
                if (size := size - len(data) - _OVERHEAD) <= 0:
                    break
        return {number: Batch(*msgpack.unpackb(data)) for number, data in found.items()}

    def first(self) -> int:
        """Give the oldest batch's number, which is its time in microseconds, or 0."""
        with self._using():
            return self._db.execute("SELECT MIN(number) FROM batch").fetchone()[0] or 0

    def remove(self, last: int) -> int:
        """Forget the batches up to a number, and count their events."""
        with self._using():
            size, events = self._totals(last)
            self._db.execute("DELETE FROM batch WHERE number <= ?", (last,))
            self.size -= size
            self.events -= events
        return events

    def close(self) -> None:
        with self._using():
            self._db.close()

    def _open(self, identity: str = "") -> None:
        self._db = db = sqlite.connect(self.path, timeout=0)
        try:
            sqlite.configure(db, "locking_mode = EXCLUSIVE")
            version = FORMAT.version_of(db)
            log_size = Space.of(self.path.parent).log_size
            # Nothing is written to a spool that exists, so that it opens on a full disk.
            sqlite.configure(db, *[] if version else ["auto_vacuum = FULL"])
            sqlite.configure(db, *sqlite.durable(log_size), f"journal_size_limit = {log_size}")
            if not version:
                replace(FORMAT, schema=_SCHEMA.format(identity=identity or uuid.uuid4())).create(db)
            db.executescript("BEGIN EXCLUSIVE; COMMIT")  # The lock stays, and keeps others out.
            self._version = version or FORMAT.version
            self.size, self.events = self._totals()
            # It outlasts its batch, so that numbers rise even after the clock is set back.
            (highest,) = db.execute("SELECT MAX(seq) FROM sqlite_sequence").fetchone()
            self.newest = max(self.newest, highest or 0)
            self.id = db.execute("SELECT id FROM spool").fetchone()[0]
        except (sqlite3.Error, OSError):
            db.close()
            raise

    def _replace(self) -> None:
        self._db.close()
        aside = self.path.with_name(f"{self.path.name}.damaged")
        self.path.replace(aside)
        with contextlib.suppress(FileNotFoundError):
            os.replace(f"{self.path}-wal", f"{aside}-wal")
        self.damage = f"the spool was damaged, so events may have been lost; it is kept as {aside}"
        os.truncate(aside, aside.stat().st_size // sqlite.PAGE * sqlite.PAGE)
        with contextlib.closing(sqlite.connect(aside)) as old:
            # With a writable schema, SQLite reads a file that is shorter than its header says.
            for pragma in ("writable_schema = ON", "locking_mode = EXCLUSIVE"):
                _readable(old, f"PRAGMA {pragma}")
            identity = self.id
            for (text,) in _readable(old, "SELECT id FROM spool"):
                with contextlib.suppress(ValueError):
                    identity = identity or str(uuid.UUID(str(text)))
            self._open(identity)
            # Under a new identity, batches that the database has already would be written again.
            if identity:
                with self._db:
                    self._db.execute("BEGIN")
                    self._db.executemany(
                        "INSERT INTO batch VALUES (?, ?, ?)", _readable_batches(old)
                    )
        self._db.close()
        self._open()

    def _totals(self, last: int = 2**63 - 1) -> tuple[int, int]:
        totals = f"TOTAL(LENGTH(data) + {_OVERHEAD}), TOTAL(events)"
        query = f"SELECT {totals} FROM batch WHERE number <= ?"
        size, events = self._db.execute(query, (last,)).fetchone()
        return int(size), int(events)

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock:
            try:
                try:
                    yield
                except sqlite3.Error as error:
                    if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED:
                        self._replace()
                    raise
            except sqlite3.Error as error:
                cause = "another Archiver is using it" if "locked" in str(error) else error
                raise OSError(f"the spool {self.path}: {cause}") from None


def _readable(db: sqlite3.Connection, query: str, *parameters: Any) -> list[Any]:
    """Give a query's rows as far as the first damage."""
    rows = []
    with contextlib.suppress(sqlite3.Error):
        for row in db.execute(query, parameters):
            rows.append(row)
    return rows


def _readable_batches(db: sqlite3.Connection) -> Iterator[Any]:
    """Read from both ends, since damage stops a walk."""
    walk = "SELECT number FROM batch ORDER BY number"
    for (number,) in sorted({*_readable(db, walk), *_readable(db, f"{walk} DESC")}):
        yield from _readable(db, "SELECT number, events, data FROM batch WHERE number = ?", number)
