"""An attribute's rows over a time, whole or reduced in the database."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from ska_elements.archive.catalogue import Listing
from ska_elements.archive.database import ArchiveError, Database
from ska_elements.archive.encoding import flattened, shaped
from ska_elements.archive.layout import layout_of
from ska_elements.archive.schema import Kind
from ska_elements.archive.times import MICROSECONDS, to_text
from ska_elements.model import Quality
from ska_elements.parsing.times import LATEST, Instant, parse_instant

MOST_POINTS = 10_000
SILENCE = 10 * MICROSECONDS
"""An archiver that has said nothing for this long is not taken to be running."""
UNCONFIRMED = 30 * MICROSECONDS
"""One that keeps up confirms every value sooner than this, even in the largest device."""
_INVALID = Quality.INVALID.value
_INTERVALS_AT_ONCE = 100
_TIMES_AT_ONCE = 500


class Row(NamedTuple):
    """One event. In a reduced history it also has the extremes of the interval that it ends."""

    time: int
    received: int
    value: Any
    set_point: Any
    quality: int
    error: str
    minimum: Any
    maximum: Any


def fetch(
    database: Database,
    listing: Listing,
    since: Instant | None = None,
    until: Instant | None = None,
    points: int | None = None,
    most_rows: int | None = None,
) -> dict[str, Any]:
    """Give a history as JSON's types. It begins with the row that held at `since`."""
    now = time.time()
    start = 0 if since is None else round(parse_instant(since, now) * MICROSECONDS)
    end = round((LATEST if until is None else parse_instant(until, now)) * MICROSECONDS)
    if start > end:
        first, last = to_text(start / MICROSECONDS), to_text(end / MICROSECONDS)
        raise ValueError(f"the start, {first}, is after the end, {last}")
    if start > now * MICROSECONDS + SILENCE:
        first = to_text(start / MICROSECONDS)
        raise ValueError(f"the start, {first}, is in the future; a time without a zone is UTC")
    if points is not None and not 1 <= points <= MOST_POINTS:
        raise ValueError(f"points must be from 1 to {MOST_POINTS}, not {points}")
    tables = [Table(database, kind, listing.id, most_rows) for kind in listing.kinds]
    held = [row for table in tables for row in table.last_until(start)]
    rows, reduced = sorted(held, key=_time)[-1:], False
    for table in tables:
        if points is not None and table.has_more_than(points, start, end):
            rows, reduced = rows + table.reduced(start, end, points), True
        else:
            rows += table.between(start, end)
    rows.sort(key=_time)
    known_until = listing.known_until
    if known_until is not None and any(table.goes_on_after(end) for table in tables):
        known_until = end
    present = round(now * MICROSECONDS)
    is_running = (listing.alive_at or 0) > present - SILENCE
    known_until = _close(rows, known_until, end, present - (UNCONFIRMED if is_running else 0))
    columns: dict[str, Any] = {
        name: [row[index] for row in rows] for index, name in enumerate(Row._fields)
    }
    for name in ("time", "received"):
        columns[name] = [stamp / MICROSECONDS for stamp in columns[name]]
    return {
        "name": listing.name,
        "types": [t.kind.name for t in tables if t.used] or [listing.kinds[0].name],
        "unit": listing.unit,
        "labels": listing.labels,
        "others": listing.others,
        "reduced": reduced,
        "known_until": None if known_until is None else known_until / MICROSECONDS,
        **columns,
    }


def _time(row: Row) -> int:
    return row.time


def _close(rows: list[Row], known_until: int | None, end: int, overdue: int) -> int | None:
    """End the rows with the gap that a killed, hung or lagging archiver has not written."""
    if known_until is None or not rows:
        return min(known_until, end) if known_until else None
    known_until = max(known_until, rows[-1].time + 1)
    if known_until < min(end, overdue) and rows[-1].quality != _INVALID:
        reason = "nothing has come from the archiver since"
        rows.append(Row(known_until, known_until, None, None, _INVALID, reason, None, None))
    return min(known_until, end)


