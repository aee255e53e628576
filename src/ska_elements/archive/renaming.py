"""Gives histories another name, and joins them to those that have it already."""

import time
from dataclasses import dataclass

from ska_elements.archive import catalogue
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import ArchiveError, Database
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.layout import layout_of
from ska_elements.archive.schema import LONGEST_NAME
from ska_elements.archive.store import gap_after
from ska_elements.archive.times import MICROSECONDS, to_text
from ska_elements.model import Quality
from ska_elements.parsing.names import facility_of, short_name, split_name

_WHAT = {0: "facility", 2: "device", 3: "attribute"}
"""By the number of slashes after the port."""
_IS_GAP = f"(quality IS NULL OR quality = {Quality.INVALID.value})"


@dataclass(frozen=True, slots=True)
class _Span:
    """A run of values, from its first row to the gap that ends it."""

    received: int
    start: int
    end: int
    listing: Listing
    table: str


def rename(database: Database, old: str, new: str) -> dict[str, str]:
    """Rename a facility, a device or an attribute, wholly or not at all. Give the new names."""
    old, new = _parse(old), _parse(new)
    if _what(old) != _what(new):
        raise ValueError(f"{old} names a {_what(old)}, but {new} does not")
    catalogue.attributes(database)  # It refuses what is no archive, before tables are added.
    layout_of(database).prepare()
    with database.transaction():
        database.run(f"SELECT spool FROM ska_spool {database.for_update}")  # Archivers now wait.
        facilities = Facilities(database)
        known = set(catalogue.attributes(database))
        is_facility = _what(old) == "facility"
        old = _find(facilities.meant_by(old, other_than=new if is_facility else ""), known)
        if is_facility:
            # Another spelling of the same facility is taken as it is, to become the stored one.
            meant = facilities.meant_by(new, other_than=old)
            new = new if meant == old else meant
        else:
            new = facilities.meant_by(new, "") if facility_of(new) else facility_of(old) + new
        if old == new:
            raise ValueError(f"the history is already stored as {new}")
        names = {name: new + name[len(old) :] for name in sorted(known) if _is_in(name, old)}
        for before, after in names.items():
            if len(after) > LONGEST_NAME:
                raise ValueError(f"{after} has more than {LONGEST_NAME} characters")
            _rename(database, before, after, join=after in known)
        if is_facility:
            facilities.redirect(old, new)
        # Running Archivers see by this row that they must look their attributes up again.
        row = database.time(round(time.time() * MICROSECONDS)), old, new
        database.run("INSERT INTO ska_renaming VALUES (?, ?, ?)", *row)
    return names


def _parse(text: str) -> str:
    name = split_name(text.strip().removesuffix("/")) if len(text) <= LONGEST_NAME else None
    if not name or len(name.parts) not in (0, 3, 4) or not any(name[:2]) or not name.has_database:
        forms = "tango://HOST:PORT, a device or an attribute, without wildcards"
        shown = "a name with @" if "@" in text else f'"{text[:100]}"'  # It may be a database's URL.
        raise ValueError(f"{shown} cannot be renamed; give {forms}")
    return name.facility + "/".join(name.parts)


def _what(name: str) -> str:
    return _WHAT[short_name(name).count("/")]


def _is_in(name: str, whole: str) -> bool:
    return f"{name}/".startswith(f"{whole.removesuffix('/')}/")


def _find(old: str, known: set[str]) -> str:
    """Give a name its facility."""
    candidates = {old} if facility_of(old) else {facility_of(name) + old for name in known}
    found = sorted(each for each in candidates if any(_is_in(name, each) for name in known))
    if len(found) > 1:
        raise ArchiveError(f"{old} is in several facilities; choose from {', '.join(found)}")
    if not found:
        raise ArchiveError(f"{old} is not in the archive")
    return found[0]


def _rename(db: Database, before: str, after: str, join: bool) -> None:
    kept = _close(db, before)
    if join:
        _join(db, kept, _close(db, after))
    layout_of(db).set_name(kept.id, after)


def _close(db: Database, name: str) -> Listing:
    """End a history with a gap. An Archiver that still follows it stores its value again."""
    listing = catalogue.listing_of(db, name)
    gap_after(db, listing, "it was renamed")
    db.run("UPDATE ska_attribute SET started = 0 WHERE att_conf_id = ?", listing.id)
    db.run("DELETE FROM ska_heard WHERE att_conf_id = ?", listing.id)
    return listing


