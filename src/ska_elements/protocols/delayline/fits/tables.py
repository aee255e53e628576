"""Lays status and telemetry out as DL_STATUS and DL_TELEMETRY tables."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.fits.cards import Card, fit, metadata_cards, timestamp
from ska_elements.protocols.delayline.fits.records import ACK_COLUMNS, STATUS, TELEMETRY
from ska_elements.protocols.delayline.messages import Ack, Chunk, Layout, Status, Unit
from ska_elements.protocols.delayline.parsing import MAX_NAME

NULL = -(2**31)
MAX_ITEMS = 990
"""FITS allows 999 columns."""

_LETTERS = {"int16": "I", "int32": "J", "int64": "K", "float32": "E", "float64": "D"}


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    form: str
    unit: str = ""
    extra: tuple[Card, ...] = ()
    """Further keywords, each without the column's number."""


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    name: str
    columns: Sequence[Column]
    keywords: Sequence[Card]
    rows: NDArray[Any]
    """As they are on disk."""

    def cards(self, version: int, spare: int = 0) -> Iterator[Card]:
        yield from (("XTENSION", "BINTABLE"), ("BITPIX", 8), ("NAXIS", 2))
        yield from (("NAXIS1", self.rows.itemsize), ("NAXIS2", len(self.rows)))
        yield from (("PCOUNT", spare), ("GCOUNT", 1), ("TFIELDS", len(self.columns)))
        yield from (("EXTNAME", self.name), ("EXTVER", version), ("TBL_VER", "1"))
        yield from (("DATE", timestamp(time.time())[:19]), ("TEXTENC", "percent"))
        yield from self.keywords
        for number, column in enumerate(self.columns, 1):
            yield f"TTYPE{number}", column.name
            yield f"TFORM{number}", column.form
            if column.unit:
                yield f"TUNIT{number}", column.unit
            for keyword, value in column.extra:
                yield f"{keyword}{number}", value


UTC_COLUMN = Column("UTC", "D", "s")


def logicals(values: Any) -> NDArray[np.uint8]:
    return np.where(values, np.uint8(ord("T")), np.uint8(ord("F")))


def signed(value: int) -> int:
    """Give the same 32 bits as a signed integer."""
    return (value + 2**31) % 2**32 - 2**31


def _column_name(label: str) -> str:
    name = fit(label, MAX_NAME)  # fitsverify 4.20 loops for ever on a warning about a longer one
    return f"%{ord(name[0]):02X}{name[1:]}" if name.upper() in ("UTC", *ACK_COLUMNS) else name


def _keywords(client: str, start: float, nominal: float) -> list[Card]:
    return [
        ("CLID", fit(client)),
        ("DATE-OBS", timestamp(start)),
        ("DATE-NOM", timestamp(nominal)),
        ("UTC-NOM", nominal),
    ]


_StatusRow = tuple[Unit, int, Ack | None]
_Units = dict[str, str | None]
"""Each label's unit, or None for a Boolean."""


def status_tables(messages: Iterable[Status], nominal: float) -> Iterator[Table]:
    """Make a table for each client, and another wherever its set of items changes."""
    by_client: dict[str, list[_StatusRow]] = defaultdict(list)
    for message in messages:
        units, acks = message.units, message.acks
        for n in range(max(len(units), len(acks))):
            unit = units[min(n, len(units) - 1)]
            by_client[unit.client].append((unit, n + 1, acks[n] if n < len(acks) else None))
    for rows in by_client.values():
        for run, items in _runs(rows):
            labels = list(items)
            for start in range(0, len(labels) or 1, MAX_ITEMS):
                share = {label: items[label] for label in labels[start : start + MAX_ITEMS]}
                yield _status_table(run, share, nominal, with_acks=start == 0)


def _runs(rows: list[_StatusRow]) -> Iterator[tuple[list[_StatusRow], _Units]]:
    start = 0
    items: _Units = {}
    seen: set[Layout] = set()
    for n, (unit, _, _) in enumerate(rows):
        reconfigured = unit.config != rows[start][0].config
        if unit.layout in seen and not reconfigured:
            continue
        own: _Units = dict.fromkeys(unit.layout.flags)
        own.update(zip(unit.layout.numbers, unit.layout.units, strict=True))
        if reconfigured or any(items.get(label, kind) != kind for label, kind in own.items()):
            yield rows[start:n], items
            start, items, seen = n, {}, set()
        items.update(own)
        seen.add(unit.layout)
    yield rows[start:], items


