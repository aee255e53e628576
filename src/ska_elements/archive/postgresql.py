"""A connection to PostgreSQL. Importing this needs psycopg."""

import contextlib
import ipaddress
import os
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, ClassVar

import psycopg
from psycopg.types import TypeInfo
from psycopg.types.numeric import NumericBinaryDumper

from ska_elements.archive.database import (
    ANSWER_TIMEOUT,
    CONNECT_TIMEOUT,
    ArchiveError,
    Database,
    FullError,
    RefusedError,
)
from ska_elements.archive.location import PASSWORD_VARIABLE, Server

_EPOCH = datetime.fromtimestamp(0, UTC)
_SESSION = f"""
SET statement_timeout = '{ANSWER_TIMEOUT}s';
SET idle_in_transaction_session_timeout = '{ANSWER_TIMEOUT}s';
SET default_transaction_isolation = 'read committed';
SET extra_float_digits = 3;
SET jit = off
"""
"""The second frees the locks of an Archiver that was cut off, for the one that takes over."""
_REFUSALS = (psycopg.DataError, psycopg.IntegrityError, psycopg.errors.RaiseException)
_OTHER_COLUMN_TYPE = ("22P03", "22P04")


class Postgresql(Database):
    """Any failed statement spoils its transaction, unless a savepoint surrounds it."""

    begin = "BEGIN"
    for_update = "FOR UPDATE"
    table_options = ""
    types: ClassVar = {"INT UNSIGNED": "INT", "TINYINT": "SMALLINT", "DATETIME(6)": "TIMESTAMPTZ"}
    _insert_if_new = "INSERT INTO {} ON CONFLICT DO NOTHING"
    _failures = (psycopg.Error, OSError)

    def __init__(self, location: Server) -> None:
        self.location = location
        with self._translated():
            self._connection = psycopg.connect(
                host=location.host,
                port=location.port,
                user=location.user,
                password=location.password or None,
                dbname=location.database,
                client_encoding="UTF8",
                application_name="ska-elements",
                connect_timeout=CONNECT_TIMEOUT,
                keepalives_idle=ANSWER_TIMEOUT // 2,
                tcp_user_timeout=ANSWER_TIMEOUT * 1000,
                autocommit=True,
                prepare_threshold=None,  # A plan without the times could not leave out chunks.
            )
        self.run(_SESSION)

    def run(self, statement: str, *parameters: Any) -> Sequence[Any]:
        with self._translated(), self._connection.cursor() as cursor:
            cursor.execute(statement.replace("?", "%s"), parameters or None)
            if statement == "COMMIT" and cursor.statusmessage != "COMMIT":
                raise ArchiveError(f"{self.location}: the transaction was rolled back")
            return cursor.fetchall() if cursor.description else []

    def insert(self, table: str, columns: dict[str, Sequence[Any]], at_once: int) -> None:
        statement = f"COPY {table} ({', '.join(columns)}) FROM STDIN"
        with self._translated(), self._connection.cursor() as cursor, cursor.copy(statement) as to:
            for row in zip(*columns.values(), strict=True):
                to.write_row(row)

    def copy(self, table: str, types: dict[str, str], rows: Iterable[Sequence[Any]]) -> None:
        """Add rows by binary COPY. `types` gives each column the type to send it as."""
        statement = f"COPY {table} ({', '.join(types)}) FROM STDIN (FORMAT BINARY)"
        with self._translated(), self._connection.cursor() as cursor, cursor.copy(statement) as to:
            to.set_types(list(types.values()))
            for row in rows:
                to.write_row(row)

    def learn_domain(self, name: str) -> None:
        """Let `copy` send a domain over numeric, whose arrays must name it as their element."""
        if self._connection.adapters.types.get(name):
            return
        with self._translated():
            if not (info := TypeInfo.fetch(self._connection, name)):
                raise ArchiveError(f"{self.location}: the domain {name} does not exist")
            info.register(self._connection)
            dumper = type(name, (NumericBinaryDumper,), {"oid": info.oid})
            self._connection.adapters.register_dumper(None, dumper)

    def replace(self, table: str, **row: Any) -> None:
        key, *others = row
        changes = ", ".join(f"{name} = EXCLUDED.{name}" for name in others)
        into = f"{table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        self.run(f"INSERT INTO {into} ON CONFLICT ({key}) DO UPDATE SET {changes}", *row.values())

    def times(self, microseconds: Sequence[int]) -> Sequence[Any]:
        return [_EPOCH + timedelta(microseconds=each) for each in microseconds]

    def microseconds(self, expression: str) -> str:
        return f"(EXTRACT(EPOCH FROM {expression}) * 1000000)::bigint"

    def tables(self) -> set[str]:
        query = "SELECT tablename FROM pg_tables WHERE schemaname = ANY (current_schemas(false))"
        return {name for (name,) in self.run(query)}

    def folder(self) -> Path | None:
        # Only a member of pg_read_all_settings is told.
        row = self.one("SELECT setting FROM pg_settings WHERE name = 'data_directory'")
        is_here = ipaddress.ip_address(self._connection.info.hostaddr or "::1").is_loopback
        return Path(row[0]) if row and is_here and os.path.isdir(row[0]) else None

    def usage(self) -> tuple[int, int]:
        return self.one("SELECT pg_database_size(current_database())")[0], 0

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except self._failures as error:
            raise self._explained(error) from None

    def _explained(self, error: Exception) -> ArchiveError:
        told = error.diag.message_primary if isinstance(error, psycopg.Error) else None
        cause = told or " ".join(str(error).split()) or "the connection is lost"
        if "password" in cause:
            cause = f"{cause}; the password is taken from {PASSWORD_VARIABLE}"
        if isinstance(error, _REFUSALS):
            lacks_partition = error.sqlstate == "23514" and not error.diag.constraint_name
            if not lacks_partition and error.sqlstate not in _OTHER_COLUMN_TYPE:
                return RefusedError(f"{self.location}: {cause}")
        is_full = isinstance(error, psycopg.errors.DiskFull)
        return (FullError if is_full else ArchiveError)(f"{self.location}: {cause}")
