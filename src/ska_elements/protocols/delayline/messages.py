"""The four messages, and the typed tuples of the specification's tables 3, 6, 7 and 8."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.codec import TYPE_CODES

IDENTIFIER = "MRO_DL"
WORKSTATION = "WKSTN"


class LogType(enum.IntEnum):
    """Table 9."""

    VERBOSE = 1
    DEBUG = 2
    CONFIG = 3
    INFO = 4
    FAULT = 5
    SEVERE_FAULT = 6


@dataclass(frozen=True, slots=True)
class Log:
    type: LogType
    mask: int
    text: str


@dataclass(frozen=True, slots=True)
class Ack:
    source: str
    tag: int
    understood: bool = True
    in_range: bool = True
    obeyed: bool = True


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """The labels of a status unit. They recur, so layouts are shared and hashed by identity."""

    flags: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Unit:
    """Status items with one timestamp."""

    client: str
    config: int
    utc: float
    layout: Layout
    flags: NDArray[Any]
    numbers: NDArray[Any]
    logs: tuple[Log, ...] = ()


@dataclass(frozen=True, slots=True)
class Status:
    units: tuple[Unit, ...]
    acks: tuple[Ack, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Chunk:
    """Consecutive samples of one stream."""

    client: str
    config: int
    group: int
    """The secondary client identifier, which synchronous streams share."""
    offset: int
    """Microseconds from the rest of the group. `utc` includes it."""
    stream: str
    rate: int
    unit: str
    index: int
    utc: float
    samples: NDArray[Any]
    """In C order with time first, so the dimensions (X, Y, TIME) are the shape (TIME, Y, X)."""
    metadata: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, slots=True)
class Telemetry:
    chunks: tuple[Chunk, ...]
    remarks: tuple[str, ...] = ()
    """Where a header disagreed with its array."""


@dataclass(frozen=True, slots=True, eq=False)
class Command:
    """A CMD message, or a DATA message, which has the same form."""

    source: str
    tag: int
    label: str
    values: NDArray[Any] | None = None
    is_data: bool = False


Message = Status | Telemetry | Command


def to_tuple(message: Message) -> tuple[Any, ...]:
    """Lay a message out for a codec."""
    if isinstance(message, Status):
        acks = [
            (ack.source, ack.tag, np.array([ack.understood, ack.in_range, ack.obeyed], np.int8))
            for ack in message.acks
        ]
        units = [part for unit in message.units for part in _unit_parts(unit)]
        return (IDENTIFIER, "STAT", 2, len(acks), *acks, *units)
    if isinstance(message, Telemetry):
        extended = any(chunk.samples.ndim > 1 or chunk.metadata for chunk in message.chunks)
        chunks = [part for chunk in message.chunks for part in _chunk_parts(chunk, extended)]
        return (IDENTIFIER, "TELE", 2 if extended else 1, *chunks)
    values = () if message.values is None else (message.values,)
    kind = "DATA" if message.is_data else "CMD"
    return (IDENTIFIER, kind, 1, message.source, message.tag, message.label, *values)


def _unit_parts(unit: Unit) -> list[Any]:
    logs = [(int(log.type), log.mask, log.text) for log in unit.logs]
    labels = (unit.layout.flags, unit.layout.numbers, unit.layout.units)
    header = (unit.client, unit.config, len(logs), *logs, *labels, float(unit.utc))
    return [header, *(array for array in (unit.flags, unit.numbers) if array.size)]


def _chunk_parts(chunk: Chunk, extended: bool) -> list[Any]:
    samples = chunk.samples
    size = np.array(samples.shape[::-1], np.int32) if extended else len(samples)
    header = (
        *(chunk.client, chunk.config, chunk.group, chunk.offset, chunk.stream, chunk.rate),
        *(size, TYPE_CODES[samples.dtype], chunk.unit, chunk.index, float(chunk.utc)),
    )
    metadata = tuple(text for pair in chunk.metadata for text in pair)
    return [header, metadata, samples.ravel()] if metadata else [header, samples.ravel()]
