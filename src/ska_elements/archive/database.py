"""A connection to an archive. All that differs between the database engines is here."""

import abc
import contextlib
import itertools
import os
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar
from urllib.parse import quote

import numpy as np

from ska_elements.archive.location import PASSWORD_VARIABLE, File, Location, Server

_CONNECT_TIMEOUT = 2
_LOCK_TIMEOUT = 10
_ANSWER_TIMEOUT = 60
_ACCESS_DENIED = 1045


class ArchiveError(Exception):
    """The archive cannot be reached, or cannot answer. The text says why."""


class RefusedError(ArchiveError):
    """The database will never take some value."""


class Database(abc.ABC):
    """Statements take `?` for a parameter. Times are microseconds of UTC outside this class."""

    begin: ClassVar[str]
    for_update: ClassVar[str]
    insert_if_new: ClassVar[str]
    table_options: ClassVar[str]
    types: ClassVar[dict[str, str]]
    """The engine's names for column types, where they are not MariaDB's."""

    location: Location
    _connection: Any
    _failures: tuple[type[Exception], ...]

    def run(self, statement: str, *parameters: Any) -> Sequence[Any]:
        """Carry out a statement, and give its rows."""
        try:
            cursor = self._connection.cursor()
            cursor.execute(self._marked(statement), parameters)
            rows: Sequence[Any] = cursor.fetchall()
        except self._connection.DataError as error:
            raise RefusedError(f"{self.location}: {error}") from None
        except self._failures as error:
            raise self._explained(error) from None
        return rows

    def one(self, statement: str, *parameters: Any) -> Any:
        """Give the first row, or None."""
        return next(iter(self.run(statement, *parameters)), None)

    def insert(self, table: str, columns: dict[str, Sequence[Any]], at_once: int) -> None:
        """Add rows, many to a statement: `executemany` would queue for the GIL after each."""
        head = f"INSERT INTO {table} ({', '.join(columns)}) VALUES "
        marks = f"({','.join('?' * len(columns))})"
        rows = zip(*columns.values(), strict=True)
        while part := list(itertools.islice(rows, at_once)):
            self.run(head + ",".join([marks] * len(part)), *itertools.chain.from_iterable(part))

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make statements count together or not at all. After a failure, close the connection."""
        self.run(self.begin)
        yield
        self.run("COMMIT")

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

    def unsigned(self, numbers: Sequence[int | None]) -> Sequence[Any]:
        """Make parameters for a column of 64 unsigned bits."""
        return numbers

    def _marked(self, statement: str) -> str:
        return statement

    def _explained(self, error: Exception) -> ArchiveError:
        return ArchiveError(f"{self.location}: {error}")


class _Sqlite(Database):
    begin = "BEGIN IMMEDIATE"
    for_update = ""
    insert_if_new = "INSERT OR IGNORE"
    table_options = "WITHOUT ROWID"
    types: ClassVar = {
        "SERIAL KEY": "INTEGER PRIMARY KEY",
        "DATETIME(6)": "INTEGER",
        "BIGINT UNSIGNED": "BLOB",  # which converts nothing; see `unsigned`
    }
    _failures = (sqlite3.Error, OSError)

    def __init__(self, location: File, writing: bool) -> None:
        self.location, path = location, location.path.absolute()
        try:
            if writing:
                path.parent.mkdir(parents=True, exist_ok=True)
            elif not path.is_file():
                raise ArchiveError(f"{location}: there is no such file")
            address = f"file:{quote(bytes(path))}?mode={'rwc' if writing else 'ro'}"
            self._connection = sqlite3.connect(
                address, _LOCK_TIMEOUT, isolation_level=None, uri=True
            )
            self._path, self._opened = path, path.stat()
        except self._failures as error:
            raise self._explained(error) from None
        if writing:
            try:
                # Readers then never hold up the writer.
                self.run("PRAGMA journal_mode = WAL")
                self.run("PRAGMA synchronous = FULL")
            except ArchiveError:
                self.close()
                raise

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

    def unsigned(self, numbers: Sequence[int | None]) -> Sequence[Any]:
        # SQLite's integers are signed. It sorts text after them, so MIN and MAX stay right.
        return [f"{n:020}" if n is not None and n >= 2**63 else n for n in numbers]


class _Mariadb(Database):
    begin = "START TRANSACTION"
    for_update = "FOR UPDATE"
    insert_if_new = "INSERT IGNORE"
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
                password=location.password.encode(),
                database=location.database,
                autocommit=True,
                sql_mode="STRICT_ALL_TABLES",
                init_command="SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
                connect_timeout=_CONNECT_TIMEOUT,
                read_timeout=_ANSWER_TIMEOUT,
                write_timeout=_ANSWER_TIMEOUT,
            )
        except self._failures as error:
            raise self._explained(error) from None

    def times(self, microseconds: Sequence[int]) -> Sequence[Any]:
        texts: list[str] = np.datetime_as_string(np.array(microseconds, "datetime64[us]")).tolist()
        return texts

    def microseconds(self, expression: str) -> str:
        return f"TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {expression})"

    def tables(self) -> set[str]:
        return {name for (name,) in self.run("SHOW TABLES")}

    def _marked(self, statement: str) -> str:
        return statement.replace("?", "%s")

    def _explained(self, error: Exception) -> ArchiveError:
        denied = error.args[:1] == (_ACCESS_DENIED,)
        advice = f"; the password is taken from {PASSWORD_VARIABLE}" if denied else ""
        cause = error.args[-1] if error.args and error.args[-1] else "the connection is lost"
        return ArchiveError(f"{self.location}: {cause}{advice}")


def connect(location: Location, *, writing: bool = False) -> Database:
    """Open a connection, for one thread."""
    return _Sqlite(location, writing) if isinstance(location, File) else _Mariadb(location)
