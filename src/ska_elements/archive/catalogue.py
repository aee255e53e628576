"""What the archive says of its attributes, apart from their values."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from ska_elements.archive.database import ArchiveError, Database
from ska_elements.archive.schema import KIND_NAMED, KINDS, Kind, is_ours
from ska_elements.model.names import matcher
from ska_elements.model.text import suggestion

_TYPED = "att_conf JOIN att_conf_data_type USING (att_conf_data_type_id)"


@dataclass(frozen=True, slots=True)
class Listing:
    """An archived attribute."""

    id: int
    name: str
    kinds: Sequence[Kind]
    """The present one first."""
    unit: str
    labels: Sequence[str]
    known_until: int | None
    """The last moment that its archiver answers for. Other archivers than ours do not say."""


def short_name(name: str) -> str:
    """Leave out `tango://host:port/`."""
    return name.split("/", 3)[3] if name.startswith("tango://") else name


def attributes(database: Database, patterns: Sequence[str] = ()) -> dict[str, str]:
    """Give the type of each attribute whose name matches a pattern, or holds a plain text."""
    _check(database)
    texts = [pattern.strip() for pattern in patterns] or ["*"]
    matches = matcher(text if {"*", "?"} & set(text) else f"*{text}*" for text in texts)
    rows = sorted(database.run(f"SELECT att_name, data_type FROM {_TYPED}"))
    return {name: kind for name, kind in rows if matches(name) or matches(short_name(name))}


def look_up(database: Database, name: str, facility: str = "") -> Listing:
    """Find an attribute. A short name is sought in `facility` first, and then in all."""
    ours, name = _check(database), name.strip().lower()
    query = f"SELECT att_conf_id, att_name, data_type FROM {_TYPED} WHERE att_name = ?"
    row = database.one(query, name if "://" in name else facility + name)
    number, full_name, kind = row or database.one(query, _only_match(database, name))
    latest = "WHERE att_conf_id = ? ORDER BY recv_time DESC LIMIT 1"
    (unit,) = database.one(f"SELECT unit FROM att_parameter {latest}", number) or ("",)
    kinds, labels, known_until = [KIND_NAMED[kind]], None, None
    if ours:
        kinds += [earlier for earlier in earlier_kinds(database, number) if earlier not in kinds]
        labels, known_until = database.one(
            f"SELECT labels, {database.microseconds('known_until')} "
            "FROM ska_attribute JOIN ska_spool USING (spool) WHERE att_conf_id = ?",
            number,
        ) or (None, None)
    return Listing(number, full_name, kinds, unit, json.loads(labels or "[]"), known_until)


def earlier_kinds(database: Database, number: int) -> list[Kind]:
    """The kinds that an attribute has had, whose tables may still hold its rows."""
    query = "SELECT att_conf_data_type_id FROM ska_earlier_type WHERE att_conf_id = ?"
    return [KINDS[kind] for (kind,) in database.run(query, number)]


def _check(database: Database) -> bool:
    if not (ours := is_ours(database)) and "att_conf" not in database.tables():
        raise ArchiveError(f"{database.location}: it holds no HDB++ archive")
    return ours


def _only_match(database: Database, name: str) -> str:
    known = [full for (full,) in database.run("SELECT att_name FROM att_conf")]
    found = sorted(full for full in known if name in (full.lower(), short_name(full).lower()))
    if len(found) > 1:
        raise ArchiveError(f"{name} is in several facilities; choose from {', '.join(found)}")
    if not found:
        device = short_name(name).rpartition("/")[0]
        near = [short for full in known if (short := short_name(full)).startswith(f"{device}/")]
        raise ArchiveError(f"{name[:300]} is not in the archive{suggestion(name[:300], near)}")
    return str(found[0])
