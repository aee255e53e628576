"""A Logger's records on disk, so that a query reaches past its memory and its restarts."""

import contextlib
import errno
import itertools
import json
import math
import sqlite3
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ska_elements.logs.queue import LogQueue, Lost
from ska_elements.logs.recent import Numbered, Query
from ska_elements.logs.record import LoggingLevel, Record
from ska_elements.storage import sqlite

MAX_STORED_BYTES = 256 * 2**20
FORMAT = sqlite.Format(
    1,
    """
    CREATE TABLE records (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, level INTEGER NOT NULL, source TEXT NOT NULL,
        message TEXT NOT NULL, via TEXT NOT NULL
    );
    CREATE TABLE positions (logger TEXT PRIMARY KEY, last INTEGER NOT NULL)
    """,
)


class Position(NamedTuple):
    """The last id that has been fetched from another Logger."""

    logger: str
    last: int


Item = Numbered | Position


class History:
    """Keeps the newest `capacity` records. Any thread may use it, and no write makes it wait.

    `report` hears why the file cannot be written, and nothing once it can be again.
    """

    def __init__(
        self, path: Path, capacity: int, lost: Lost, report: Callable[[str], None]
    ) -> None:
        self.path, self._capacity, self._lost, self._report = path, capacity, lost, report
        self._queue = LogQueue[tuple[Item, ...]](str(path), self._deliver, self._disconnect)
        self._connection: sqlite3.Connection | None = None
        self._count = 0
        self._failure = ""

    def restore(self) -> tuple[int, dict[str, int]]:
        """Give the last id and the positions that an earlier run left."""
        try:
            with self._reading() as connection:
                (last,) = connection.execute("SELECT ifnull(max(id), 0) FROM records").fetchone()
                return last, dict(connection.execute("SELECT * FROM positions"))
        except sqlite3.Error:  # There is none yet, or the first write will say what is wrong.
            return 0, {}

    def put(self, *items: Item) -> None:
        """Store these in one transaction."""
        self._queue.put(items, self._lost)

    def close(self) -> None:
        self._queue.flush(2)
        self._report = lambda failure: None

    def read(self, query: Query, below: int) -> Generator[Numbered, None, None]:
        """Give the records with lower ids that may match. Raises sqlite3.Error.

        They are the newest first, unless the query is for those after some id.
        """
        if not self.path.exists():
            return
        # SQLite narrows the search, as far as it can without knowing Unicode's letter cases.
        tests = "id > ? AND id < ? AND level <= ? AND time BETWEEN ? AND ?"
        given: list[object] = [query.after or 0, below, int(query.level), query.since, query.until]
        order = "DESC" if query.after is None else "ASC"
        if query.text and query.text.isascii():
            tests += " AND message LIKE ?"
            given.append(f"%{query.text}%")
        if len(query.source) < 100 and all(map(str.isascii, query.source)):
            tests += f" AND ({' OR '.join(['source LIKE ?'] * len(query.source))})"
            given += [each.replace("*", "%").replace("?", "_") for each in query.source]
        with self._reading() as connection:
            if not FORMAT.version_of(connection):
                return
            rows = connection.execute(
                f"SELECT * FROM records WHERE {tests} ORDER BY id {order}", given
            )
            for number, moment, level, source, message, via in rows:
                hops = tuple(json.loads(via))
                yield number, Record(moment, LoggingLevel(level), source, message, hops)

    def has_dropped(self, after: int) -> bool:
        """Whether records that followed an id may have gone to make room."""
        with contextlib.suppress(sqlite3.Error, OSError), self._reading() as connection:
            first, count = connection.execute("SELECT min(id), count(*) FROM records").fetchone()
            return bool(count >= self._capacity and first > after + 1)
        return False

    def first_time(self) -> float:
        """Give the time of the record that was stored first, or infinity."""
        with contextlib.suppress(sqlite3.Error, OSError), self._reading() as connection:
            for (moment,) in connection.execute("SELECT time FROM records ORDER BY id LIMIT 1"):
                return float(moment)
        return math.inf

    @contextlib.contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite.connect_to_read(self.path)[0]) as connection:
            yield connection

    def _deliver(self, groups: list[tuple[Item, ...]]) -> int:
        failure = ""
        try:
            self._write(itertools.chain(*groups))
        except (sqlite3.Error, OSError) as error:
            self._disconnect()
            failure = str(error)
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                self._set_aside(failure)
        if failure != self._failure:
            self._failure = failure
            self._report(failure and f"records are not being stored in {self.path}: {failure}")
        if failure:
            raise OSError(errno.EIO, failure)  # The queue tries again.
        return len(groups)

    def _write(self, items: Iterable[Item]) -> None:
        with self._connect() as connection:
            for item in items:
                if isinstance(item, Position):
                    connection.execute("INSERT OR REPLACE INTO positions VALUES (?, ?)", item)
                    continue
                number, record = item
                # SQLite refuses a lone surrogate, which another Logger's JSON can hold.
                texts = (
                    t.encode(errors="replace").decode() for t in (record.source, record.message)
                )
                row = number, record.time, int(record.level), *texts, json.dumps(record.via)
                connection.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?)", row)
                self._count += 1
            pages, free = (
                connection.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("page_count", "freelist_count")
            )
            is_large = (pages - free) * sqlite.PAGE > MAX_STORED_BYTES
            excess = max(self._count - self._capacity, is_large * (self._count // 20 + 1))
            oldest = "SELECT id FROM records ORDER BY id LIMIT ?"
            deleted = connection.execute(f"DELETE FROM records WHERE id IN ({oldest})", (excess,))
            self._count -= deleted.rowcount

    def _connect(self) -> sqlite3.Connection:
        if self._connection and not self.path.exists():
            self._disconnect()  # It was deleted, and would take every record along.
        if not self._connection:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = connection = sqlite.connect(self.path, isolation_level="DEFERRED")
            is_new = not FORMAT.version_of(connection)
            sqlite.configure(connection, "journal_mode = WAL", "synchronous = NORMAL")
            if is_new:
                FORMAT.create(connection)
            (self._count,) = connection.execute("SELECT count(*) FROM records").fetchone()
        return self._connection

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _set_aside(self, why: str) -> None:
        for ending in ("", "-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{ending}").replace(f"{self.path}.damaged{ending}")
        self._lost(f"The stored ones are damaged ({why}), and are now in {self.path}.damaged")
