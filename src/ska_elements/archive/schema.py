"""HDB++'s tables, as libhdbpp-mysql has them for InnoDB, and our own, which are named `ska_...`."""

import enum
from dataclasses import dataclass

from ska_elements.archive.database import ArchiveError, Database

FORMAT = 2
"""Format 1 lacks the tables ska_heard, ska_facility, ska_home and ska_renaming."""
LONGEST_NAME = LONGEST_ERROR = 255
LONGEST_STRING = 16384
LONGEST_BLOB = 65535
PARAMETERS = {
    "label": 255,
    "unit": 64,
    "standard_unit": 64,
    "display_unit": 64,
    "format": 64,
    "archive_rel_change": 64,
    "archive_abs_change": 64,
    "archive_period": 64,
    "description": 1024,
}
"""The columns of att_parameter, and their widths."""

# HDB++'s name, Tango's number, the column's type and NumPy's, in the order of HDB++'s ids.
_TYPES = (
    ("devboolean", 1, "TINYINT UNSIGNED", "bool"),
    ("devuchar", 22, "TINYINT UNSIGNED", "uint8"),
    ("devshort", 2, "SMALLINT", "int16"),
    ("devushort", 6, "SMALLINT UNSIGNED", "uint16"),
    ("devlong", 3, "INT", "int32"),
    ("devulong", 7, "INT UNSIGNED", "uint32"),
    ("devlong64", 23, "BIGINT", "int64"),
    ("devulong64", 24, "BIGINT UNSIGNED", "uint64"),
    ("devfloat", 4, "FLOAT", "float32"),
    ("devdouble", 5, "DOUBLE", "float64"),
    ("devstring", 8, "TEXT", "object"),
    ("devstate", 19, "TINYINT UNSIGNED", "uint8"),
    ("devencoded", 28, "BLOB", "object"),
    ("devenum", 29, "SMALLINT", "int16"),
)


class Event(enum.IntEnum):
    """What att_history records."""

    ADD = 1
    REMOVE = 2
    START = 3
    STOP = 4
    CRASH = 5
    PAUSE = 6


@dataclass(frozen=True, slots=True, eq=False)
class Kind:
    """A row of att_conf_data_type, which stands for one table of values."""

    id: int
    type: str
    tango_type: int
    column: str
    dtype: str
    array: bool
    writable: bool

    @property
    def name(self) -> str:
        return (
            f"{'array' if self.array else 'scalar'}_{self.type}_{'rw' if self.writable else 'ro'}"
        )

    @property
    def table(self) -> str:
        return f"att_{self.name}"

    @property
    def numeric(self) -> bool:
        return self.dtype != "object"

    @property
    def columns(self) -> dict[str, str]:
        columns = {"att_conf_id": _ID, "data_time": _TIME, "recv_time": _TIME}
        if self.array:
            columns["idx"] = _ID
        for side in "rw" if self.writable else "r":
            if self.array:
                columns |= {f"dim_x_{side}": _ID, f"dim_y_{side}": _ID}
            columns[f"value_{side}"] = self.column
        return columns | {"quality": "TINYINT", "att_error_desc_id": "INT UNSIGNED"}


_ID = "INT UNSIGNED"
_TIME = "DATETIME(6)"
_NAME = "VARCHAR(255)"

KINDS = {
    (number := 4 * index + form + 1): Kind(number, *row, array=form >= 2, writable=form % 2 == 1)
    for index, row in enumerate(_TYPES)
    for form in range(4)
}
KIND_OF = {(kind.tango_type, kind.array, kind.writable): kind for kind in KINDS.values()}
KIND_NAMED = {kind.name: kind for kind in KINDS.values()}

Tables = dict[str, tuple[dict[str, str], str]]
"""Each table's columns, and its key."""

