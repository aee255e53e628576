"""Exact rows of a history, as one Archiver gives them to another that has missed them."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from ska_elements.archive import catalogue
from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import Database
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.layout import layout_of
from ska_elements.archive.reader import SILENCE, Table
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.model import Quality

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
    names = [facilities.stored_name(facility + name.lower()) for name, _, _ in questions]
    listings = {name.lower(): each for name, each in catalogue.listings_of(database, names).items()}
    complete = complete_until(database, listings.values())
    for name, (_, since, until) in zip(names, questions, strict=True):
        if not (listing := listings.get(name.lower())):
            answers.append(None)
            continue
        if complete[listing.name] < until:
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


def complete_until(database: Database, listings: Collection[Listing]) -> dict[str, float]:
    """Give, by name, the time up to which the Archiver has written all that it ever will."""
    of_kind = defaultdict(list)
    for listing in listings:
        for kind in listing.kinds:
            of_kind[kind].append(listing.id)
    latest = defaultdict(list)
    for kind, numbers in of_kind.items():
        for number, time, quality in layout_of(database).latest_rows(kind, numbers):
            if time is not None:
                latest[number].append((time, quality in (None, Quality.INVALID)))
    found: dict[str, float] = {}
    for listing in listings:
        time, is_invalid = max(latest[listing.id], default=(0, True))
        known = math.inf if listing.known_until is None else listing.known_until
        # Nothing confirms an attribute while it is in a gap, so its Archiver's progress has to do.
        progress = (listing.alive_at or 0) - SILENCE if is_invalid or not known else 0
        found[listing.name] = max(known, time - 1, progress)
    return found


def events(database: Database, listing: Listing, since: int, until: int) -> list[StoredEvent]:
    """Give the row that held at `since`, and all after it up to `until`."""
    found = [
        StoredEvent(*row[:2], table.kind.name, *row[2:6])
        for table in _tables(database, listing)
        for row in table.held_and_between(since, until)
    ]
    found.sort(key=lambda event: event.time)
    return found[max(0, sum(event.time <= since for event in found) - 1) :]


def _tables(database: Database, listing: Listing) -> list[Table]:
    return [Table(database, kind, listing.id, None) for kind in listing.kinds]