def _join(db: Database, kept: Listing, other: Listing) -> None:
    """Move all that belongs to `other` to `kept`."""
    spans = sorted([*_spans(db, kept), *_spans(db, other)], key=lambda span: span.received)
    layout, before = layout_of(db), None
    for span in spans:
        start = span.start
        if before and before.listing is not span.listing and start <= before.end:
            start = _move_after(db, span, before)
        # That one history has a gap here must not hide what the other knows.
        rival = other if span.listing is kept else kept
        for table in map(layout.table, rival.kinds):
            gaps = f"{table} WHERE att_conf_id = ? AND data_time BETWEEN ? AND ? AND {_IS_GAP}"
            db.run(f"DELETE FROM {gaps}", rival.id, *db.times([start, span.end - 1]))
        before = span
    move = "SET att_conf_id = ? WHERE att_conf_id = ?"
    for table in map(layout.table, other.kinds):
        times = f"SELECT {db.microseconds('data_time')} FROM {table} WHERE att_conf_id = ?"
        gaps = f"{times} AND {_IS_GAP}"
        for (stamp,) in set(db.run(gaps, kept.id)) & set(db.run(gaps, other.id)):
            twin = f"{table} WHERE att_conf_id = ? AND data_time = ?"
            db.run(f"DELETE FROM {twin}", other.id, db.time(stamp))
        db.run(f"UPDATE {table} {move}", kept.id, other.id)

    # The later history says what the attribute is like now, and whose it is.
    latest = spans[-1].listing if spans else other
    if latest is other:
        db.run("DELETE FROM ska_attribute WHERE att_conf_id = ?", kept.id)
    for table, rest_of_key in {
        "att_history": layout.history_time,
        "att_parameter": "recv_time",
        "ska_earlier_type": "att_conf_data_type_id",
        "ska_gap": "gap_start",
        "ska_attribute": "1",
    }.items():
        taken = f"SELECT * FROM (SELECT {rest_of_key} FROM {table} WHERE att_conf_id = ?) AS taken"
        free = f"{rest_of_key} NOT IN ({taken})"
        db.run(f"UPDATE {table} {move} AND {free}", kept.id, other.id, kept.id)
        db.run(f"DELETE FROM {table} WHERE att_conf_id = ?", other.id)
    db.run("DELETE FROM att_conf WHERE att_conf_id = ?", other.id)
    for kind in {kept.kinds[0], other.kinds[0]} - {latest.kinds[0]}:
        db.add_if_new("ska_earlier_type", kept.id, kind.id)
    layout.set_kind(kept.id, latest.kinds[0])


def _spans(db: Database, listing: Listing) -> list[_Span]:
    spans = []
    layout = layout_of(db)
    for table in map(layout.table, listing.kinds):
        times = f"{db.microseconds('data_time')}, {db.microseconds(layout.recv_time)}"
        rows = f"SELECT {times} FROM {table} WHERE att_conf_id = {listing.id:d}"
        after, end = f"{rows} AND data_time > ? AND {{}} ORDER BY data_time LIMIT 1", -1
        while first := db.one(after.format(f"NOT {_IS_GAP}"), db.time(end)):
            gap = db.one(after.format(_IS_GAP), db.time(first[0]))
            end = gap[0] if gap else db.one(f"{rows} ORDER BY data_time DESC LIMIT 1")[0] + 1
            spans.append(_Span(first[1], first[0], end, listing, table))
    return spans


def _move_after(db: Database, span: _Span, before: _Span) -> int:
    """Date the rows that are stamped within an earlier span anew, and give the first one's time.

    Release 0.1 kept every stamp, so its histories often start long before they were heard.
    """
    if span.received <= before.end or span.end <= before.end + 1:
        names, at = f"{before.listing.name} and {span.listing.name}", span.received / MICROSECONDS
        raise ArchiveError(f"{names} both have values at {to_text(at)}, so nothing was renamed")
    table = span.table
    early = f"WHERE att_conf_id = {span.listing.id:d} AND data_time BETWEEN ? AND ?"
    start = before.end + 1
    others = db.times([span.start + 1, start])
    db.run(f"UPDATE {table} SET data_time = {layout_of(db).recv_time} {early}", *others)
    # Nobody listened before the first value was received, but it has to stay before the second.
    later = f"SELECT {db.microseconds('MIN(data_time)')} FROM {table} {early}"
    (second,) = db.one(later, *db.times([span.start + 1, span.received]))
    start = span.received if second is None else max(start, second - 1)
    first = db.times([start, span.start, span.start])
    db.run(f"UPDATE {table} SET data_time = ? {early}", *first)
    return start
