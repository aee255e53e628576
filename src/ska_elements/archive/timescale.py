"""hdbpp-timescale's tables in PostgreSQL: hypertables if it has TimescaleDB, else plain ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

from ska_elements.archive import schema
from ska_elements.archive.database import Database
from ska_elements.archive.encoding import shaped
from ska_elements.archive.layout import Layout, StoredRow
from ska_elements.archive.postgresql import Postgresql
from ska_elements.archive.schema import KIND_NAMED, KINDS, PARAMETERS, Event, Kind
from ska_elements.archive.times import MICROSECONDS

CHUNK_HOURS = 7 * 24
_HOUR = 3600
_YEAR_2000 = 946_684_800 * MICROSECONDS
_SCHEMA_LOCK = 0x68646270
_SPECTRUM, _IMAGE, _READ_WRITE = 2, 3, 4

# HDB++'s name, its type_num and the column's type, in the order of att_conf_type's ids.
_TYPES = (
    ("devboolean", 1, "bool"),
    ("devshort", 2, "int2"),
    ("devlong", 3, "int4"),
    ("devfloat", 4, "float4"),
    ("devdouble", 5, "float8"),
    ("devushort", 6, "ushort"),
    ("devulong", 7, "ulong"),
    ("devstring", 8, "text"),
    ("devstate", 19, "int4"),
    ("devuchar", 22, "uchar"),
    ("devlong64", 23, "int8"),
    ("devulong64", 24, "ulong64"),
    ("devencoded", 28, "bytea"),
    ("devenum", 30, "int2"),
)
_TYPE_ID = {name: number for number, (name, _, _) in enumerate(_TYPES, 1)}
_COLUMN = {name: column for name, _, column in _TYPES}
_DOMAINS = {"uchar": 8, "ushort": 16, "ulong": 32, "ulong64": 64}
_KIND_ID = (
    f"(ARRAY{[KIND_NAMED[f'scalar_{name}_ro'].id for name in _TYPE_ID]})[att_conf_type_id]"
    " + 2 * (att_conf_format_id > 1)::int + (att_conf_write_id > 1)::int"
)
_FINITE = "{0} - {0} = 0"
"""In PostgreSQL NaN equals itself, and is the greatest number."""

_LISTS = {
    "type": [(f"DEV_{name[3:].upper()}", number) for name, number, _ in _TYPES],
    "format": [("SCALAR", 0), ("SPECTRUM", 1), ("IMAGE", 2)],
    "write": [("READ", 0), ("READ_WITH_WRITE", 1), ("WRITE", 2), ("READ_WRITE", 3)],
}
_DESCRIPTIONS = {
    **{
        f"att_conf_{name}": f"att_conf_{name}_id serial PRIMARY KEY, {name} text, {name}_num int2"
        for name in _LISTS
    },
    "att_conf": "att_conf_id serial PRIMARY KEY, att_name text NOT NULL UNIQUE, "
    "att_conf_type_id int2, att_conf_format_id int2, att_conf_write_id int2, table_name text, "
    "cs_name text, domain text, family text, member text, name text, ttl int, "
    "hide bool DEFAULT false",
    "att_history_event": "att_history_event_id serial PRIMARY KEY, event text",
    "att_history": "att_conf_id int, att_history_event_id int, event_time timestamptz, "
    "details json, PRIMARY KEY (att_conf_id, event_time)",
    "att_parameter": "att_conf_id int, recv_time timestamptz, "
    + "".join(f"{name} text, " for name in PARAMETERS)
    + "details json, enum_labels text[], PRIMARY KEY (att_conf_id, recv_time)",
    "att_error_desc": "att_error_desc_id serial PRIMARY KEY, error_desc text NOT NULL UNIQUE",
}
_LABEL_TRIGGER = """
CREATE OR REPLACE FUNCTION ska_label_{table}() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE labels text[] := (SELECT enum_labels FROM att_parameter
    WHERE att_conf_id = NEW.att_conf_id ORDER BY recv_time DESC LIMIT 1);
BEGIN
    NEW.value_r_label := {read};
    NEW.value_w_label := {written};
    RETURN NEW;
