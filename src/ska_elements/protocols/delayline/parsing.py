"""Checks a decoded tuple against the specification, whichever codec made it."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.codec import TYPE_CODES, FramingError
from ska_elements.protocols.delayline.messages import (
    IDENTIFIER,
    Ack,
    Chunk,
    Command,
    Layout,
    Log,
    LogType,
    Message,
    Status,
    Telemetry,
    Unit,
)

MAX_DEPTH = 8
MAX_NAME = 64
MAX_LABELS = 2048
MAX_LOG_TEXT = 4096
MAX_METADATA = 128
MAX_UTC = 2.0**32

_NOTHING: dict[str, NDArray[Any]] = {"B": np.empty(0, np.int8), "D": np.empty(0, np.float64)}


class MalformedError(ValueError):
    """A whole message that breaks the specification. The next one may be sound."""


class _Fields:
    """A cursor over one tuple."""

    __slots__ = ("_at", "_items", "_what")

    def __init__(self, items: tuple[Any, ...], what: str) -> None:
        self._items, self._what, self._at = items, what, 0

    @property
    def more(self) -> bool:
        return self._at < len(self._items)

    def next_is(self, kind: type) -> bool:
        return self.more and isinstance(self._items[self._at], kind)

    def take(self, kind: Any, what: str) -> Any:
        if not self.more:
            raise MalformedError(f"{self._what} ends before {what}")
        item = self._items[self._at]
        if not isinstance(item, kind):
            raise MalformedError(f"{self._what} has {type(item).__name__} in place of {what}")
        self._at += 1
        return item

    def end(self) -> None:
        if self.more:
            raise MalformedError(f"{self._what} has {len(self._items) - self._at} extra items")

    def group(self, what: str) -> "_Fields":
        return _Fields(self.take(tuple, what), what)

    def name(self, what: str) -> str:
        return _name(self.take(str, what), what)

    def integer(self, what: str, low: int = -(2**31)) -> int:
        value: int = self.take(int, what)
        # Signedness is not specified, so a codec may give either reading of the 32 bits.
        if not low <= value < 2**32:
            raise MalformedError(f"{what} is {value}, which is out of range")
        return int(value)

    def utc(self) -> float:
        value = self.take((float, int), "the UTC")
        if not 0 <= value < MAX_UTC:
            raise MalformedError(f"{self._what} has the UTC {value}, which is no Unix time")
        return float(value)

    def array(self, codes: str, what: str) -> NDArray[Any]:
        array: NDArray[Any] = self.take(np.ndarray, what)
        if not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="))
        if array.ndim != 1 or TYPE_CODES.get(array.dtype, "?") not in codes:
            raise MalformedError(f"{what} is an array of {array.dtype}, not of {'/'.join(codes)}")
        return array


def parse(items: tuple[Any, ...]) -> Message:
    """Read a message. Raise MalformedError, or FramingError if it is too deeply nested."""
    try:
        fields = _Fields(items, "a message")
        if (identifier := fields.take(str, "the identifier")) != IDENTIFIER:
            raise MalformedError(f"a message has the identifier {identifier!r:.40}")
        kind = fields.take(str, "the message type")
        fields.integer("the message version")
        if kind == "STAT":
            return _status(fields)
        if kind == "TELE":
            return _telemetry(fields)
        if kind in ("CMD", "DATA"):
            return _command(fields, is_data=kind == "DATA")
        raise MalformedError(f"a message has the unknown type {kind!r:.40}")
    except MalformedError:
        # A sound message has three levels, so only the others need measuring.
        level = [items]
        for _ in range(MAX_DEPTH):
            level = [item for group in level for item in group if isinstance(item, tuple)]
        if level:
            raise FramingError(f"a message is too deeply nested: over {MAX_DEPTH} levels") from None
        raise


def _name(text: str, what: str) -> str:
    if not text.strip() or len(text) > MAX_NAME or not text.isprintable():
        raise MalformedError(f"{what} {text!r:.80} is not 1 to {MAX_NAME} printable characters")
    return text


def _texts(fields: _Fields, what: str, limit: int) -> tuple[str, ...]:
    texts: tuple[str, ...] = fields.take(tuple, what)
    if len(texts) > limit or not set(map(type, texts)) <= {str}:
        raise MalformedError(f"{what} is not a tuple of at most {limit} strings")
    return texts


def _status(fields: _Fields) -> Status:
    acks = []
    for _ in range(fields.integer("the number of acknowledgements", 0)):
        ack = fields.group("an acknowledgement")
        source, tag = ack.name("the command's source"), ack.integer("the command's tag")
        if len(flags := ack.array("B", "the parse flags")) != 3:
            raise MalformedError(f"an acknowledgement has {len(flags)} parse flags, not 3")
        ack.end()
        acks.append(Ack(source, tag, *map(bool, flags)))
    units = []
    while fields.more:
        units.append(_unit(fields))
    return Status(tuple(units), tuple(acks))


def _unit(fields: _Fields) -> Unit:
    header = fields.group("a status header")
    client, config = header.name("the client identifier"), header.integer("ConfigId")
    logs = tuple(_log(header.group("a log")) for _ in range(header.integer("the log count", 0)))
    layout = _layout(
        _texts(header, "BoolLabel", MAX_LABELS),
        _texts(header, "NumLabel", MAX_LABELS),
        _texts(header, "NumUnits", MAX_LABELS),
    )
    utc = header.utc()
    header.end()
    arrays = dict(_NOTHING)
    # An array with no values may be omitted or empty, so each is known by its type.
    while fields.next_is(np.ndarray):
        array = fields.array("BD", f"status data of {client}")
        code = TYPE_CODES[array.dtype]
        if arrays[code].size:
            raise MalformedError(f"a status unit of {client} has two arrays of {code}")
        arrays[code] = array
    for code, labels in (("B", layout.flags), ("D", layout.numbers)):
        if len(arrays[code]) != len(labels):
            raise MalformedError(
                f"{client} sent {len(arrays[code])} values of type {code} for {len(labels)} labels"
            )
    return Unit(client, config, utc, layout, arrays["B"], arrays["D"], logs)


@functools.lru_cache(maxsize=512)
def _layout(flags: tuple[str, ...], numbers: tuple[str, ...], units: tuple[str, ...]) -> Layout:
    if len(units) != len(numbers):
        raise MalformedError(f"a status header has {len(units)} units for {len(numbers)} numbers")
    seen = set()
    for label in flags + numbers:
        if _name(label, "the label") in seen:
            raise MalformedError(f"a status header has the label {label!r} twice")
        seen.add(label)
    return Layout(flags, numbers, tuple(unit[:MAX_NAME] for unit in units))


def _log(fields: _Fields) -> Log:
    code, mask = fields.integer("the log type"), fields.integer("the trolley mask")
    text = fields.take(str, "the log's text")
    fields.end()
    if len(text) > MAX_LOG_TEXT:
        text = f"{text[:MAX_LOG_TEXT]} [{len(text) - MAX_LOG_TEXT} more characters]"
    try:
        return Log(LogType(code), mask, text)
    except ValueError:
        # It may be grave, and the items and acknowledgements beside it are still good.
        return Log(LogType.FAULT, mask, f"UnknownLogType: type {code}: {text}")


def _telemetry(fields: _Fields) -> Telemetry:
    chunks: list[Chunk] = []
    remarks: list[str] = []
    while fields.more:
        chunks.append(_chunk(fields, remarks))
    return Telemetry(tuple(chunks), tuple(remarks))


def _chunk(fields: _Fields, remarks: list[str]) -> Chunk:
    header = fields.group("a telemetry header")
    client, config = header.name("the client identifier"), header.integer("ConfigId")
    group, offset = header.integer("the secondary identifier"), header.integer("the time offset")
    stream, rate = header.name("the stream identifier"), header.integer("the sample rate", 0)
    if header.next_is(np.ndarray):
        dimensions = header.array("I", "the dimensions")[:9].tolist()
    else:
        dimensions = [header.integer("the number of samples")]
    code, unit = header.take(str, "the type code"), header.take(str, "the units")[:MAX_NAME]
    index, utc = header.integer("the sample index"), header.utc()
    header.end()
    texts = _texts(fields, "the metadata", 2 * MAX_METADATA) if fields.next_is(tuple) else ()
    if len(texts) % 2 or any(len(text) > MAX_LOG_TEXT for text in texts):
        raise MalformedError(f"the metadata of {client}:{stream} are not pairs of short strings")
    samples = fields.array("HILFD", f"the data of {client}:{stream}")
    if len(dimensions) > 1:
        if len(dimensions) > 8 or min(dimensions) < 1 or math.prod(dimensions) != samples.size:
            raise MalformedError(
                f"{client}:{stream} has {samples.size} values for the dimensions {dimensions}"
            )
        samples = samples.reshape(dimensions[::-1])
    elif dimensions != [samples.size]:
        remarks.append(f"{client}:{stream} announced {dimensions} samples and sent {samples.size}")
    if code != (actual := TYPE_CODES[samples.dtype]):
        remarks.append(f"{client}:{stream} announced type {code!r:.10} and sent {actual}")
    metadata = tuple(zip(texts[::2], texts[1::2], strict=True))
    return Chunk(client, config, group, offset, stream, rate, unit, index, utc, samples, metadata)


def _command(fields: _Fields, is_data: bool) -> Command:
    source, tag = fields.name("the source"), fields.integer("the tag")
    label = fields.name("the label")
    values = fields.array("HILFD", f"the values of {label}") if fields.more else None
    fields.end()
    return Command(source, tag, label, values, is_data)