HDBPP_TABLES: Tables = {
    "att_conf": (
        {"att_conf_id": "SERIAL KEY", "att_name": _NAME, "att_conf_data_type_id": _ID}
        | {"att_ttl": _ID}
        | dict.fromkeys(("facility", "domain", "family", "member", "name"), _NAME),
        "UNIQUE (att_name)",
    ),
    "att_conf_data_type": (
        {"att_conf_data_type_id": _ID, "data_type": _NAME, "tango_data_type": "TINYINT"},
        "PRIMARY KEY (att_conf_data_type_id)",
    ),
    "att_history": ({"att_conf_id": _ID, "time": _TIME, "att_history_event_id": _ID}, ""),
    "att_history_event": (
        {"att_history_event_id": _ID, "event": _NAME},
        "PRIMARY KEY (att_history_event_id)",
    ),
    "att_parameter": (
        {"att_conf_id": _ID, "recv_time": _TIME}
        | {name: _NAME if width <= 255 else "TEXT" for name, width in PARAMETERS.items()},
        "PRIMARY KEY (att_conf_id, recv_time)",
    ),
    "att_error_desc": (
        {"att_error_desc_id": "SERIAL KEY", "error_desc": _NAME},
        "UNIQUE (error_desc)",
    ),
    **{
        kind.table: (kind.columns, f"PRIMARY KEY (att_conf_id, data_time{', idx' * kind.array})")
        for kind in KINDS.values()
    },
}
OWN_TABLES: Tables = {
    "ska_spool": (
        {"spool": _NAME, "last_batch": "BIGINT", "known_until": _TIME},
        "PRIMARY KEY (spool)",
    ),
    "ska_attribute": (
        {"att_conf_id": _ID, "spool": _NAME, "started": "TINYINT", "labels": "TEXT"},
        "PRIMARY KEY (att_conf_id)",
    ),
    "ska_earlier_type": (
        {"att_conf_id": _ID, "att_conf_data_type_id": _ID},
        "PRIMARY KEY (att_conf_id, att_conf_data_type_id)",
    ),
    "ska_heard": ({"att_conf_id": _ID, "heard_until": _TIME}, "PRIMARY KEY (att_conf_id)"),
    "ska_facility": ({"spelling": _NAME, "facility": _NAME}, "PRIMARY KEY (spelling)"),
    "ska_home": ({"spool": _NAME, "spelling": _NAME}, "PRIMARY KEY (spool)"),
    "ska_renaming": ({"time": _TIME, "old_name": _NAME, "new_name": _NAME}, ""),
    "ska_handover": ({"spool": _NAME, "handovers": "BIGINT"}, "PRIMARY KEY (spool)"),
    "ska_share": ({"facility": _NAME, "last_batch": "BIGINT"}, "PRIMARY KEY (facility)"),
    "ska_gap": (
        {"att_conf_id": _ID} | dict.fromkeys(("gap_start", "gap_end", "fetched_until"), _TIME),
        "PRIMARY KEY (att_conf_id, gap_start)",
    ),
    "ska_format": ({"version": _ID}, "PRIMARY KEY (version)"),
}


def format_of(database: Database) -> int:
    """Give the format of our own tables, or 0 without them. It raises for an unknown one."""
    if "ska_format" not in database.tables():
        return 0
    (version,) = database.one("SELECT MAX(version) FROM ska_format")
    if version not in (None, *range(1, FORMAT + 1)):
        cause = f"its format is {version}, and this version of ska-elements knows up to {FORMAT}"
        raise ArchiveError(f"{database.location}: {cause}")
    database.has_our_format = version == FORMAT
    return version or 0


def create(database: Database, tables: Tables) -> None:
    for table, (columns, key) in tables.items():
        parts = [f"{name} {database.types.get(sort, sort)}" for name, sort in columns.items()]
        options = database.table_options if key.startswith("PRIMARY") else ""
        body = ", ".join(filter(None, [*parts, key]))
        database.run(f"CREATE TABLE IF NOT EXISTS {table} ({body}) {options}")
