"""The records that a Logger keeps in memory, and the JSON in which it is asked for them."""

import contextlib
import itertools
import json
import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from ska_elements.logs.record import LAST_SECOND, LoggingLevel, Record, Target, parse_level
from ska_elements.parsing.documents import read_document
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion
from ska_elements.parsing.times import parse_instant

MAX_PAGE = 10_000
MAX_PAGE_TEXT = 4 * 2**20
MAX_TEXT = 64 * 2**20
_MAX_QUERY = 10_000

Numbered = tuple[int, Record]
"""A record with its id."""


@dataclass(frozen=True, slots=True)
class Query:
    """Which records are wanted."""

    level: LoggingLevel = LoggingLevel.DEBUG
    source: tuple[str, ...] = ("*",)
    text: str = ""
    since: float = -math.inf
    until: float = math.inf
    after: int | None = None
    before: int = 2**53
    limit: int = 1000
    target: Target = Target.ELEMENT

    def test(self) -> Callable[[Record], bool]:
        named, text = matcher(self.source), self.text.casefold()
        return lambda record: (
            record.level <= self.level
            and self.since <= record.time <= self.until
            and named(record.source)
            and (not text or text in record.message.casefold())
        )


class Stored(Protocol):
    """The records on disk; see `History`."""

    def read(self, query: Query, below: int) -> Generator[Numbered, None, None]: ...
    def has_dropped(self, after: int) -> bool: ...


class Recent:
    """The newest records, with consecutive ids. Any thread may use it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        # From the clock, so that an id from before a restart is lower than any after it.
        self.last = self._origin = time.time_ns() // 1000
        self._records: deque[Record] = deque()
        self._text = 0
        self._lock = threading.Lock()

    def continue_after(self, last: int) -> None:
        """Number on from an earlier run's last id, in case the clock has been set back since."""
        with self._lock:
            if not self._records and last >= self.last:
                self.last = self._origin = last + 1

    def add(self, record: Record) -> None:
        with self._lock:
            self._records.append(record)
            self._text += len(record.message)
            self.last += 1
            while len(self._records) > self.capacity or self._text > MAX_TEXT:
                self._text -= len(self._records.popleft().message)

    def first_time(self) -> float:
        """Give the time of the record that was added first, or infinity."""
        with self._lock:
            return self._records[0].time if self._records else math.inf

    def answer(self, query: Query, stored: Stored | None = None) -> dict[str, Any]:
        """The first matches after `query.after`, or without it the newest. Oldest first.

        The newest go on in `stored` where memory ends. It also has what earlier runs heard.
        """
        following, after = query.after is not None, query.after or 0
        if stored and following and after < self._origin:
            return self._answer_from_earlier_runs(query, after, stored)
        with self._lock:
            last, kept = self.last, len(self._records)
            unseen = last - (after if self._origin <= after <= last else self._origin)
            newest_first = list(itertools.islice(reversed(self._records), min(unseen, kept)))
        candidates = list(zip(itertools.count(last, -1), newest_first))
        if following:
            candidates.reverse()
        found: list[dict[str, Any]] = []
        more, trouble = _fill(found, candidates, query), dict[str, str]()
        if stored and not following and not more:
            more, trouble = _fill_from(found, stored, last - kept + 1, query)
        return {
            "records": found if following else found[::-1],
            "last": found[-1]["id"] if following and more else last,
            "missed": max(0, unseen - kept) if following else 0,
            "more": more,
            **trouble,
        }

    def _answer_from_earlier_runs(self, query: Query, after: int, stored: Stored) -> dict[str, Any]:
        """Give a page of their records, or if there are no more the first of this run."""
        found: list[dict[str, Any]] = []
        _, trouble = _fill_from(found, stored, self._origin, query)
        if found:
            answer = {"records": found, "last": found[-1]["id"], "missed": 0, "more": True}
        else:
            answer = self.answer(query)
        # Ids jump at a restart, so they do not tell how many are gone.
        is_short = bool(trouble) or stored.has_dropped(after)
        return answer | trouble | {"missed": answer["missed"] or int(is_short)}


def _fill_from(
    page: list[dict[str, Any]], stored: Stored, below: int, query: Query
) -> tuple[bool, dict[str, str]]:
    """As `_fill`, and also give what an answer says of a failure."""
    try:
        with contextlib.closing(stored.read(query, min(below, query.before))) as records:
            return _fill(page, records, query), {}
    except (sqlite3.Error, OSError, ValueError) as error:
        return False, {"failure": f"older records cannot be read: {error}"}


def _fill(page: list[dict[str, Any]], candidates: Iterable[Numbered], query: Query) -> bool:
    """Add the matches that a page has room for, and say whether there are more."""
    wanted, size = query.test(), sum(len(each["message"]) for each in page)
    for number, record in candidates:
        if number < query.before and wanted(record):
            if len(page) >= query.limit or size >= MAX_PAGE_TEXT:
                return True
            page.append(to_json(number, record))
            size += len(record.message)
    return False


def to_json(number: int, record: Record) -> dict[str, Any]:
    return {
        "id": number,
        "time": record.time,
        "level": record.level.name,
        "source": record.source,
        "message": record.message,
        "via": list(record.via),
    }


def from_json(given: Any) -> Record:
    """Read a record of another Logger's answer, or raise ValueError."""
    match given:
        case {
            "time": int() | float() as moment,
            "level": str(label),
            "source": str(source),
            "message": str(message),
            "via": list(via),
        } if 0 <= moment < LAST_SECOND and (level := parse_level(label)):
            return Record(moment, level, source, message, tuple(map(str, via)))
    raise ValueError(f"{str(given)[:80]} is not a log record")


def parse_query(text: str) -> Query:
    """Read a JSON object with any of Query's fields. Empty text asks for the newest records."""
    fields = {}
    for key, value in read_document(text, _MAX_QUERY).items():
        if key not in _READERS:
            hint = suggestion(key, _READERS) or f"; there are {', '.join(_READERS)}"
            raise ValueError(f'a query has no key "{key}"{hint}')
        try:
            if value is not None:
                fields[key] = _READERS[key](value)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return Query(**fields)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{json.dumps(value)} is not text")
    return value


def _patterns(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value])) or ("*",)


def _seconds(value: Any) -> float:
    if isinstance(value, str):
        return parse_instant(value)
    if type(value) not in (int, float) or not abs(value) < LAST_SECOND:
        raise ValueError(f"{json.dumps(value)} is not a time in Unix seconds")
    return float(value)


def _whole(low: int, high: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"{json.dumps(value)} is not a whole number from {low} to {high}")
        return value

    return read


def _target(value: Any) -> Target:
    if _text(value).lower() not in ("element", "central"):
        raise ValueError(f'"{value}" is neither element nor central')
    return Target(value.lower())


_READERS: dict[str, Callable[[Any], Any]] = {
    "level": lambda value: parse_level(str(value)),
    "source": _patterns,
    "text": _text,
    "since": _seconds,
    "until": _seconds,
    "after": _whole(0, 2**53),
    "before": _whole(0, 2**53),
    "limit": _whole(1, MAX_PAGE),
    "target": _target,
}
