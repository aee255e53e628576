"""Batches on their way to the database, in a file that survives kill -9 and a power cut."""

import contextlib
import sqlite3
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

FORMAT = 1
_OVERHEAD = 32
"""Bytes that SQLite adds to a batch, roughly."""

ENDED, DESCRIBED = -1, -2
Entry = Sequence[Any]
"""One of these, with times in Unix seconds:

- a Kind's id, time, time received, value, set point, quality, error
- ENDED, time, an Event, the reason
- DESCRIBED, time, a Kind's id, the columns of att_parameter, the enum's labels
"""


class Batch(NamedTuple):
    """What was heard in a moment."""

    entries: dict[str, list[Entry]]
    """By the attribute's full name, in the order heard."""
    until: float
    """Nothing that was heard before this time is still to come."""
    interruption: str = ""
    """Why something may be missing between the batch before and this one."""


class Spool:
    """A queue for two threads. A failure of the file is an OSError."""

    def __init__(self, path: Path, limit: int) -> None:
        self.path, self.limit = path, limit
        self._lock = threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._using():
            self._db = sqlite3.connect(path, 0, isolation_level=None, check_same_thread=False)
        try:
            with self._using():
                self._prepare()
                self.id: str = self._db.execute("SELECT id FROM spool").fetchone()[0]
                self.size, self.events = self._totals()
                # It outlasts its batch, so that numbers rise even after the clock is set back.
                highest = self._db.execute("SELECT MAX(seq) FROM sqlite_sequence").fetchone()[0]
                self.newest: int = highest or 0
        except OSError:
            self._db.close()
            raise

    def put(self, batch: Batch, events: int) -> None:
        """Add a batch. The caller looks at `size` and `limit` first."""
        data = msgpack.packb(batch)
        with self._using():
            # From the clock, so that a spool restored from a backup repeats no number.
            number = max(self.newest + 1, time.time_ns() // 1000)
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

    def _prepare(self) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version not in (0, FORMAT):
            raise OSError(f"the spool {self.path} has format {version}, and not {FORMAT}")
        self._db.executescript(f"""
            PRAGMA auto_vacuum = FULL;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;
            BEGIN EXCLUSIVE;
            CREATE TABLE IF NOT EXISTS batch
                (number INTEGER PRIMARY KEY AUTOINCREMENT, events, data);
            CREATE TABLE IF NOT EXISTS spool AS SELECT '{uuid.uuid4()}' AS id;
            PRAGMA user_version = {FORMAT};
            COMMIT;
        """)

    def _totals(self, last: int = 2**63 - 1) -> tuple[int, int]:
        totals = f"TOTAL(LENGTH(data) + {_OVERHEAD}), TOTAL(events)"
        query = f"SELECT {totals} FROM batch WHERE number <= ?"
        size, events = self._db.execute(query, (last,)).fetchone()
        return int(size), int(events)

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                cause = "another Archiver is using it" if "locked" in str(error) else error
                raise OSError(f"the spool {self.path}: {cause}") from None