class Table:
    """One attribute's rows in one table. Ranges leave out their start and include their end."""

    def __init__(self, database: Database, kind: Kind, number: int, most_rows: int | None) -> None:
        self.kind, self.used = kind, False
        self._db, self._room = database, most_rows
        self._layout = layout_of(database)
        self._table = self._layout.table(kind)
        self._by_element = kind.array and self._layout.has_element_rows
        self._own = f"WHERE att_conf_id = {number:d}"
        self._in_range = f"FROM {self._table} {self._own} AND data_time > ? AND data_time <= ?"
        self._time = database.microseconds("data_time")

    def last_until(self, moment: int) -> list[Row]:
        return self._at(self._edge(-1, moment, "DESC"))

    def held_and_between(self, start: int, end: int) -> list[Row]:
        """Give the last row up to a start too."""
        held = self._edge(-1, start, "DESC")
        return self.between(held[0] - 1 if held else start, max(start, end))

    def first_time(self) -> int | None:
        return next(iter(self._edge(-1, LATEST * MICROSECONDS, "ASC")), None)

    def goes_on_after(self, moment: int) -> bool:
        return bool(self._edge(moment, LATEST * MICROSECONDS, "ASC"))

    def between(self, start: int, end: int) -> list[Row]:
        return self._rows("data_time > ? AND data_time <= ?", self._db.times([start, end]))

    def page_end(self, start: int, end: int, size: int) -> int:
        """Give the time at which some number of values, or of arrays' elements, is reached."""
        if self.kind.array and not self._by_element:
            count = "GREATEST(cardinality(value_r), cardinality(value_w), 1)"
            query = f"SELECT {self._time}, {count} {self._in_range} ORDER BY data_time LIMIT ?"
            for stamp, elements in self._db.run(query, *self._db.times([start, end]), size):
                if (size := size - elements) <= 0:
                    return int(stamp)
            return end
        query = f"SELECT {self._time} {self._in_range} ORDER BY data_time LIMIT 1 OFFSET ?"
        row = self._db.one(query, *self._db.times([start, end]), size - 1)
        return int(row[0]) if row else end

    def has_more_than(self, count: int, start: int, end: int) -> bool:
        events = f"SELECT 1 {self._in_range} {'AND idx = 0' * self._by_element}"
        query = f"{events} LIMIT 1 OFFSET {count:d}"
        return bool(self._db.run(query, *self._db.times([start, end])))

    def reduced(self, start: int, end: int, points: int) -> list[Row]:
        """Give each interval's last row with its extremes, and the row of its first gap."""
        (first,), (last,) = self._edge(start, end, "ASC"), self._edge(start, end, "DESC")
        span = last - first + 1
        edges = self._db.times([first - 1 + span * n // points for n in range(points + 1)])
        # A query for each interval walks the key once. GROUP BY would sort, at thrice the cost.
        kind, layout = self.kind, self._layout
        is_gap = f"quality = {_INVALID}" if kind.array else layout.lacks_number(kind)
        times = "MAX(data_time)", f"MIN(CASE WHEN {is_gap} THEN data_time END)"
        extremes = layout.extreme(kind, "MIN"), layout.extreme(kind, "MAX")
        columns = [*map(self._db.microseconds, times), *(extremes * self.kind.numeric)]
        query = f"SELECT {', '.join(columns)} {self._in_range}"
        found: list[Any] = []
        for index in range(0, points, _INTERVALS_AT_ONCE):
            part = list(itertools.pairwise(edges[index : index + _INTERVALS_AT_ONCE + 1]))
            found += self._db.run(" UNION ALL ".join([query] * len(part)), *itertools.chain(*part))
        rows = {r.time: r for r in self._at(sorted({t for row in found for t in row[:2] if t}))}
        for stamp, _, *range_ in found:
            if range_ and stamp in rows:
                low, high = map(self._plain, range_)
                rows[stamp] = rows[stamp]._replace(minimum=low, maximum=high)
        return list(rows.values())

    def _edge(self, start: int, end: int, order: str) -> list[int]:
        query = f"SELECT {self._time} {self._in_range} ORDER BY data_time {order} LIMIT 1"
        return [stamp for (stamp,) in self._db.run(query, *self._db.times([start, end]))]

    def _at(self, stamps: list[int]) -> list[Row]:
        rows = []
        for index in range(0, len(stamps), _TIMES_AT_ONCE):
            part = self._db.times(stamps[index : index + _TIMES_AT_ONCE])
            rows += self._rows(f"data_time IN ({','.join('?' * len(part))})", part)
        return rows

    def _rows(self, condition: str, parameters: Sequence[Any]) -> list[Row]:
        kind, received = self.kind, self._db.microseconds(self._layout.recv_time)
        columns = [self._time, received, "quality", "error_desc", *self._layout.values(kind)]
        if self._room is not None and kind.array and not self._by_element:
            # Counted first, since a few rows can hold more than there is memory for.
            size = "SUM(GREATEST(cardinality(value_r), cardinality(value_w), 1) - 1)"
            query = f"SELECT {size} FROM {self._table} {self._own} AND {condition}"
            self._spend(self._db.one(query, *parameters)[0] or 0)
        found = self._db.run(
            f"SELECT {', '.join(columns)} FROM {self._table} "
            f"LEFT JOIN att_error_desc USING (att_error_desc_id) {self._own} AND {condition} "
            f"ORDER BY data_time{', idx' * self._by_element} "
            + ("" if self._room is None else f"LIMIT {self._room + 1}"),
            *parameters,
        )
        self._spend(len(found))
        if self._by_element:
            events = itertools.groupby(found, lambda element: element[0])
            rows = [self._array(list(elements)) for _, elements in events]
        else:
            rows = list(map(self._whole_array if kind.array else self._scalar, found))
        self.used = self.used or any(row.quality != _INVALID for row in rows)
        return rows

    def _spend(self, rows: int) -> None:
        if self._room is not None:
            self._room -= rows
            if self._room < 0:
                advice = "ask for a shorter time or fewer points, or read the database itself"
                raise ArchiveError(f"there are too many rows for one answer; {advice}")

    def _scalar(self, found: Sequence[Any]) -> Row:
        stamp, received, quality, error, value, set_point = found
        if isinstance(value, float) and not math.isfinite(value):
            error = str(value)
        value, set_point = self._plain(value), self._plain(set_point)
        extreme = value if self.kind.numeric else None
        quality = _INVALID if quality is None else quality
        return Row(stamp, received, value, set_point, quality, error or "", extreme, extreme)

    def _array(self, elements: list[Any]) -> Row:
        stamp, received, quality, error, _, _, x, y, set_x, set_y = elements[0]
        if quality in (None, _INVALID):
            return Row(stamp, received, None, None, _INVALID, error or "", None, None)
        read, written = ([self._plain(element[side]) for element in elements] for side in (4, 5))
        numbers = [item for item in read[: x * (y or 1)] if item is not None and self.kind.numeric]
        set_point = shaped(written, set_x, set_y) if self.kind.writable else None
        extremes = min(numbers, default=None), max(numbers, default=None)
        return Row(stamp, received, shaped(read, x, y), set_point, quality, error or "", *extremes)

    def _whole_array(self, found: Sequence[Any]) -> Row:
        stamp, received, quality, error, value, set_point = found
        if quality in (None, _INVALID):
            return Row(stamp, received, None, None, _INVALID, error or "", None, None)
        value, set_point = self._plain(value or []), self._plain(set_point)
        items = flattened(value)[2] if self.kind.numeric else []
        numbers = [item for item in items if item is not None]
        extremes = min(numbers, default=None), max(numbers, default=None)
        return Row(stamp, received, value, set_point, quality, error or "", *extremes)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        if isinstance(value, list):
            return list(map(self._plain, value))
        if isinstance(value, bytes):
            return value.hex()
        return int(value) if value is not None and self.kind.dtype == "uint64" else value