def _status_table(run: list[_StatusRow], items: _Units, nominal: float, with_acks: bool) -> Table:
    flags = [label for label, unit in items.items() if unit is None]
    numbers = [label for label, unit in items.items() if unit is not None]
    acks = [(n, index, ack) for n, (_, index, ack) in enumerate(run) if ack and with_acks]
    width = max([8, *(len(fit(ack.source)) for _, _, ack in acks)])
    rows = np.zeros(
        len(run),
        [
            ("UTC", ">f8"),
            ("flags", "u1", (len(flags),)),
            ("numbers", ">f8", (len(numbers),)),
            *(("ICMD", ">i4"), ("CMDSRC", f"S{width}"), ("CMDTAG", ">i4"), ("PFLAGS", "u1", (3,))),
        ],
    )
    rows["UTC"] = [unit.utc for unit, _, _ in run]
    rows["numbers"] = np.nan
    rows["ICMD"] = rows["CMDTAG"] = NULL
    by_layout: dict[Layout, list[int]] = defaultdict(list)
    for n, (unit, _, _) in enumerate(run):
        by_layout[unit.layout].append(n)
    for field, labels in (("flags", flags), ("numbers", numbers)):
        places = {label: place for place, label in enumerate(labels)}
        for layout, where in by_layout.items():
            own = getattr(layout, field)
            if kept := [n for n, label in enumerate(own) if label in places]:
                values = np.array([getattr(run[n][0], field) for n in where])[:, kept]
                cells = np.ix_(where, [places[own[n]] for n in kept])
                rows[field][cells] = logicals(values) if field == "flags" else values
    for n, index, ack in acks:
        row = rows[n]
        row["ICMD"], row["CMDSRC"], row["CMDTAG"] = index, fit(ack.source), signed(ack.tag)
        row["PFLAGS"] = logicals([ack.understood, ack.in_range, ack.obeyed])
    columns = [
        UTC_COLUMN,
        *(Column(_column_name(label), "L") for label in flags),
        *(Column(_column_name(label), "D", fit(items[label] or "")) for label in numbers),
        Column("ICMD", "J", extra=(("TNULL", NULL),)),
        Column("CMDSRC", f"{width}A"),
        Column("CMDTAG", "J", extra=(("TNULL", NULL),)),
        Column("PFLAGS", "3L"),
    ]
    return Table(
        STATUS, columns, _keywords(run[0][0].client, float(rows["UTC"].min()), nominal), rows
    )


def interval(chunk: Chunk) -> tuple[Any, ...]:
    """Give a key that chunks share if they may share a row: same group, start and duration."""
    # Metadata go in the header, where they must be clear about the column they describe.
    alone = chunk.stream if chunk.metadata or not chunk.rate else ""
    duration = Fraction(len(chunk.samples), chunk.rate or 1)
    start = round(chunk.utc * 1e6) - chunk.offset
    return (chunk.client, chunk.group, chunk.config, alone, duration, start)


def telemetry_tables(rows: Iterable[Sequence[Chunk]], nominal: float) -> Iterator[Table]:
    """Make a table of each run of rows with the same columns, keeping every stream in order."""
    runs: list[list[list[Chunk]]] = []
    latest: dict[tuple[str, str], int] = {}
    forms: list[Any] = []
    for row in rows:
        # The first column is the reference, so the fastest stream goes there.
        ordered = sorted(row, key=lambda chunk: (-chunk.rate, chunk.stream))
        for start in range(0, len(ordered), MAX_ITEMS):
            share = ordered[start : start + MAX_ITEMS]
            columns = tuple(
                (c.stream, c.rate, c.offset, c.unit, c.samples.dtype, c.samples.shape, c.metadata)
                for c in share
            )
            form = (share[0].group, share[0].config, columns)
            streams = [(chunk.client, chunk.stream) for chunk in share]
            number = max(latest.get(stream, -1) for stream in streams)
            if number < 0 or forms[number] != form:
                number = len(runs)
                runs.append([])
                forms.append(form)
            runs[number].append(share)
            latest.update(dict.fromkeys(streams, number))
    for run in runs:
        yield _telemetry_table(run, nominal)


def _telemetry_table(run: list[list[Chunk]], nominal: float) -> Table:
    first = run[0]
    reference = first[0]
    fields = [
        (str(n), chunk.samples.dtype.newbyteorder(">"), chunk.samples.shape)
        for n, chunk in enumerate(first)
    ]
    rows = np.empty(len(run), [("UTC", ">f8", ()), *fields])
    rows["UTC"] = [row[0].utc for row in run]
    columns = [UTC_COLUMN]
    for n, chunk in enumerate(first):
        cells, samples = rows[str(n)], chunk.samples
        for place, row in enumerate(run):
            cells[place] = row[n].samples
        extra: list[Card] = [("SMPRATE", chunk.rate), ("TIMOFF", chunk.offset - reference.offset)]
        if samples.ndim > 1:
            extra.append(("TDIM", f"({','.join(map(str, samples.shape[::-1]))})"))
        form = f"{samples.size}{_LETTERS[samples.dtype.name]}"
        columns.append(Column(_column_name(chunk.stream), form, fit(chunk.unit), tuple(extra)))
    keywords = [
        *_keywords(reference.client, float(rows["UTC"].min()), nominal),
        *(("SEC_CLID", reference.group), ("REFSTRM", 2)),
        *metadata_cards(reference.metadata),
    ]
    return Table(TELEMETRY, columns, keywords, rows)
