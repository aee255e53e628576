"""Turns the rows of the four tables back into records, allowing for other writers' habits."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.fits.hdus import Field, Hdu
from ska_elements.protocols.delayline.fits.records import (
    ACK_COLUMNS,
    COMMANDS,
    CONTINUED,
    LOGS,
    STATUS,
    TELEMETRY,
    CommandRecord,
    LogRecord,
)
from ska_elements.protocols.delayline.messages import Ack, Chunk, Layout, LogType, Status, Unit

Record = Status | Chunk | CommandRecord | LogRecord
_Block = NDArray[np.uint8]

_NUMERIC = "BIJKED"
_TRUE = ord("T")


def time_of(record: Record) -> float:
    return record.units[0].utc if isinstance(record, Status) else record.utc


def _find(fields: list[Field], name: str) -> Field | None:
    return next((field for field in fields if field.name.upper() == name), None)


def _need(fields: list[Field], name: str, letters: str = _NUMERIC + "AL") -> Field:
    field = _find(fields, name)
    if field is None or not field.count or field.letter not in letters:
        raise ValueError(f"it has no usable {name} column")
    return field


def _firsts(hdu: Hdu, block: _Block, field: Field) -> NDArray[Any]:
    cells = hdu.cells(block, field)
    if isinstance(cells, list):
        return np.array([cell[0] if len(cell) else np.nan for cell in cells])
    return np.asarray(cells[:, 0])


def _client(hdu: Hdu) -> str:
    return hdu.text(hdu.header.get("CLID", "")).strip() or "UNKNOWN"


def _unit(hdu: Hdu, field: Field) -> str:
    return hdu.text(hdu.header.get(f"TUNIT{field.number}", ""))


def _null(hdu: Hdu, field: Field) -> Any:
    return hdu.header.get(f"TNULL{field.number}", hdu.header.get("BLANK"))


def _truths(field: Field, cells: Any) -> NDArray[np.bool_]:
    if field.letter == "X":
        return np.unpackbits(cells)[: field.count].astype(bool)
    return np.asarray(cells == _TRUE if field.letter in "LA" else cells != 0)


def first_time(hdu: Hdu) -> float:
    """Give the first usable timestamp of a table."""
    utc = _need(hdu.fields(), "UTC", _NUMERIC)
    times = (float(time) for block in hdu.blocks() for time in _firsts(hdu, block, utc))
    return next((time for time in times if 0 <= time < 2**32), 0.0)


def _status(hdu: Hdu, fields: list[Field]) -> Iterator[Record]:
    utc = _need(fields, "UTC", _NUMERIC)
    items = [f for f in fields if f.count and f.name.upper() not in ("UTC", *ACK_COLUMNS)]
    flags = [field for field in items if field.letter == "L"]
    numbers = [field for field in items if field.letter in _NUMERIC]
    labels = [[hdu.text(field.name) for field in kind] for kind in (flags, numbers)]
    units = [_unit(hdu, field) for field in numbers]
    client = _client(hdu)
    layouts: dict[bytes, Layout] = {}
    held: Status | None = None
    previous = None
    for block in hdu.blocks():
        truths = np.zeros((len(block), len(flags)), np.uint8)
        values = np.zeros((len(block), len(numbers)))
        for n, field in enumerate(flags):
            truths[:, n] = _firsts(hdu, block, field)
        for n, field in enumerate(numbers):
            values[:, n] = _firsts(hdu, block, field)
            if field.letter not in "ED":
                values[values[:, n] == _null(hdu, field), n] = np.nan
        rows = zip(_firsts(hdu, block, utc).tolist(), truths, values, strict=True)
        for (time, truth, value), acks in zip(rows, _acks(hdu, block, fields), strict=True):
            row = (time, truth.tobytes(), value.tobytes())
            if held and acks and row == previous:
                held = Status(held.units, held.acks + acks)
                continue
            if held:
                yield held
            has_truth, has_value = truth != 0, ~np.isnan(value)
            if (key := has_truth.tobytes() + has_value.tobytes()) not in layouts:
                layouts = layouts if len(layouts) < 256 else {}
                layouts[key] = Layout(
                    tuple(labels[0][n] for n in np.flatnonzero(has_truth)),
                    tuple(labels[1][n] for n in np.flatnonzero(has_value)),
                    tuple(units[n] for n in np.flatnonzero(has_value)),
                )
            present = (truth[has_truth] == _TRUE).view(np.int8), value[has_value]
            held, previous = Status((Unit(client, 0, time, layouts[key], *present),), acks), row
    if held:
        yield held


def _acks(hdu: Hdu, block: _Block, fields: list[Field]) -> Iterator[tuple[Ack, ...]]:
    source, tag, flags = (_find(fields, name) for name in ACK_COLUMNS[1:])
    if not (source and tag and flags and tag.count):
        yield from [()] * len(block)
        return
    columns = (hdu.strings(block, source), _firsts(hdu, block, tag), hdu.cells(block, flags))
    # Writers differ in the ICMD and CMDTAG of a row without one, but all leave its source empty.
    for text, number, cell in zip(*columns, strict=True):
        if text and number != _null(hdu, tag):
            yield (Ack(hdu.text(text), int(number), *_truths(flags, cell)[:3].tolist()),)
        else:
            yield ()


def _telemetry(hdu: Hdu, fields: list[Field]) -> Iterator[Record]:
    utc = _need(fields, "UTC", _NUMERIC)
    streams = [f for f in fields if f is not utc and f.count and f.letter in _NUMERIC]
    client, group = _client(hdu), int(hdu.keyword("SEC_CLID", 0))
    rates = _rates(hdu, streams, utc)
    offsets = [int(hdu.keyword(f"TIMOFF{field.number}", 0)) for field in streams]
    names = [(hdu.text(field.name), _unit(hdu, field), _frame(hdu, field)) for field in streams]
    for block in hdu.blocks():
        columns = [hdu.cells(block, field) for field in streams]
        for row, stamps in enumerate(hdu.cells(block, utc)):
            chunks = []
            for cells, rate, offset, (name, unit, frame) in zip(
                columns, rates, offsets, names, strict=True
            ):
                samples = cells[row].reshape(-1, *frame)
                # A cell with several timestamps holds as many messages, if it divides evenly.
                parts = len(stamps) if len(stamps) and len(samples) % len(stamps) == 0 else 1
                size = len(samples) // parts
                for n, stamp in enumerate(stamps[:parts].tolist() if size else ()):
                    part, time = samples[n * size : (n + 1) * size], stamp + offset / 1e6
                    chunks.append(Chunk(client, 0, group, offset, name, rate, unit, 0, time, part))
            yield from sorted(chunks, key=time_of)


def _frame(hdu: Hdu, field: Field) -> tuple[int, ...]:
    """Give the shape of one sample. The last of the dimensions is time."""
    dimensions = re.findall(r"[0-9]{1,9}", str(hdu.header.get(f"TDIM{field.number}", "")))
    return tuple(map(int, reversed(dimensions[:-1])))


def _rates(hdu: Hdu, streams: list[Field], utc: Field) -> list[int]:
    """Read SMPRATEn. Where it is missing, use the rule that a row's cells span the same time."""
    rates = [max(round(hdu.keyword(f"SMPRATE{field.number}", 0)), 0) for field in streams]
    missing = [f"SMPRATE{field.number}" not in hdu.header for field in streams]
    if not any(missing) or not hdu.rows:
        return rates
    block = next(hdu.blocks())
    lengths = [len(hdu.cells(block[:1], f)[0].reshape(-1, *_frame(hdu, f))) for f in streams]
    spans = [length / rate for length, rate in zip(lengths, rates, strict=True) if rate]
    if not spans:
        steps = np.diff(_firsts(hdu, block, utc))
        spans = [float(np.median(steps[steps > 0]))] if (steps > 0).any() else [0.0]
    return [
        round(length / spans[0]) if unknown and spans[0] else rate
        for length, rate, unknown in zip(lengths, rates, missing, strict=True)
    ]


