"""Time to live: how long an attribute's rows are kept, and their deletion."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ska_elements.archive.catalogue import earlier_kinds
from ska_elements.archive.database import Database
from ska_elements.archive.schema import KINDS, Kind
from ska_elements.archive.selection import Pattern
from ska_elements.archive.times import MICROSECONDS, parse_duration

_HOUR = 3600
_LONGEST = 1000 * 365 * 24 * _HOUR
_ROWS_AT_ONCE = 5000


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


def hours_to_live(lifetimes: tuple[Lifetime, ...], name: str) -> int | None:
    """Apply the first line that matches an attribute's full name."""
    return next((line.hours for line in lifetimes if line.pattern.matches(name)), None)


def expire(
    database: Database, spool: str, ttl_of: Callable[[str], int | None], now: float
) -> Iterator[None]:
    """Delete one archiver's old rows, in short steps that writing can come between."""
    for number, name, kind in database.run(
        "SELECT att_conf_id, att_name, att_conf_data_type_id "
        "FROM att_conf JOIN ska_attribute USING (att_conf_id) WHERE spool = ?",
        spool,
    ):
        # Not att_ttl, which still holds the old time when the property has just been raised.
        if (hours := ttl_of(name)) and (oldest := now - hours * _HOUR) > 0:
            for each in {KINDS[kind], *earlier_kinds(database, number)}:
                yield from _delete(database, each, number, round(oldest * MICROSECONDS))


def _delete(db: Database, kind: Kind, number: int, oldest: int) -> Iterator[None]:
    rows = f"FROM {kind.table} WHERE att_conf_id = ? AND data_time"
    times = f"SELECT {db.microseconds('data_time')} {rows}"
    # The last row before the limit stays: it is the value that held then, and maybe still does.
    kept = db.one(f"{times} <= ? ORDER BY data_time DESC LIMIT 1", number, db.time(oldest))
    yield
    while kept:
        part = f"{times} < ? ORDER BY data_time LIMIT 1 OFFSET {_ROWS_AT_ONCE}"
        end = db.one(part, number, db.time(kept[0]))
        db.run(f"DELETE {rows} <= ?", number, db.time(end[0] if end else kept[0] - 1))
        yield
        if not end:
            return
