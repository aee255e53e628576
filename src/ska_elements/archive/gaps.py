"""Fills one gap with another archive's rows. The table ska_gap lists those still to be filled."""

import functools
from collections import defaultdict
from typing import Any

from ska_elements.archive import catalogue, excerpt
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database
from ska_elements.archive.encoding import NOT_FINITE, flattened
from ska_elements.archive.excerpt import Excerpt, StoredEvent
from ska_elements.archive.layout import Layout, StoredRow, layout_of
from ska_elements.archive.merging import MARGIN, SAME_EVENT, Gap, has_more, merge
from ska_elements.archive.reader import Table
from ska_elements.archive.schema import KIND_NAMED, Kind
from ska_elements.model import Quality


def fill(database: Database, spool: str, gap: Gap, theirs: Excerpt | None) -> int:
    """Store a page, or with None give the gap up, and count the events added.

    ska_gap changes in the same transaction as the rows, so nothing is added twice.
    """
    db, layout = database, layout_of(database)
    key = "WHERE att_conf_id = ? AND gap_start = ?", gap.id, db.time(gap.start)
    with db.transaction():
        if not _is_ours(db, spool, gap, *key):
            return 0
        db.run(f"DELETE FROM ska_gap {key[0]}", *key[1:])
        if theirs is None:
            return 0
        assert theirs.until is not None
        listing = catalogue.listing_of(db, gap.name)
        ours = excerpt.events(db, listing, gap.fetched_until, theirs.until + SAME_EVENT)
        added, deleted = merge(ours, theirs, gap)
        for event in deleted:
            row = f"{layout.table(KIND_NAMED[event.kind])} WHERE att_conf_id = ? AND data_time = ?"
            db.run(f"DELETE FROM {row}", gap.id, db.time(event.time))
        _insert(db, layout, listing, added)
        if has_more(theirs, gap):
            rest = max(gap.start, theirs.until + 1)
            times = rest if rest < gap.end else gap.start, gap.end, theirs.until
            db.add_if_new("ska_gap", gap.id, *db.times(times))
    return sum(not event.is_failure for event in added)


def split(db: Database, spool: str, gap: Gap, lost: StoredEvent | None) -> None:
    """Let a gap that has no end be filled up to the row at which the element lost the attribute.

    The rest stays open. That its fetched_until is not MARGIN before its start says it was asked.
    """
    key = "WHERE att_conf_id = ? AND gap_start = ? AND gap_end IS NULL", gap.id, db.time(gap.start)
    with db.transaction():
        if not _is_ours(db, spool, gap, *key):
            return
        if not lost or lost.time <= gap.start:
            asked = db.time(gap.start - MARGIN - 1)
            db.run(f"UPDATE ska_gap SET fetched_until = ? {key[0]}", asked, *key[1:])
            return
        db.run(f"UPDATE ska_gap SET gap_end = ? {key[0]}", rest := db.time(lost.time), *key[1:])
        db.add_if_new("ska_gap", gap.id, rest, None, rest)
        _insert(db, layout_of(db), catalogue.listing_of(db, gap.name), [lost])


def add_before_first_row(db: Database, name: str, since: int) -> None:
    """List as a gap the time from which an attribute would have been stored, had it been heard."""
    listing = catalogue.listing_of(db, name)
    rows = (Table(db, kind, listing.id, None).first_time() for kind in listing.kinds)
    if (first := min(filter(None, rows), default=0)) > since:
        db.add_if_new("ska_gap", listing.id, *db.times([since, first, since]))


def _is_ours(db: Database, spool: str, gap: Gap, where: str, *key: Any) -> bool:
    """Keep our Writer waiting, and see that the gap was neither renamed nor taken by a shard."""
    db.run(f"SELECT 1 FROM ska_spool WHERE spool = ? {db.for_update}", spool)
    tables = "ska_gap JOIN ska_attribute USING (att_conf_id) JOIN att_conf USING (att_conf_id)"
    found = db.one(f"SELECT att_name FROM {tables} {where} AND spool = ?", *key, spool)
    return bool(found == (gap.name,))


def _insert(db: Database, layout: Layout, listing: Listing, events: list[StoredEvent]) -> None:
    rows: defaultdict[Kind, list[StoredRow]] = defaultdict(list)
    error_id = functools.cache(layout.error_id)
    for at, received, name, value, set_point, quality, error in events:
        kind = KIND_NAMED[name]
        value, set_point = _stored(kind, value), _stored(kind, set_point)
        if layout.has_nan and value is None and error in NOT_FINITE and quality != Quality.INVALID:
            value, error = float(error), ""
        row = at, received, value, set_point, quality, error_id(error) if error else None
        rows[kind].append((listing.id, *row))
    for kind, own in rows.items():
        if kind not in listing.kinds:
            db.add_if_new("ska_earlier_type", listing.id, kind.id)
        layout.insert(kind, own)


def _stored(kind: Kind, value: Any) -> Any:
    if value is None:
        return None
    if kind.array:
        return flattened(value)
    return bytes.fromhex(value) if kind.type == "devencoded" else value