def _commands(hdu: Hdu, fields: list[Field]) -> Iterator[Record]:
    utc, tag = _need(fields, "UTC", _NUMERIC), _need(fields, "CMDTAG", _NUMERIC)
    destination, label = _need(fields, "DEST"), _need(fields, "CMD")
    integers, reals = _find(fields, "IPAR"), _find(fields, "FPAR")
    null = _null(hdu, integers) if integers else None
    for block in hdu.blocks():
        nothing = np.empty((len(block), 0))
        for time, where, number, name, whole, real in zip(
            _firsts(hdu, block, utc).tolist(),
            hdu.strings(block, destination),
            _firsts(hdu, block, tag).tolist(),
            hdu.strings(block, label),
            hdu.cells(block, integers) if integers else nothing,
            hdu.cells(block, reals) if reals else nothing,
            strict=True,
        ):
            parameters = tuple(whole[whole != null].tolist()), tuple(real[real == real].tolist())
            yield CommandRecord(time, hdu.text(where), int(number), hdu.text(name), *parameters)


def _log_type(text: str) -> LogType:
    name = re.sub(r"[ _-]+", "_", text.strip().upper()).removeprefix("DL_LOG_")
    for kind in LogType:
        if name in (kind.name, str(kind.value)):
            return kind
    return LogType.SEVERE_FAULT if "SEVERE" in name else LogType.INFO


def _logs(hdu: Hdu, fields: list[Field]) -> Iterator[Record]:
    utc, mask = _need(fields, "UTC", _NUMERIC), _find(fields, "TRLYMASK")
    texts = [_need(fields, name) for name in ("CLID", "TYPE", "MESSAGE")]
    held: LogRecord | None = None
    for block in hdu.blocks():
        for time, cell, client, kind, text in zip(
            _firsts(hdu, block, utc).tolist(),
            hdu.cells(block, mask) if mask else [()] * len(block),
            *(hdu.strings(block, field) for field in texts),
            strict=True,
        ):
            if held and held.utc == time and text.startswith(CONTINUED):
                held = replace(held, text=held.text + text.removeprefix(CONTINUED))
                continue
            if held:
                yield replace(held, text=hdu.text(held.text))
            if mask and mask.count == 1 and mask.letter in "IJK":
                lines = int(cell[0])
            else:
                lines = sum(1 << int(n) for n in np.flatnonzero(_truths(mask, cell))) if mask else 0
            held = LogRecord(time, hdu.text(client), _log_type(kind), lines, text)
    if held:
        yield replace(held, text=hdu.text(held.text))


DECODERS: dict[str, Callable[[Hdu, list[Field]], Iterator[Record]]] = {
    STATUS: _status,
    TELEMETRY: _telemetry,
    COMMANDS: _commands,
    LOGS: _logs,
}
