"""A connection to an archive. Its subclasses hold what differs between the engines' SQL."""

import abc
import contextlib
import itertools
import os
import socket
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ska_elements.archive.disk import Space
from ska_elements.archive.location import PASSWORD_VARIABLE, File, Location, Server
from ska_elements.storage import sqlite

CONNECT_TIMEOUT = 2
_LOCK_TIMEOUT = 10
ANSWER_TIMEOUT = 60
_ACCESS_DENIED = 1045
_MARIADB_FULL = (1021, 1114)
_MARIADB_REFUSALS = (1118, 1267, 1270, 1271, 1292, 1300, 1366, 1644, 3819, 4025)
"""A row too large, a text outside the character set, a bad time, a trigger's or check's veto."""
_UNUSED_EXTENTS = 8 * 10**6
"""Bytes that InnoDB keeps free in a table, however full it is."""
_PAGES_AT_ONCE = 500
_KEYS_AT_ONCE, _ROWS_AT_ONCE = 900, 200
_COPY_IN_MEMORY = 100 * 10**6


class ArchiveError(Exception):
    """The archive cannot be reached, or cannot answer. The text says why."""


class RefusedError(ArchiveError):
    """The database will never take some value. What an administrator can mend is no refusal."""


class FullError(ArchiveError):
    """The database has no space."""


