"""How an SQLite file is opened, given its format's version, and checked for damage."""

import contextlib
import os
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ska_elements.model import ElementError

PAGE = 4096
LEAST_VERSION = (3, 24, 0)
"""The first with upserts, which the alarm journal and the embedded Tango database use."""


class UnknownFormat(sqlite3.Error):
    """The file is another program's, or a later release's."""


class Damaged(sqlite3.Error):
    """The file has lost something that was written to it."""


@dataclass(frozen=True, slots=True)
class Format:
    """A file's tables, and their version, which is kept as the file's `user_version`."""

    version: int
    schema: str
    oldest: int = 1
    """The first version that this release reads."""

    def version_of(self, connection: sqlite3.Connection) -> int:
        """Give the file's version, or 0 if it has no tables yet. Raise UnknownFormat."""
        found: int = connection.execute("PRAGMA user_version").fetchone()[0]
        if not found and not tables(connection):
            return 0
        if not self.oldest <= found <= self.version:
            cause = f"it has format {found}, and this release reads up to format {self.version}"
            raise UnknownFormat(cause if found else "it holds another program's tables")
        return found

    def check(self, connection: sqlite3.Connection) -> None:
        """Raise unless the file has tables that this release reads."""
        if not self.version_of(connection):
            raise Damaged("it is empty")

    def create(self, connection: sqlite3.Connection) -> None:
        """Make the tables and set the version, both or neither."""
        connection.executescript(
            f"BEGIN EXCLUSIVE; {self.schema}; PRAGMA user_version = {self.version}; COMMIT"
        )

    def stamp(self, connection: sqlite3.Connection) -> None:
        """Mark the file as of this version."""
        connection.execute(f"PRAGMA user_version = {self.version}")


def check_library() -> None:
    """Raise ElementError if Python's SQLite is too old.

    Programs call this as they start. Later, its syntax errors would be taken for a damaged file.
    """
    if sqlite3.sqlite_version_info < LEAST_VERSION:
        raise ElementError(
            "OldSqlite",
            f"this Python has SQLite {sqlite3.sqlite_version}, and ska-elements needs"
            f" {'.'.join(map(str, LEAST_VERSION))} or later; use a Python with a newer one, such"
            " as conda-forge's",
        )


def connect(
    path: Path,
    *pragmas: str,
    options: str = "mode=rwc",
    timeout: float = 1,
    isolation_level: Literal["DEFERRED"] | None = None,
) -> sqlite3.Connection:
    """Open a file with some URI options and pragmas. The caller keeps threads apart."""
    connection = sqlite3.connect(
        f"{path.absolute().as_uri()}?{options}",
        timeout,
        isolation_level=isolation_level,
        check_same_thread=False,
        uri=True,
    )
    try:
        configure(connection, *pragmas)
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def configure(connection: sqlite3.Connection, *pragmas: str) -> None:
    """Run some pragmas."""
    for pragma in pragmas:
        connection.execute(f"PRAGMA {pragma}").fetchall()


def durable(log_size: int) -> tuple[str, ...]:
    """The pragmas by which a commit survives a power cut, and readers never hold up the writer.

    `log_size` is the bytes of write-ahead log that bring a checkpoint.
    """
    return "journal_mode = WAL", "synchronous = FULL", f"wal_autocheckpoint = {log_size // PAGE}"


def connect_to_read(path: Path, timeout: float = 5) -> tuple[sqlite3.Connection, bool]:
    """Open a file without changing it, and say whether a writer's changes are guarded against.

    SQLite's locks need two files beside it, which a stopped writer has removed. A reader who
    cannot make them (the disk is full or read-only), or whose own would lock the writer out,
    does without.
    """
    has_log, has_index = (os.path.exists(f"{path.resolve()}-{end}") for end in ("wal", "shm"))
    if (has_log and has_index) or os.access(path, os.W_OK, effective_ids=True):
        try:
            return connect(path, "schema_version", options="mode=ro", timeout=timeout), True
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
                raise
    if has_log:
        return connect(path, "locking_mode = EXCLUSIVE", options="mode=ro&vfs=unix-none"), False
    return connect(path, options="mode=ro&immutable=1"), False


def tables(connection: sqlite3.Connection) -> set[str]:
    """Name the file's tables and indexes."""
    return {row[0] for row in connection.execute("SELECT name FROM sqlite_master")}


def find_damage(file: Path, wanted: Collection[str] = ()) -> str:
    """Say why a file that exists cannot be trusted, or nothing. It must have the wanted tables."""
    try:
        if not file.exists():
            return ""
        if not file.stat().st_size:
            return "it is empty"
        with contextlib.closing(connect(file)) as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                return f"it is damaged: {verdict.splitlines()[-1]}"
            # SQLite fills a last page that was cut short with zeros, and may not notice.
            (page,) = connection.execute("PRAGMA page_size").fetchone()
            if file.stat().st_size % page:
                return "it has been cut short"
            present = tables(connection)
    except sqlite3.Error as error:
        return str(error)
    except OSError as error:
        return error.strerror or str(error)
    return next((f"it lacks the table {name}" for name in wanted if name not in present), "")
