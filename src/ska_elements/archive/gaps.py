"""Fills gaps with another archive's rows. The table ska_gap lists those still to be filled."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ska_elements.archive import catalogue, excerpt
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database
from ska_elements.archive.encoding import NOT_FINITE, flattened
from ska_elements.archive.excerpt import Excerpt, StoredEvent
from ska_elements.archive.layout import StoredRow, layout_of
from ska_elements.archive.merging import MARGIN, SAME_EVENT, Gap, has_more, merge
from ska_elements.archive.reader import Table
from ska_elements.archive.schema import KIND_NAMED, Kind
from ska_elements.model import Quality

Answered = tuple[Gap, Excerpt | None]
_KEY = "WHERE att_conf_id = ? AND gap_start = ?"


def fill(db: Database, spool: str, answered: Sequence[Answered]) -> int:
    """Store a page for each gap, or with None give it up, and count the events added.

    ska_gap changes in the same transaction as the rows, so nothing is added twice.
    """
    count = 0
    with db.transaction():
        ours = _ours(db, spool, [gap for gap, _ in answered])
        listings = catalogue.listings_of(db, (gap.name for gap in ours))
        for gap, theirs in answered:
            if gap not in ours:
                continue
            db.run(f"DELETE FROM ska_gap {_KEY}", gap.id, db.time(gap.start))
            if theirs is not None:
                added = _merge(db, listings[gap.name], gap, theirs)
                listings[gap.name] = _insert(db, listings[gap.name], added)
                count += sum(not event.is_failure for event in added)
    return count


def split(db: Database, spool: str, gap: Gap, lost: StoredEvent | None) -> None:
    """Let a gap that has no end be filled up to the row at which the element lost the attribute.

    The rest stays open. That its fetched_until is not MARGIN before its start says it was asked.
    """
    key = gap.id, db.time(gap.start)
    with db.transaction():
        if not _ours(db, spool, [gap], "AND gap_end IS NULL"):
            return
        if not lost or lost.time <= gap.start:
            asked = db.time(gap.start - MARGIN - 1)
            db.run(f"UPDATE ska_gap SET fetched_until = ? {_KEY}", asked, *key)
            return
        db.run(f"UPDATE ska_gap SET gap_end = ? {_KEY}", rest := db.time(lost.time), *key)
        db.add_if_new("ska_gap", gap.id, rest, None, rest)
        _insert(db, catalogue.listing_of(db, gap.name), [lost])


def add_before_first_row(db: Database, name: str, since: int) -> None:
    """List as a gap the time from which an attribute would have been stored, had it been heard."""
    listing = catalogue.listing_of(db, name)
    rows = (Table(db, kind, listing.id, None).first_time() for kind in listing.kinds)
    if (first := min(filter(None, rows), default=0)) > since:
        db.add_if_new("ska_gap", listing.id, *db.times([since, first, since]))


def _ours(db: Database, spool: str, found: Sequence[Gap], condition: str = "") -> set[Gap]:
    """Keep our Writer waiting, and give the gaps that were neither renamed nor taken by a shard."""
    db.run(f"SELECT 1 FROM ska_spool WHERE spool = ? {db.for_update}", spool)
    starts = [gap.start for gap in found]
    rows = db.run_for(
        {gap.id for gap in found},
        f"SELECT att_conf_id, att_name, {db.microseconds('gap_start')} FROM ska_gap "
        "JOIN ska_attribute USING (att_conf_id) JOIN att_conf USING (att_conf_id) "
        f"WHERE spool = ? AND gap_start BETWEEN ? AND ? {condition} AND att_conf_id IN",
        spool,
        *db.times([min(starts), max(starts)]),
    )
    return {gap for gap in found if (gap.id, gap.name, gap.start) in rows}


def _merge(db: Database, listing: Listing, gap: Gap, theirs: Excerpt) -> list[StoredEvent]:
    """Delete the rows that a page replaces, list the rest of its gap, and give the rows to add."""
    assert theirs.until is not None
    ours = excerpt.events(db, listing, gap.fetched_until, theirs.until + SAME_EVENT)
    added, deleted = merge(ours, theirs, gap)
    for kind in {event.kind for event in deleted}:
        times = db.times([event.time for event in deleted if event.kind == kind])
        table = layout_of(db).table(KIND_NAMED[kind])
        db.run_for(times, f"DELETE FROM {table} WHERE att_conf_id = ? AND data_time IN", gap.id)
    if has_more(theirs, gap):
        rest = max(gap.start, theirs.until + 1)
        start = rest if rest < gap.end else gap.start
        db.add_if_new("ska_gap", gap.id, *db.times([start, gap.end, theirs.until]))
    return added


def _insert(db: Database, listing: Listing, events: list[StoredEvent]) -> Listing:
    """Add rows, and give the listing with any kind that is new to it."""
    layout = layout_of(db)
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
    return replace(listing, kinds=layout.distinct([*listing.kinds, *rows]))


def _stored(kind: Kind, value: Any) -> Any:
    if value is None:
        return None
    if kind.array:
        return flattened(value)
    return bytes.fromhex(value) if kind.type == "devencoded" else value
