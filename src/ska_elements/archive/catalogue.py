"""What the archive says of its attributes, apart from their values."""

import contextlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ska_elements.archive.database import ArchiveError, Database
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.layout import layout_of
from ska_elements.archive.schema import FORMAT, KIND_NAMED, KINDS, Kind, format_of
from ska_elements.parsing.names import attribute_name, matcher, short_name
from ska_elements.parsing.text import suggestion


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
    """How far its last value is known to hold, or 0. Other archivers than ours do not say."""
    alive_at: int | None
    """When its archiver made the last batch that has been written."""
    others: Sequence[str] = ()
    """The full names under which other facilities have the same attribute."""


def attributes(database: Database, patterns: Sequence[str] = ()) -> dict[str, str]:
    """Give the type of each attribute whose name matches a pattern, or holds a plain text."""
    _check(database)
    texts = [pattern.strip() for pattern in patterns] or ["*"]
    matches = matcher(text if {"*", "?"} & set(text) else f"*{text}*" for text in texts)
    rows = sorted(database.run(f"SELECT att_name, data_type FROM {layout_of(database).typed}"))
    return {name: kind for name, kind in rows if matches(name) or matches(short_name(name))}


def look_up(database: Database, name: str, facility: str = "") -> Listing:
    """Find an attribute. A short name is sought in `facility` first, and then in all."""
    _check(database)
    name = name.strip().lower()
    if short_name(name).count("/") != 2:
        with contextlib.suppress(ValueError):  # It may be only a part of a name.
            name = attribute_name(name)
    full_name = Facilities(database).stored_name(name if "://" in name else facility + name)
    if not database.one("SELECT 1 FROM att_conf WHERE att_name = ?", full_name):
        full_name = _only_match(database, name)
    listing = listing_of(database, full_name)
    same = "domain = ? AND family = ? AND member = ? AND name = ? AND att_conf_id <> ?"
    parts = [*short_name(listing.name).split("/", 3), "", "", ""][:4]
    others = database.run(f"SELECT att_name FROM att_conf WHERE {same}", *parts, listing.id)
    return replace(listing, others=sorted(other for (other,) in others))


def listing_of(database: Database, stored_name: str) -> Listing:
    """Describe an attribute that is in the archive under exactly this name."""
    (listing,) = listings_of(database, [stored_name]).values()
    return listing


def listings_of(database: Database, stored_names: Iterable[str]) -> dict[str, Listing]:
    """Describe those that are in the archive, by their names, in three queries."""
    db, layout = database, layout_of(database)
    latest = "WHERE att_conf_id = att_conf.att_conf_id ORDER BY recv_time DESC LIMIT 1"
    columns = f"att_conf_id, att_name, data_type, (SELECT unit FROM att_parameter {latest})"
    found = db.run_for(set(stored_names), f"SELECT {columns} FROM {layout.typed} WHERE att_name IN")
    kinds = {number: [KIND_NAMED[kind]] for number, _, kind, _ in found}
    states = {}
    if version := FORMAT if db.has_our_format else format_of(db):
        query = "SELECT att_conf_id, att_conf_data_type_id FROM ska_earlier_type"
        for number, kind in db.run_for(kinds, f"{query} WHERE att_conf_id IN"):
            kinds[number].append(KINDS[kind])
        tables, known = "ska_attribute JOIN ska_spool USING (spool)", "known_until"
        if version > 1:
            tables += " LEFT JOIN ska_heard USING (att_conf_id)"
            known = "COALESCE(heard_until, known_until)"
        columns = f"att_conf_id, labels, started * {db.microseconds(known)}, last_batch"
        rows = db.run_for(kinds, f"SELECT {columns} FROM {tables} WHERE att_conf_id IN")
        states = {number: state for number, *state in rows}
    listings = {}
    for number, name, _, unit in found:
        labels, known_until, alive_at = states.get(number, (None, None, None))
        own, labels = layout.distinct(kinds[number]), json.loads(labels or "[]")
        listings[name] = Listing(number, name, own, unit or "", labels, known_until, alive_at)
    return listings


def _check(database: Database) -> None:
    if not format_of(database) and "att_conf" not in database.tables():
        raise ArchiveError(f"{database.location}: it holds no HDB++ archive")


def _only_match(database: Database, name: str) -> str:
    known = [full for (full,) in database.run("SELECT att_name FROM att_conf")]
    found = sorted(full for full in known if name in (full.lower(), short_name(full).lower()))
    if len(found) > 1:
        choice = f"choose from {', '.join(found)}, or join them with `ska-elements archive rename`"
        raise ArchiveError(f"{name} is in several facilities; {choice}")
    if not found:
        device = short_name(name).rpartition("/")[0]
        near = [short for full in known if (short := short_name(full)).startswith(f"{device}/")]
        raise ArchiveError(f"{name[:300]} is not in the archive{suggestion(name[:300], near)}")
    return str(found[0])
