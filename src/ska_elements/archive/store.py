"""Writes batches into the HDB++ tables: each once, and each attribute's rows in the order heard."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ska_elements.archive import schema
from ska_elements.archive.database import Database
from ska_elements.archive.schema import KINDS, LONGEST_ERROR, PARAMETERS, Event, Kind
from ska_elements.archive.spool import DESCRIBED, ENDED, Batch, Entry
from ska_elements.archive.times import MICROSECONDS
from ska_elements.model import Quality

FURTHEST_AHEAD = 5 * MICROSECONDS
"""A stamp further in the future is a clock's mistake, and would hold back all later rows."""
_SLIGHTLY_LATE = 2 * MICROSECONDS
_INVALID = Quality.INVALID.value
_ERRORS_REMEMBERED = 10_000
_NUMBERS_AT_ONCE, _TEXTS_AT_ONCE = 1000, 40


@dataclass(slots=True)
class _Attribute:
    id: int
    kind: Kind
    last: int = 0
    """The time of its latest row."""
    in_gap: bool = True
    started: bool = False

    def place(self, stamp: int, received: int, is_gap: bool) -> int:
        """Choose a row's time, which is its stamp unless that would break the order."""
        if stamp > received + FURTHEST_AHEAD:
            stamp = received
        if stamp <= self.last:
            # An old value that is heard after a gap says nothing about the time in between.
            follows = is_gap or (not self.in_gap and self.last - stamp < _SLIGHTLY_LATE)
            stamp = self.last + 1 if follows else max(self.last + 1, received)
        self.last, self.in_gap = stamp, is_gap
        return stamp


