"""Exact rows of a history, as one Archiver gives them to another that has missed them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ska_elements.archive import catalogue
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.reader import SILENCE, Table
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.archive.times import MICROSECONDS
from ska_elements.model import Quality
from ska_elements.parsing.times import LATEST

_TEXT_WEIGHT = 20
"""A string or an encoded value counts as this many numbers when a page is measured."""
_ONE_STAMP = 50
"""Microseconds by which a page runs on, so that values which shared a stamp stay together."""


class StoredEvent(NamedTuple):
    """A row in JSON's types, with times in microseconds."""

    time: int
    received: int
    kind: str
    value: Any
    set_point: Any
    quality: int
    error: str

    @property
    def is_failure(self) -> bool:
        """Whether its archiver could not hear. An INVALID that the device sent is no failure."""
        return self.quality == Quality.INVALID and bool(self.error)

    @property
    def content(self) -> str:
        return repr((self.value, None if self.set_point == [] else self.set_point, self.quality))

    @property
    def size(self) -> int:
        """Its number of elements."""
        if not isinstance(self.value, list) or not self.value:
            return 1
        return len(self.value) * (len(self.value[0]) if isinstance(self.value[0], list) else 1)


class Question(NamedTuple):
    name: str
    """Without a facility."""
    since: int
    until: int


class Excerpt(NamedTuple):
    events: Sequence[StoredEvent]
    """The row that held at `since`, and all after it up to `until`."""
    until: int | None
    """Less than was asked for if the page is full. None if rows for that time may still come."""


def answer(
    database: Database, facility: str, questions: Sequence[Question], size: int
) -> list[Excerpt | None]:
    """Answer as many questions as fit about `size` values. None is for an unknown attribute."""
    answers: list[Excerpt | None] = []
    facilities = Facilities(database)
    for name, since, until in questions:
        stored_name = facilities.stored_name(facility + name.lower())
        if not database.one("SELECT 1 FROM att_conf WHERE att_name = ?", stored_name):
            answers.append(None)
            continue
        listing = catalogue.listing_of(database, stored_name)
        if not is_complete(database, listing, until):
            answers.append(Excerpt([], None))
            continue
        for table in _tables(database, listing):
            weight = 1 if table.kind.numeric else _TEXT_WEIGHT
            end = table.page_end(since, until, max(1, size // weight))
            until = min(until, end + _ONE_STAMP)
        answers.append(Excerpt(found := events(database, listing, since, until), until))
        size -= sum(e.size * (1 if KIND_NAMED[e.kind].numeric else _TEXT_WEIGHT) for e in found)
        if size <= 0:
            break
    return answers


def is_complete(database: Database, listing: Listing, until: int) -> bool:
    """Whether the Archiver has written all that it ever will up to a time."""
    if listing.known_until is None or listing.known_until >= until:
        return True
    if any(table.goes_on_after(until) for table in _tables(database, listing)):
        return True
    # Nothing confirms an attribute while it is in a gap, so its Archiver's progress has to do.
    last = events(database, listing, LATEST * MICROSECONDS, LATEST * MICROSECONDS)
    is_in_gap = not listing.known_until or not last or last[0].quality == Quality.INVALID
    return is_in_gap and (listing.alive_at or 0) - SILENCE >= until


def events(database: Database, listing: Listing, since: int, until: int) -> list[StoredEvent]:
    """Give the row that held at `since`, and all after it up to `until`."""
    found = [
        StoredEvent(*row[:2], table.kind.name, *row[2:6])
        for table in _tables(database, listing)
        for row in (*table.last_until(since), *table.between(since, until))
    ]
    found.sort(key=lambda event: event.time)
    return found[max(0, sum(event.time <= since for event in found) - 1) :]


def _tables(database: Database, listing: Listing) -> list[Table]:
    return [Table(database, kind, listing.id, None) for kind in listing.kinds]
