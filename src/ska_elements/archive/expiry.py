"""Time to live: how long an attribute's rows are kept, and their deletion."""

import re
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ska_elements.archive.database import Database
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.layout import layout_of
from ska_elements.archive.schema import KINDS, format_of
from ska_elements.archive.selection import Pattern
from ska_elements.archive.times import MICROSECONDS
from ska_elements.parsing.times import parse_duration

_HOUR = 3600
_LONGEST = 1000 * 365 * 24 * _HOUR
_ROWS_AT_ONCE = 5000
_PROBATION = 24 * _HOUR

TimeToLive = Callable[..., int | None]
"""Takes the spellings of an attribute's full name, and gives hours, or None for ever."""


@dataclass(frozen=True, slots=True)
class Lifetime:
    """One line of TimeToLive."""

    pattern: Pattern
    hours: int | None
    """None keeps rows for ever."""

    @classmethod
    def parse(cls, text: str) -> "Lifetime":
        pattern, equals, duration = (part.strip() for part in text.partition("="))
        if not (pattern and equals and duration):
            raise ValueError(f'"{text}" is not of the form PATTERN = DURATION, such as * = 30d')
        if duration.lower() == "forever":
            return cls(Pattern.parse(pattern), None)
        seconds = round(parse_duration(duration))
        may_mean_months = re.search(r"(?<![a-z])m(?![a-z])", duration.lower())
        if may_mean_months or seconds % _HOUR or not _HOUR <= seconds <= _LONGEST:
            raise ValueError(f'"{duration}" is not from 1h to 1000y in h, d, w or y, nor "forever"')
        return cls(Pattern.parse(pattern), seconds // _HOUR)


def hours_to_live(lifetimes: tuple[Lifetime, ...], *spellings: str) -> int | None:
    """Apply the first line that matches any spelling of an attribute's full name."""
    matching = (line for line in lifetimes if any(map(line.pattern.matches, spellings)))
    return next((line.hours for line in matching), None)


class ExpiryClock:
    """The time, except that a step forward counts only after a day: it may be a mistake."""

    def __init__(self) -> None:
        self._offsets: deque[tuple[float, float]] = deque()
        self.now()

    def now(self) -> float:
        steady = time.monotonic()
        self._offsets.append((steady, time.time() - steady))
        while steady - self._offsets[0][0] > _PROBATION:
            self._offsets.popleft()
        return steady + min(offset for _, offset in self._offsets)


def expire(
    database: Database, spool: str, ttl_of: TimeToLive, now: float, *, cramped: bool = False
) -> Iterator[None]:
    """Delete one archiver's old rows, in short steps that writing can come between.

    A step needs some room on the disk, so they are shorter still if that is `cramped`.
    """
    if not format_of(database):
        return
    facilities, at_once = Facilities(database), _ROWS_AT_ONCE // (10 if cramped else 1)
    layout = layout_of(database)
    earlier = defaultdict(list)
    for number, kind in database.run("SELECT * FROM ska_earlier_type"):
        earlier[number].append(kind)
    tables: defaultdict[str, dict[int, int | None]] = defaultdict(dict)
    for number, name, kind in database.run(
        "SELECT att_conf_id, att_name, att_conf_data_type_id "
        f"FROM {layout.attributes} JOIN ska_attribute USING (att_conf_id) WHERE spool = ?",
        spool,
    ):
        # Not att_ttl, which still holds the old time when the property has just been raised.
        hours = ttl_of(*facilities.spellings(name))
        for each in (kind, *earlier[number]):
            tables[layout.table(KINDS[each])][number] = hours
    for table, own in tables.items():
        by_chunks = layout.drop_chunks(table, own, now)
        for number, hours in own.items():
            if hours and number not in by_chunks and (oldest := now - hours * _HOUR) > 0:
                yield from _delete(database, table, number, round(oldest * MICROSECONDS), at_once)
    yield from database.shrink()


def _delete(db: Database, table: str, number: int, oldest: int, at_once: int) -> Iterator[None]:
    """Delete from the start of a history, up to the first row stamped or received after `oldest`.

    The row before that one stays: it is the value that held then, and maybe still does.
    """
    rows = f"FROM {table} WHERE att_conf_id = {number:d} AND"
    received = layout_of(db).recv_time

    def find(condition: str, *times: int, order: str = "ASC", skip: int = 0) -> int | None:
        query = f"SELECT {db.microseconds('data_time')} {rows} {condition} ORDER BY data_time"
        found = db.one(f"{query} {order} LIMIT 1 OFFSET {skip:d}", *db.times(times))
        return found[0] if found else None

    kept = find("data_time <= ?", oldest, order="DESC")
    yield
    while kept is not None:
        end: int | None = kept
        if (far := find("data_time < ?", kept, skip=at_once)) is not None:
            end = find("data_time > ?", far)  # An array has many rows with one time.
        young = None if end is None else find(f"data_time <= ? AND {received} > ?", end, oldest)
        if young is not None:
            end = kept = find("data_time < ?", young, order="DESC")
        if end is None:
            return
        db.run(f"DELETE {rows} data_time < ?", db.time(end))
        yield
        if end == kept:
            return