class Store:
    """The archive as one spool sees it. After any failure, connect again and make a new one."""

    def __init__(self, database: Database, spool: str, ttl_of: Callable[[str], int | None]) -> None:
        self._db, self._spool, self._ttl_of = database, spool, ttl_of
        self._attributes: dict[str, _Attribute] = {}
        self._errors: dict[str, int] = {}
        self._rows: defaultdict[Kind, list[tuple[Any, ...]]] = defaultdict(list)
        schema.prepare(database)
        row = spool, 0, database.time(0)
        database.run(f"{database.insert_if_new} INTO ska_spool VALUES (?, ?, ?)", *row)
        position = database.one("SELECT last_batch FROM ska_spool WHERE spool = ?", spool)
        self.written: int = position[0]
        """The number of the last batch that the database has."""

    def write(self, batches: dict[int, Batch]) -> None:
        """Add the batches that the database does not have yet, in one transaction."""
        db = self._db
        with db.transaction():
            # The number is committed with the rows, so a lost answer to COMMIT doubles nothing.
            written, known_until = db.one(
                f"SELECT last_batch, {db.microseconds('known_until')} FROM ska_spool "
                f"WHERE spool = ? {db.for_update}",
                self._spool,
            )
            if written != self.written:
                self._attributes.clear()
            for number, batch in batches.items():
                if number > written:
                    self._take(batch, known_until)
                    written, known_until = number, round(batch.until * MICROSECONDS)
            while self._rows:
                self._insert(*self._rows.popitem())
            update = "UPDATE ska_spool SET last_batch = ?, known_until = ? WHERE spool = ?"
            db.run(update, written, db.time(known_until), self._spool)
        self.written = written

    def _take(self, batch: Batch, known_until: int) -> None:
        if batch.interruption:
            query = "SELECT att_name FROM att_conf JOIN ska_attribute USING (att_conf_id)"
            for (name,) in self._db.run(f"{query} WHERE spool = ? AND started = 1", self._spool):
                if attribute := self._find(name):
                    self._end(attribute, known_until, Event.CRASH, batch.interruption)
        for name, entries in batch.entries.items():
            attribute = self._find(name)
            for entry in entries:
                if entry[0] == ENDED:
                    if attribute and attribute.started:
                        self._end(attribute, round(entry[1] * MICROSECONDS), *entry[2:])
                elif entry[0] == DESCRIBED:
                    attribute = attribute or self._add(name, KINDS[entry[2]], entry[1])
                    self._describe(attribute, entry)
                else:
                    attribute = attribute or self._add(name, KINDS[entry[0]], entry[2])
                    if not attribute.started:
                        self._start(name, attribute, entry[2])
                    self._record(attribute, entry)

    def _record(self, attribute: _Attribute, entry: Entry) -> None:
        number, stamp, received, value, set_point, quality, error = entry
        stamp, received = round(stamp * MICROSECONDS), round(received * MICROSECONDS)
        if number != attribute.kind.id:
            self._change_kind(attribute, KINDS[number], min(stamp, received) - 1)
        stamp = attribute.place(stamp, received, quality == _INVALID)
        error = self._error_id(error) if error else None
        row = attribute.id, stamp, received, value, set_point, quality, error
        self._rows[attribute.kind].append(row)

    def _leave_gap(self, attribute: _Attribute, at: int, reason: str) -> None:
        if not attribute.in_gap:
            stamp = attribute.place(at, at, True)
            row = attribute.id, stamp, at, None, None, _INVALID, self._error_id(reason)
            self._rows[attribute.kind].append(row)

    def _insert(self, kind: Kind, rows: list[tuple[Any, ...]]) -> None:
        db, names = self._db, list(kind.columns)
        if kind.array:
            found = list(zip(*_elements(rows, kind), strict=True))
        else:
            found = list(zip(*rows, strict=True))
            if not kind.writable:
                del found[4]
        columns: dict[str, Any] = dict(zip(names, found, strict=True))
        for name in names:
            if name.endswith("_time"):
                columns[name] = db.times(columns[name])
            elif name.startswith("value") and kind.dtype == "uint64":
                columns[name] = db.unsigned(columns[name])
        db.insert(kind.table, columns, _NUMBERS_AT_ONCE if kind.numeric else _TEXTS_AT_ONCE)

    # The tables that describe attributes.

    def _find(self, name: str) -> _Attribute | None:
        if name in self._attributes:
            return self._attributes[name]
        db = self._db
        row = db.one(
            "SELECT att_conf_id, att_conf_data_type_id, spool, started, "
            f"{db.microseconds('known_until')} FROM att_conf "
            "LEFT JOIN ska_attribute USING (att_conf_id) LEFT JOIN ska_spool USING (spool) "
            "WHERE att_name = ?",
            name,
        )
        if row is None:
            return None
        number, kind, spool, started, known_until = row
        attribute = self._attributes[name] = _Attribute(number, KINDS[kind], started=bool(started))
        if latest := db.one(
            f"SELECT {db.microseconds('data_time')}, quality FROM {attribute.kind.table} "
            "WHERE att_conf_id = ? ORDER BY data_time DESC LIMIT 1",
            number,
        ):
            attribute.last, attribute.in_gap = latest[0], latest[1] == _INVALID
        if spool != self._spool:
            if started:
                self._end(attribute, known_until, Event.CRASH, "its archiver went away")
            self._adopt(attribute)
        return attribute

    def _add(self, name: str, kind: Kind, at: float) -> _Attribute:
        columns = "att_name, att_conf_data_type_id, facility, domain, family, member, name"
        row = name, kind.id, *name.split("/", 6)[2:]
        self._db.run(f"INSERT INTO att_conf ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?)", *row)
        (number,) = self._db.one("SELECT att_conf_id FROM att_conf WHERE att_name = ?", name)
        attribute = self._attributes[name] = _Attribute(number, kind)
        self._adopt(attribute)
        self._note(attribute, round(at * MICROSECONDS), Event.ADD)
        return attribute

    def _adopt(self, attribute: _Attribute) -> None:
        self._db.run("REPLACE INTO ska_attribute VALUES (?, ?, 0, NULL)", attribute.id, self._spool)

    def _start(self, name: str, attribute: _Attribute, at: float) -> None:
        self._set("att_conf", attribute, "att_ttl", self._ttl_of(name))
        self._set("ska_attribute", attribute, "started", 1)
        self._note(attribute, round(at * MICROSECONDS), Event.START)
        attribute.started = True

    def _end(self, attribute: _Attribute, at: int, event: int, reason: str) -> None:
        self._leave_gap(attribute, at, reason)
        self._set("ska_attribute", attribute, "started", 0)
        self._note(attribute, at, event)
        attribute.started = False

    def _change_kind(self, attribute: _Attribute, kind: Kind, at: int) -> None:
        self._leave_gap(attribute, at, "its type changed")
        add = f"{self._db.insert_if_new} INTO ska_earlier_type VALUES (?, ?)"
        self._db.run(add, attribute.id, attribute.kind.id)
        self._set("att_conf", attribute, "att_conf_data_type_id", kind.id)
        attribute.kind = kind

    def _describe(self, attribute: _Attribute, entry: Entry) -> None:
        db, (_, at, _, given, labels) = self._db, entry
        texts = tuple(text[:width] for text, width in zip(given, PARAMETERS.values(), strict=True))
        names = ", ".join(PARAMETERS)
        latest = "WHERE att_conf_id = ? ORDER BY recv_time DESC LIMIT 1"
        if db.one(f"SELECT {names} FROM att_parameter {latest}", attribute.id) != texts:
            row = attribute.id, db.time(round(at * MICROSECONDS)), *texts
            into = f"att_parameter (att_conf_id, recv_time, {names})"
            db.run(f"REPLACE INTO {into} VALUES ({', '.join('?' * len(row))})", *row)
        listed = json.dumps(labels)
        fits = len(listed) <= schema.LONGEST_BLOB
        self._set("ska_attribute", attribute, "labels", listed if fits else None)

    def _set(self, table: str, attribute: _Attribute, column: str, value: Any) -> None:
        self._db.run(f"UPDATE {table} SET {column} = ? WHERE att_conf_id = ?", value, attribute.id)

    def _note(self, attribute: _Attribute, at: int, event: int) -> None:
        row = attribute.id, self._db.time(at), int(event)
        self._db.run("INSERT INTO att_history VALUES (?, ?, ?)", *row)

    def _error_id(self, error: str) -> int:
        if error not in self._errors:
            if len(self._errors) >= _ERRORS_REMEMBERED:
                self._errors.clear()
            db, text = self._db, error[:LONGEST_ERROR]
            query = "SELECT att_error_desc_id FROM att_error_desc WHERE error_desc = ?"
            if not (row := db.one(query, text)):
                db.run(f"{db.insert_if_new} INTO att_error_desc (error_desc) VALUES (?)", text)
                row = db.one(query, text)
            self._errors[error] = row[0]
        return self._errors[error]


def _elements(rows: list[tuple[Any, ...]], kind: Kind) -> Iterator[tuple[Any, ...]]:
    """Give an array one row for each element, and one even if it has none."""
    # Rows beyond dim_x_r hold no value, but a NULL among these types stops pyhdbpp.
    filler = 0 if "long" in kind.type else None
    for number, stamp, received, value, set_point, quality, error in rows:
        (x, y, read), (set_x, set_y, written) = value or (0, 0, ()), set_point or (0, 0, ())
        pairs = itertools.zip_longest(read or [filler], written, fillvalue=filler)
        for index, pair in enumerate(pairs):
            setting = (set_x, set_y, pair[1]) if kind.writable else ()
            yield number, stamp, received, index, x, y, pair[0], *setting, quality, error