END $$;
CREATE TRIGGER label BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION ska_label_{table}()
"""


class TimescaleLayout(Layout):
    """An array is one row, and read-only and writable attributes share their tables.

    The schema has no column for the time of receipt, so that goes into `details`.
    """

    attributes: ClassVar = (
        f"(SELECT *, {_KIND_ID} AS att_conf_data_type_id, cs_name AS facility FROM att_conf)"
        " AS att_conf"
    )
    typed: ClassVar = (
        f"(SELECT *, (ARRAY{[kind.name for kind in KINDS.values()]})[{_KIND_ID}] AS data_type"
        " FROM att_conf) AS att_conf"
    )
    recv_time: ClassVar = (
        "COALESCE('epoch'::timestamptz + (details->>'recv_us')::int8 * interval '1 us', data_time)"
    )
    history_time: ClassVar = "event_time"
    has_element_rows: ClassVar = False
    has_nan: ClassVar = True
    ttl: ClassVar = "ttl"
    _add_error: ClassVar = f"{Layout._add_error} ON CONFLICT DO NOTHING"
    _db: Postgresql

    def __init__(self, database: Database) -> None:
        assert isinstance(database, Postgresql)
        super().__init__(database)

    def prepare(self) -> None:
        db, values = self._db, {self.table(kind): kind for kind in KINDS.values()}
        wanted = {*_DESCRIPTIONS, *values, *schema.OWN_TABLES}
        if schema.format_of(db) == schema.FORMAT and db.tables() >= wanted:
            return
        with db.transaction():
            db.run("SELECT pg_advisory_xact_lock(?)", _SCHEMA_LOCK)  # Shards start together.
            missing = wanted - db.tables()
            for name, bits in _DOMAINS.items():
                if not db.one("SELECT to_regtype(?)", name)[0]:
                    check = f"VALUE BETWEEN 0 AND {2**bits - 1}"
                    db.run(f"CREATE DOMAIN {name} AS numeric({len(str(2**bits))}) CHECK ({check})")
            for table in sorted(missing & _DESCRIPTIONS.keys()):
                db.run(f"CREATE TABLE {table} ({_DESCRIPTIONS[table]})")
                for row in _LISTS.get(table.removeprefix("att_conf_"), ()):
                    db.run(f"INSERT INTO {table} VALUES (DEFAULT, ?, ?)", *row)
            for table in sorted(missing & values.keys()):
                self._create_values(table, values[table])
            known = {name for (name,) in db.run("SELECT event FROM att_history_event")}
            for name in [each.name.lower() for each in Event if each.name.lower() not in known]:
                db.run("INSERT INTO att_history_event (event) VALUES (?)", name)
            schema.create(db, {t: body for t, body in schema.OWN_TABLES.items() if t in missing})
            db.add_if_new("ska_format", schema.FORMAT)

    def _create_values(self, table: str, kind: Kind) -> None:
        db, brackets, is_enum = self._db, "[]" * kind.array, kind.type == "devenum"
        values = [f"value_{side} {_COLUMN[kind.type]}{brackets}" for side in "rw"]
        values += [f"value_{side}_label text{brackets}" for side in "rw" * is_enum]
        db.run(
            f"CREATE TABLE {table} (att_conf_id int, data_time timestamptz, {', '.join(values)}, "
            "quality int2, att_error_desc_id int, details json, "
            "PRIMARY KEY (att_conf_id, data_time))"
        )
        if is_enum:
            label = "labels[NEW.{} + 1]"
            if kind.array:
                label = "(SELECT array_agg(labels[n + 1]) FROM unnest(NEW.{}) AS n)"
            read, written = label.format("value_r"), label.format("value_w")
            db.run(_LABEL_TRIGGER.format(table=table, read=read, written=written))
        if self._has_timescaledb():
            options = f"chunk_time_interval => interval '{CHUNK_HOURS} hours'"
            options += ", create_default_indexes => false"
            db.run(f"SELECT create_hypertable('{table}', 'data_time', {options})")

    def _has_timescaledb(self) -> bool:
        return bool(self._db.one("SELECT 1 FROM pg_extension WHERE extname = 'timescaledb'"))

    def table(self, kind: Kind) -> str:
        return kind.table[: -len("_ro")]

    # Reading.

    def values(self, kind: Kind) -> list[str]:
        return [self._exact(kind, f"value_{side}") for side in "rw"]

    def extreme(self, kind: Kind, function: str) -> str:
        number = "number" if kind.array else self._exact(kind, "value_r")
        found = f"{function}({number})"
        if kind.dtype[0] == "f":
            found += f" FILTER (WHERE {_FINITE.format(number)})"
        elements = f"unnest({self._exact(kind, 'value_r')}) AS number"
        return f"{function}((SELECT {found} FROM {elements}))" if kind.array else found

    def lacks_number(self, kind: Kind) -> str:
        is_float = kind.dtype[0] == "f"
        return f"({_FINITE.format('value_r')}) IS NOT TRUE" if is_float else "value_r IS NULL"

    def _exact(self, kind: Kind, column: str) -> str:
        cast = {"bool": "int", "float4": "float8", "ulong64": "numeric"}.get(_COLUMN[kind.type])
        cast = cast or ("int8" if _COLUMN[kind.type] in _DOMAINS else "")
        return f"{column}::{cast}{'[]' * kind.array}" if cast else column

    # Writing.

    def event_ids(self) -> dict[Event, int]:
        query = "SELECT event, MIN(att_history_event_id) FROM att_history_event GROUP BY event"
        known = dict(self._db.run(query))
        return {event: known[event.name.lower()] for event in Event}

    def parameter_columns(self, texts: Sequence[str], labels: Sequence[str]) -> dict[str, Any]:
        return super().parameter_columns(texts, labels) | {"enum_labels": list(labels)}

    def insert(self, kind: Kind, rows: Sequence[StoredRow]) -> None:
        column = _COLUMN[kind.type]
        if column in _DOMAINS:
            self._db.learn_domain(column)
        column += "[]" * kind.array
        # In binary, a time is the microseconds since 2000 and JSON is its text.
        types = {"att_conf_id": "int4", "data_time": "int8", "details": "bytea"}
        types |= {"value_r": column, "value_w": column}
        types |= {"quality": "int2", "att_error_desc_id": "int4"}
        self._db.copy(self.table(kind), types, _for_copy(kind, rows))
        if kind.array and (images := list({row[0] for row in rows if row[3] and row[3][1]})):
            self._db.run(
                f"UPDATE att_conf SET att_conf_format_id = {_IMAGE} "
                f"WHERE att_conf_id = ANY (?) AND att_conf_format_id = {_SPECTRUM}",
                images,
            )

    def drop_chunks(self, table: str, own: Mapping[int, int | None], now: float) -> set[int]:
        db = self._db
        if not self._has_timescaledb() or not db.one(
            "SELECT 1 FROM timescaledb_information.hypertables WHERE hypertable_name = ? "
            "AND hypertable_schema = ANY (current_schemas(false)) AND pg_has_role(owner, 'USAGE')",
            table,
        ):
            return set()
        # A chunk holds other Archivers' rows too, so each tells the rest how long to keep its own.
        hours = dict(
            db.run(
                "SELECT att_conf_id, ttl FROM att_conf WHERE table_name = ? OR att_conf_id IN "
                "(SELECT att_conf_id FROM ska_earlier_type WHERE att_conf_data_type_id = ANY (?))",
                table,
                [each.id for each in KINDS.values() if self.table(each) == table],
            )
        )
        for number in own:
            if hours.get(number) != own[number]:
                self.set_ttl(number, own[number])
        hours |= own
        if not all(hours.values()):
            return set()
        longest = max(hours.values())
        oldest = db.time(round(max(0, now - longest * _HOUR) * MICROSECONDS))
        end, length = db.one(
            "SELECT MAX(range_end) FILTER (WHERE range_end <= ?), MAX(range_end - range_start) "
            "FROM timescaledb_information.chunks WHERE hypertable_name = ? "
            "AND hypertable_schema = ANY (current_schemas(false))",
            oldest,
            table,
        )
        if end:
            self._drop_before(table, list(hours), end, oldest)
        can_wait = length is not None and longest * _HOUR >= length.total_seconds()
        return {number for number in own if can_wait and own[number] == longest}

    def _drop_before(self, table: str, attributes: list[int], end: Any, oldest: Any) -> None:
        """Each attribute's last row is put back, since its value holds beyond the chunk."""
        db = self._db
        with db.transaction():
            db.run(f"CREATE TEMPORARY TABLE held (LIKE {table}) ON COMMIT DROP")
            db.run(
                "INSERT INTO held SELECT last.* FROM unnest(?::int[]) AS id, LATERAL "
                f"(SELECT * FROM {table} WHERE att_conf_id = id AND data_time < ? "
                "ORDER BY data_time DESC LIMIT 1) AS last",
                attributes,
                end,
            )
            # The time to live runs from receipt, and rows are in the order of receipt.
            if db.one(f"SELECT 1 FROM held WHERE {self.recv_time} > ? LIMIT 1", oldest):
                return
            more = f"SELECT 1 FROM {table} WHERE data_time < ? OFFSET (SELECT COUNT(*) FROM held)"
            if db.one(f"{more} LIMIT 1", end):
                db.run(f"SELECT drop_chunks('{table}', older_than => ?)", end)
                db.run(f"INSERT INTO {table} SELECT * FROM held")

    def _name_columns(self, name: str) -> dict[str, Any]:
        columns = super()._name_columns(name)
        columns["cs_name"] = columns.pop("facility")
        return columns

    def _kind_columns(self, kind: Kind) -> dict[str, Any]:
        return {
            "att_conf_type_id": _TYPE_ID[kind.type],
            "att_conf_format_id": _SPECTRUM if kind.array else 1,
            "att_conf_write_id": _READ_WRITE if kind.writable else 1,
            "table_name": self.table(kind),
        }


def _for_copy(kind: Kind, rows: Sequence[StoredRow]) -> Iterator[tuple[Any, ...]]:
    is_boolean = kind.dtype == "bool"

    def convert(value: Any) -> Any:
        if value is None or not kind.array:
            return value if value is None else bool(value)
        width, height, items = value
        return (
            shaped(list(map(bool, items) if is_boolean else items), width, height) if items else []
        )

    converts = kind.array or is_boolean
    for number, stamp, received, value, set_point, quality, error in rows:
        if converts:
            value, set_point = convert(value), convert(set_point)
        details = b'{"recv_us":%d}' % received
        yield number, stamp - _YEAR_2000, details, value, set_point, quality, error