class Database(abc.ABC):
    """Statements take `?` for a parameter. Times are microseconds of UTC outside this class."""

    begin: ClassVar[str]
    for_update: ClassVar[str]
    table_options: ClassVar[str]
    types: ClassVar[dict[str, str]]
    """The engine's names for column types, where they are not MariaDB's."""

    location: Location
    has_our_format = False
    """Set once the archive has been found to be of this release's format."""
    _insert_if_new: ClassVar[str]
    _most_parameters = 2**31
    _savepoints = 0
    _connection: Any
    _failures: tuple[type[Exception], ...]

    def run(self, statement: str, *parameters: Any) -> Sequence[Any]:
        """Carry out a statement, and give its rows."""
        try:
            # An open cursor would keep SQLite's locks for as long as an exception refers to it.
            with contextlib.closing(self._connection.cursor()) as cursor:
                self._execute(cursor, statement, parameters)
                rows: Sequence[Any] = cursor.fetchall()
        except (self._connection.DataError, self._connection.IntegrityError) as error:
            raise RefusedError(f"{self.location}: {error.args[-1]}") from None
        except self._failures as error:
            raise self._explained(error) from None
        return rows

    def one(self, statement: str, *parameters: Any) -> Any:
        """Give the first row, or None."""
        return next(iter(self.run(statement, *parameters)), None)

    def run_for(self, keys: Iterable[Any], statement: str, *parameters: Any) -> list[Any]:
        """Carry out a statement that ends with IN, for any number of keys."""
        rows: list[Any] = []
        rest = iter(keys)
        while part := list(itertools.islice(rest, _KEYS_AT_ONCE)):
            rows += self.run(f"{statement} ({','.join('?' * len(part))})", *parameters, *part)
        return rows

    def insert_rows(self, table: str, rows: Sequence[dict[str, Any]]) -> None:
        """Add rows that have the same columns, which may hold long texts."""
        if rows:
            self.insert(table, {name: [row[name] for row in rows] for name in rows[0]}, 100)

    def insert(self, table: str, columns: dict[str, Sequence[Any]], at_once: int) -> None:
        """Add rows, many to a statement: `executemany` would queue for the GIL after each."""
        head = f"INSERT INTO {table} ({', '.join(columns)}) VALUES "
        marks = f"({','.join('?' * len(columns))})"
        rows = zip(*columns.values(), strict=True)
        at_once = min(at_once, self._most_parameters // len(columns))
        while part := list(itertools.islice(rows, at_once)):
            self.run(head + ",".join([marks] * len(part)), *itertools.chain.from_iterable(part))

    def add_if_new(self, table: str, *row: Any) -> None:
        """Add a whole row, unless its key is taken."""
        self.add_those_new(table, [row])

    def add_those_new(self, table: str, rows: Iterable[Sequence[Any]]) -> None:
        """Add whole rows of a few columns, but for those whose key is taken."""
        rest = iter(rows)
        while part := list(itertools.islice(rest, _ROWS_AT_ONCE)):
            marks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
            statement = self._insert_if_new.format(f"{table} VALUES {marks}")
            self.run(statement, *itertools.chain.from_iterable(part))

    def replace(self, table: str, **row: Any) -> None:
        """Add or overwrite a whole row, whose key is its first column."""
        into = f"{table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        self.run(f"REPLACE INTO {into}", *row.values())

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make statements count together or not at all."""
        self.run(self.begin)
        try:
            yield
            self.run("COMMIT")
        except Exception:
            with contextlib.suppress(ArchiveError):
                self.run("ROLLBACK")
            raise

    @contextlib.contextmanager
    def savepoint(self) -> Iterator[None]:
        """Within a transaction, undo these statements alone if one of them fails."""
        self._savepoints += 1
        point = f"SAVEPOINT part{self._savepoints}"  # MariaDB keeps only one of each name.
        self.run(point)
        try:
            yield
        except Exception:
            self.run(f"ROLLBACK TO {point}")
            self.run(f"RELEASE {point}")
            raise
        self.run(f"RELEASE {point}")

    def close(self) -> None:
        with contextlib.suppress(*self._failures):
            self._connection.close()

    def time(self, microseconds: int) -> Any:
        """Make a parameter for a time column."""
        return self.times([microseconds])[0]

    @abc.abstractmethod
    def times(self, microseconds: Sequence[int]) -> Sequence[Any]:
        """Make parameters for a time column."""

    @abc.abstractmethod
    def microseconds(self, expression: str) -> str:
        """Write the SQL that reads a time."""

    @abc.abstractmethod
    def tables(self) -> set[str]:
        """Name the tables that exist."""

    @abc.abstractmethod
    def folder(self) -> Path | None:
        """Say where the data lie, if that is on this machine."""

    @abc.abstractmethod
    def usage(self) -> tuple[int, int]:
        """Give the bytes that the files take, and how many of them are free for new rows."""

    def shrink(self) -> Iterator[None]:
        """Give the space of deleted rows back to the disk, in short steps, if the engine can."""
        yield

    def unsigned(self, numbers: Sequence[int | None]) -> Sequence[Any]:
        """Make parameters for a column of 64 unsigned bits."""
        return numbers

    def _execute(self, cursor: Any, statement: str, parameters: Sequence[Any]) -> None:
        cursor.execute(statement, parameters)

    @abc.abstractmethod
    def _explained(self, error: Exception) -> ArchiveError:
        """Turn a failure of the driver into one of ours."""


class _Sqlite(Database):
    begin = "BEGIN IMMEDIATE"
    for_update = ""
    _insert_if_new = "INSERT OR IGNORE INTO {}"
    table_options = "WITHOUT ROWID"
    types: ClassVar = {
        "SERIAL KEY": "INTEGER PRIMARY KEY",
        "DATETIME(6)": "INTEGER",
        "BIGINT UNSIGNED": "BLOB",  # which converts nothing; see `unsigned`
    }
    _failures = (sqlite3.Error, OSError)

    def __init__(self, location: File, writing: bool, in_place: bool = False) -> None:
        self.location, self._path = location, location.path.absolute()
        self._unlocked, self._in_place = False, in_place
        try:
            if in_place:
                in_memory = "journal_mode = MEMORY", "temp_store = MEMORY"
                self._open("mode=rw", "locking_mode = EXCLUSIVE", *in_memory, "secure_delete = OFF")
            elif writing:
                self._open_to_write()
            else:
                self._open_to_read()
        except self._failures as error:
            raise self._explained(error) from None

    def _open(self, options: str, *pragmas: str) -> None:
        self._adopt(sqlite.connect(self._path, *pragmas, options=options, timeout=_LOCK_TIMEOUT))

    def _adopt(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        try:
            self._opened = self._path.stat()
        except OSError:
            self.close()
            raise
        self._most_parameters = connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)

    def _open_to_write(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        is_new = not self._path.exists() or not self._path.stat().st_size
        log_size = Space.of(self._path.parent).log_size
        self._open(
            "mode=rwc",
            *["auto_vacuum = INCREMENTAL"] * is_new,
            *sqlite.durable(log_size),
            "secure_delete = OFF",  # Overwriting deleted rows would need room for them in the log.
            f"journal_size_limit = {log_size}",
        )

    def _open_to_read(self) -> None:
        if not self._path.is_file():
            raise ArchiveError(f"{self.location}: there is no such file")
        connection, is_locked = sqlite.connect_to_read(self._path, _LOCK_TIMEOUT)
        self._unlocked = not is_locked
        self._adopt(connection)

    def _execute(self, cursor: Any, statement: str, parameters: Sequence[Any]) -> None:
        if self._unlocked and self._path.stat().st_mtime_ns != self._opened.st_mtime_ns:
            raise ArchiveError(f"{self.location}: an Archiver began to write to it; try again")
        cursor.execute(statement, parameters)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self._check_file()
        with super().transaction():
            yield
        self._check_file()

    def _check_file(self) -> None:
        # SQLite would go on writing to a file that was moved or deleted, where no reader looks.
        with contextlib.suppress(OSError):
            if os.path.samestat(self._opened, self._path.stat()):
                return
        self.run("PRAGMA wal_checkpoint(TRUNCATE)")  # A moved file has left its log behind.
        raise ArchiveError(f"{self.location}: the file was moved or deleted")

    def times(self, microseconds: Sequence[int]) -> Sequence[Any]:
        return microseconds

    def microseconds(self, expression: str) -> str:
        return expression

    def tables(self) -> set[str]:
        return {name for (name,) in self.run("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def folder(self) -> Path:
        return self._path.resolve().parent

    def usage(self) -> tuple[int, int]:
        size = self._pragma("page_size")
        return size * self._pragma("page_count"), size * self._pragma("freelist_count")

    def shrink(self) -> Iterator[None]:
        size, spare = self.usage()
        if not spare:
            return
        space = Space.of(self.folder())
        largest_copy = _COPY_IN_MEMORY if self._in_place else (space.free - space.log_size) / 2
        if self._pragma("auto_vacuum"):
            pages = _PAGES_AT_ONCE if space.room > 0 else _PAGES_AT_ONCE // 50
            while self._pragma("freelist_count"):
                try:  # As a statement, Python would run only its first step, which frees one page.
                    self._connection.executescript(f"PRAGMA incremental_vacuum({pages})")
                except self._failures as error:
                    raise self._explained(error) from None
                yield
        elif spare > size / 4 and size - spare < largest_copy:
            # A file of release 0.1 shrinks only by a copy. Until then its free pages are reused.
            with contextlib.suppress(FullError):
                self.run("PRAGMA auto_vacuum = INCREMENTAL")
                self.run("VACUUM")
        self.run(f"PRAGMA wal_checkpoint({'PASSIVE' if space.room > 0 else 'TRUNCATE'})")

    def _pragma(self, name: str) -> int:
        return int(self.one(f"PRAGMA {name}")[0])

    def _explained(self, error: Exception) -> ArchiveError:
        code = getattr(error, "sqlite_errorcode", None)
        is_full = code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
        return (FullError if is_full else ArchiveError)(f"{self.location}: {error}")

    def unsigned(self, numbers: Sequence[int | None]) -> Sequence[Any]:
        # SQLite's integers are signed. It sorts text after them, so MIN and MAX stay right.
        return [f"{n:020}" if n is not None and n >= 2**63 else n for n in numbers]


class _Mariadb(Database):
    begin = "START TRANSACTION"
    for_update = "FOR UPDATE"
    _insert_if_new = "INSERT IGNORE INTO {}"
    table_options = "ENGINE=InnoDB"
    types: ClassVar = {
        "SERIAL KEY": "INT UNSIGNED NOT NULL AUTO_INCREMENT PRIMARY KEY",
        "VARCHAR(255)": "VARCHAR(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        "TEXT": "TEXT CHARACTER SET utf8mb4",
    }

    def __init__(self, location: Server) -> None:
        self.location = location
        try:
            import pymysql
        except ImportError:
            advice = "pip install 'ska-elements[mariadb]'"
            raise ArchiveError(f"{location}: PyMySQL is missing; {advice}") from None
        self._failures = (pymysql.Error, OSError)
        try:
            self._connection = pymysql.connect(
                host=location.host,
                port=location.port,
                user=location.user,
                password=os.fsencode(location.password),
                database=location.database,
                autocommit=True,
                sql_mode="STRICT_ALL_TABLES",
                init_command="SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
                connect_timeout=CONNECT_TIMEOUT,
                read_timeout=ANSWER_TIMEOUT,
                write_timeout=ANSWER_TIMEOUT,
            )
        except self._failures as error:
            raise self._explained(error) from None
        self._longest_statement = 2**20
        (self._longest_statement,) = self.one("SELECT @@max_allowed_packet - 16")

    def times(self, microseconds: Sequence[int]) -> Sequence[Any]:
        texts: list[str] = np.datetime_as_string(np.array(microseconds, "datetime64[us]")).tolist()
        return texts

    def microseconds(self, expression: str) -> str:
        return f"TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {expression})"

    def tables(self) -> set[str]:
        return {name for (name,) in self.run("SHOW TABLES")}

    def folder(self) -> Path | None:
        host, path = self.one("SELECT @@hostname, @@datadir")
        return Path(path) if host == socket.gethostname() and os.path.isdir(path) else None

    def usage(self) -> tuple[int, int]:
        tables = self.run(
            "SELECT data_length + index_length + data_free, data_free "
            "FROM information_schema.tables WHERE table_schema = DATABASE() AND data_free >= 0"
        )
        return sum(row[0] for row in tables), sum(max(0, r[1] - _UNUSED_EXTENTS) for r in tables)

    def _execute(self, cursor: Any, statement: str, parameters: Sequence[Any]) -> None:
        whole = cursor.mogrify(statement.replace("?", "%s"), parameters)
        encoded = whole.encode("utf-8", "surrogateescape")
        if len(encoded) > self._longest_statement:  # The server would just hang up.
            raise RefusedError(f"{self.location}: a statement exceeds max_allowed_packet")
        cursor.execute(encoded)

    def _explained(self, error: Exception) -> ArchiveError:
        code = error.args[0] if error.args else None
        cause = error.args[-1] if error.args and error.args[-1] else "the connection is lost"
        if code == _ACCESS_DENIED:
            cause = f"{cause}; the password is taken from {PASSWORD_VARIABLE}"
        if code in _MARIADB_REFUSALS:
            return RefusedError(f"{self.location}: {cause}")
        return (FullError if code in _MARIADB_FULL else ArchiveError)(f"{self.location}: {cause}")


def connect_in_place(location: File) -> Database:
    """Open a file so that changing it takes no space. A crash within a commit can then ruin it."""
    return _Sqlite(location, writing=True, in_place=True)


def connect(location: Location, *, writing: bool = False) -> Database:
    """Open a connection, for one thread."""
    if isinstance(location, File):
        return _Sqlite(location, writing)
    if location.engine == "mariadb":
        return _Mariadb(location)
    try:
        from ska_elements.archive.postgresql import Postgresql
    except ImportError:
        advice = "pip install 'ska-elements[postgresql]'"
        raise ArchiveError(f"{location}: psycopg is missing; {advice}") from None
    return Postgresql(location)
