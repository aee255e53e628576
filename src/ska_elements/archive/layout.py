"""What differs between HDB++'s two schemas: MySQL's, which is here, and TimescaleDB's."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from ska_elements.archive import schema
from ska_elements.archive.database import Database
from ska_elements.archive.schema import KINDS, LONGEST_ERROR, PARAMETERS, Event, Kind

StoredRow = tuple[Any, ...]
"""att_conf_id, time, time received, value, set point, quality and the error's id."""

_NUMBERS_AT_ONCE, _TEXTS_AT_ONCE = 1000, 40


class Layout:
    """libhdbpp-mysql's tables, in MariaDB or SQLite. A subclass has the other schema."""

    attributes: ClassVar = "att_conf"
    """To select from: att_conf with MySQL's columns."""
    typed: ClassVar = "att_conf JOIN att_conf_data_type USING (att_conf_data_type_id)"
    """The same, with the name of each attribute's Kind as data_type."""
    recv_time: ClassVar = "recv_time"
    history_time: ClassVar = "time"
    has_element_rows: ClassVar = True
    """Whether an array has a row for each element."""
    has_nan: ClassVar = False
    ttl: ClassVar = "att_ttl"
    _add_error: ClassVar = "INSERT INTO att_error_desc (error_desc) VALUES (?)"

    def __init__(self, database: Database) -> None:
        self._db = database

    def prepare(self) -> None:
        """Create what is missing. The format is written last, so a broken attempt is resumed."""
        db, tables = self._db, schema.HDBPP_TABLES | schema.OWN_TABLES
        present = db.tables()
        if schema.format_of(db) == schema.FORMAT and present >= tables.keys():
            return
        with db.transaction():
            schema.create(db, {name: tables[name] for name in tables if name not in present})
        with db.transaction():
            for kind in KINDS.values():
                db.add_if_new("att_conf_data_type", kind.id, kind.name, kind.tango_type)
            for event in Event:
                db.add_if_new("att_history_event", event.value, event.name.lower())
            db.add_if_new("ska_format", schema.FORMAT)

    def table(self, kind: Kind) -> str:
        return kind.table

    def distinct(self, kinds: Sequence[Kind]) -> list[Kind]:
        """Keep the first kind of each table."""
        first: dict[str, Kind] = {}
        for kind in kinds:
            first.setdefault(self.table(kind), kind)
        return list(first.values())

    # Reading.

    def values(self, kind: Kind) -> list[str]:
        """Write the SQL for a row's value and set point, and then for an element's dimensions."""
        columns = [self._exact(kind, "value_r")]
        columns.append(self._exact(kind, "value_w") if kind.writable else "NULL")
        if kind.array:
            columns += ["dim_x_r, dim_y_r", "dim_x_w, dim_y_w" if kind.writable else "0, 0"]
        return columns

    def extreme(self, kind: Kind, function: str) -> str:
        """Write the SQL for MIN or MAX of all finite numbers in some rows."""
        element = "CASE WHEN idx < dim_x_r OR idx < dim_x_r * dim_y_r THEN value_r END"
        return self._exact(kind, f"{function}({element if kind.array else 'value_r'})")

    def lacks_number(self, kind: Kind) -> str:
        """Write the SQL that tests for a scalar with nothing to plot."""
        return "value_r IS NULL"

    def _exact(self, kind: Kind, column: str) -> str:
        # MariaDB prints a FLOAT with six digits, unless it is made a DOUBLE first.
        return f"{column} + 0e0" if kind.dtype == "float32" else column

    # Writing.

    def add_attributes(self, kinds: Mapping[str, Kind]) -> dict[str, int]:
        """Give new attributes their rows in att_conf, and return their ids."""
        rows = [self._name_columns(name) | self._kind_columns(kinds[name]) for name in kinds]
        self._db.insert_rows("att_conf", rows)
        query = "SELECT att_name, att_conf_id FROM att_conf WHERE att_name IN"
        return dict(self._db.run_for(kinds, query))

    def set_name(self, number: int, name: str) -> None:
        self._update(number, self._name_columns(name))

    def set_kind(self, number: int, kind: Kind) -> None:
        self._update(number, self._kind_columns(kind))

    def set_ttl(self, number: int, hours: int | None) -> None:
        self._update(number, {self.ttl: hours})

    def event_ids(self) -> dict[Event, int]:
        """Give the numbers that stand for events in att_history."""
        return {event: event.value for event in Event}

    def latest_rows(self, kind: Kind, numbers: Iterable[int]) -> list[tuple[int, Any, Any]]:
        """Give each attribute's id with the time and quality of its latest row, or with None."""
        latest = f"FROM {self.table(kind)} WHERE att_conf_id = att_conf.att_conf_id"
        latest += " ORDER BY data_time DESC LIMIT 1"
        columns = (
            f"(SELECT {self._db.microseconds('data_time')} {latest}), (SELECT quality {latest})"
        )
        query = f"SELECT att_conf_id, {columns} FROM att_conf WHERE att_conf_id IN"
        return self._db.run_for(numbers, query)

    def parameter_columns(self, texts: Sequence[str], labels: Sequence[str]) -> dict[str, Any]:
        """Make a row of att_parameter, but for its key."""
        pairs = zip(PARAMETERS.items(), texts, strict=True)
        return {name: text[:width] for (name, width), text in pairs}

    def error_id(self, error: str) -> int:
        """Find or add a row of att_error_desc."""
        db, text = self._db, error[:LONGEST_ERROR]
        query = "SELECT att_error_desc_id FROM att_error_desc WHERE error_desc = ?"
        if not (row := db.one(query, text)):
            db.run(self._add_error, text)
            row = db.one(query, text)
        return int(row[0])

    def insert(self, kind: Kind, rows: Sequence[StoredRow]) -> None:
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

    def drop_chunks(self, table: str, own: Mapping[int, int | None], now: float) -> set[int]:
        """Drop a table's expired chunks, given this Archiver's attributes with their hours.

        It returns those attributes whose rows are left to go with their chunks.
        """
        return set()

    def _update(self, number: int, row: dict[str, Any]) -> None:
        changes = ", ".join(f"{name} = ?" for name in row)
        self._db.run(f"UPDATE att_conf SET {changes} WHERE att_conf_id = ?", *row.values(), number)

    def _name_columns(self, name: str) -> dict[str, Any]:
        columns = "att_name", "facility", "domain", "family", "member", "name"
        return dict(zip(columns, (name, *name.split("/", 6)[2:]), strict=True))

    def _kind_columns(self, kind: Kind) -> dict[str, Any]:
        return {"att_conf_data_type_id": kind.id}


def layout_of(database: Database) -> Layout:
    """Give the schema that goes with a database's engine."""
    if getattr(database.location, "engine", "") != "postgresql":
        return Layout(database)
    from ska_elements.archive.timescale import TimescaleLayout  # It needs psycopg.

    return TimescaleLayout(database)


def _elements(rows: Sequence[StoredRow], kind: Kind) -> Iterator[tuple[Any, ...]]:
    """Give an array one row for each element, and one even if it has none."""
    # Rows beyond dim_x_r hold no value, but a NULL among these types stops pyhdbpp.
    filler = 0 if "long" in kind.type else None
    for number, stamp, received, value, set_point, quality, error in rows:
        (x, y, read), (set_x, set_y, written) = value or (0, 0, ()), set_point or (0, 0, ())
        pairs = itertools.zip_longest(read or [filler], written, fillvalue=filler)
        for index, pair in enumerate(pairs):
            setting = (set_x, set_y, pair[1]) if kind.writable else ()
            yield number, stamp, received, index, x, y, pair[0], *setting, quality, error
