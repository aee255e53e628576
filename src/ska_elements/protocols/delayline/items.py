"""One subsystem's status items and telemetry streams, as its messages reveal them."""

import logging
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ska_elements.model import DataType, Point, Reading
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.continuity import Step, step
from ska_elements.protocols.delayline.messages import Chunk, Layout, Unit

GRACE_SECONDS = 5.0
"""How long after a new ConfigId an item may take to come again before it is removed."""
MAX_FRAMES = 64
MAX_INTERVAL = 60.0
"""The most that a chunk at rate 0 is trusted for: a longer interval may be a step of its clock."""
RATE = ".rate"
_MIN_CAPACITY = 1 << 16


@dataclass(slots=True)
class _Kind:
    """Status or telemetry. Their ConfigIds may be separate counters."""

    config: int | None = None
    names: set[str] = field(default_factory=set)
    unconfirmed: set[str] = field(default_factory=set)
    reconfigured: float = 0.0
    announced: bool = True


@dataclass(slots=True)
class Stream:
    name: str
    last: Chunk
    capacity: int = _MIN_CAPACITY
    metadata: tuple[tuple[str, str], ...] = ()
    samples: int = 0
    gaps: int = 0
    lost: int = 0
    wraps: int = 0
    resets: int = 0


class Items:
    """A message need not hold every item, so each is trusted for a time after it last came."""

    def __init__(self, client: str, board: Board) -> None:
        self.streams: dict[str, Stream] = {}
        self._client, self._board = client, board
        self._status, self._telemetry = _Kind(), _Kind()
        self._layouts: dict[Layout, tuple[list[str], list[str]]] = {}
        self._points: dict[str, Point] = {}
        self._status_age: float | None = None
        self._ages: dict[str, float] = {}
        """Seconds by which each stream that is still vouched for is overdue."""
        self._stalled: set[str] = set()
        self._status_stalled = False
        self._heard: set[str] = set()
        """The status items that have come since `age` was last called."""
        self._item_ages: dict[str, float] = {}
        self._omitted: set[str] = set()
        """Status items that have stopped while others go on."""

    @property
    def troubles(self) -> list[str]:
        """One stream may well pause, as video does. All of them, or the status, should not."""
        mute = bool(self.streams) and all(s.name in self._stalled for s in self.streams.values())
        kinds = ["status"] * self._status_stalled + ["telemetry"] * mute
        if self._omitted and not self._status_stalled:
            first, *others = sorted(self._omitted)
            kinds.append(f"{first} and {len(others)} more items" if others else first)
        return [f"{self._client} has stopped sending {kind}" for kind in kinds]

    def take_unit(self, unit: Unit) -> None:
        if self._follow(self._status, unit.config):
            self._layouts.clear()
        self._status_age, self._status_stalled = 0, False
        flags, numbers = self._layouts.get(unit.layout) or self._learn(unit.layout)
        self._heard.update(flags, numbers)
        put, utc = self._board.put, unit.utc
        for name, flag in zip(flags, unit.flags.tolist(), strict=True):
            put(name, Reading(flag != 0, utc))
        for name, number in zip(numbers, unit.numbers.tolist(), strict=True):
            # NaN passes every limit, so it must not look like a good value.
            put(name, Reading(number, utc) if number == number else Reading.invalid("NaN", utc))

    def take_chunk(self, chunk: Chunk) -> Step:
        """Publish a chunk, and say how it follows the one before."""
        self._follow(self._telemetry, chunk.config)
        if stream := self.streams.get(chunk.stream):
            between = step(stream.last, chunk)
            if _form(chunk) != _form(stream.last) or len(chunk.samples) > stream.capacity:
                self._define_stream(stream, chunk)
            if chunk.config != stream.last.config:
                stream.metadata = ()
        else:
            stream, between = Stream(f"{self._client}:{chunk.stream}[]", chunk), Step()
            if not self._define_stream(stream, chunk):
                return between
            self.streams[chunk.stream] = stream
        self._note_alive(stream, chunk)
        stream.last, stream.metadata = chunk, chunk.metadata or stream.metadata
        stream.samples += len(chunk.samples)
        stream.gaps += between.lost > 0
        stream.lost += between.lost
        stream.wraps += between.wrapped
        stream.resets += between.reset
        if chunk.samples.ndim <= 2:
            self._board.put(stream.name, Reading(chunk.samples, chunk.utc))
            return between
        frames = chunk.samples.reshape(len(chunk.samples), -1, chunk.samples.shape[-1])
        for n in range(max(len(frames) - MAX_FRAMES, 0), len(frames)):
            self._board.put(stream.name, Reading(frames[n], chunk.utc + n / (chunk.rate or 1)))
        return between

    def take_data(self, label: str, values: NDArray[Any]) -> str | None:
        """Publish command data, which have neither unit nor timestamp. Give the point's name."""
        name, about = f"{self._client}:{label}[]", "The latest command data, as they arrived."
        shape = (max(_MIN_CAPACITY, 1 << len(values).bit_length()),)
        if not self._board.define(Point(name, DataType(values.dtype.name), about, shape=shape)):
            return None
        self._telemetry.names.add(name)
        self._board.put(name, Reading.now(values))
        self._ages[name] = 0
        return name

    def age(self, seconds: float, timeout: float, grace: float) -> None:
        """Stop vouching for what has stalled, though its sender is still heard."""
        if self._status_age is not None:
            self._status_age += seconds
            if self._status_age > timeout + grace:
                self._status_age, self._status_stalled, self._item_ages = None, True, {}
                self._invalidate_all(
                    self._status.names, f"{self._client} sent no status for {timeout:g} s"
                )
        self._age_status_items(seconds, timeout, grace)
        self._ages = {name: age + seconds for name, age in self._ages.items()}
        if late := [name for name, age in self._ages.items() if age > timeout + grace]:
            for name in late:
                del self._ages[name]
                self._invalidate_all(
                    (name, name + RATE), f"its next samples are {timeout:g} s overdue"
                )
            self._stalled.update(late)
            self._board.sink.log(logging.WARNING, f"no longer arriving: {', '.join(late)}")

    def _age_status_items(self, seconds: float, timeout: float, grace: float) -> None:
        heard, self._heard = self._heard, set()
        ages = {name: age + seconds for name, age in self._item_ages.items()}
        self._item_ages = ages = ages | dict.fromkeys(heard, 0)
        self._omitted -= heard | self._status.unconfirmed
        # Only while status is coming, since its end as a whole has a reason of its own.
        if heard and (late := {name for name, age in ages.items() if age > timeout + grace}):
            self._item_ages = {name: age for name, age in ages.items() if name not in late}
            self._omitted |= late - self._status.unconfirmed
            self._invalidate_all(
                late, f"{self._client} has left it out of its status for {timeout:g} s"
            )

    def end_message(self) -> None:
        """Stop vouching for the items that a new configuration has not yet confirmed."""
        for kind in (self._status, self._telemetry):
            if not kind.announced:
                kind.announced = True
                self._invalidate_all(kind.unconfirmed, f"{self._client} was reconfigured")

    def prune(self) -> None:
        """Remove the items that a new configuration has turned out to lack."""
        for kind in (self._status, self._telemetry):
            if kind.unconfirmed and time.monotonic() - kind.reconfigured > GRACE_SECONDS:
                self._remove(kind, set(kind.unconfirmed), f"{self._client} no longer sends it")

    def invalidate(self, reason: str) -> None:
        self._status_age, self._status_stalled = None, False
        self._ages, self._stalled = {}, set()
        self._heard, self._item_ages, self._omitted = set(), {}, set()
        self._invalidate_all(self._status.names | self._telemetry.names, reason)

    def remove_all(self, reason: str) -> None:
        for kind in (self._status, self._telemetry):
            self._remove(kind, set(kind.names), reason)

    def _invalidate_all(self, names: Iterable[str], reason: str) -> None:
        reading = Reading.invalid(reason)
        for name in names:
            self._board.put(name, reading)

    def _note_alive(self, stream: Stream, chunk: Chunk) -> None:
        """Note that a stream is alive, and publish its rate unless that stands already."""
        name, unconfirmed = stream.name, self._telemetry.unconfirmed
        if name not in self._ages or name in unconfirmed or chunk.rate != stream.last.rate:
            self._board.put(name + RATE, Reading(chunk.rate, chunk.utc))
        unconfirmed -= {name, name + RATE}
        self._stalled.discard(name)
        # A rate below 1 Hz can only be sent as 0, so there the last interval has to serve.
        interval = min(max(chunk.utc - stream.last.utc, 0), MAX_INTERVAL)
        self._ages[name] = -(len(chunk.samples) / chunk.rate if chunk.rate else interval)

    def _remove(self, kind: _Kind, names: set[str], reason: str) -> None:
        for name in names:
            self._board.remove(name, reason)
            self._points.pop(name, None)
            self._ages.pop(name, None)
            self._item_ages.pop(name, None)
        self._stalled -= names
        self._heard -= names
        self._omitted -= names
        kind.names -= names
        kind.unconfirmed -= names
        self.streams = {key: each for key, each in self.streams.items() if each.name not in names}

    def _follow(self, kind: _Kind, config: int) -> bool:
        if config == kind.config:
            return False
        kind.config, kind.unconfirmed = config, set(kind.names)
        kind.reconfigured, kind.announced = time.monotonic(), False
        return True

    def _learn(self, layout: Layout) -> tuple[list[str], list[str]]:
        about = f"A status item of {self._client}."
        points = [Point(self._name(label), DataType.BOOL, about) for label in layout.flags]
        for label, unit in zip(layout.numbers, layout.units, strict=True):
            points.append(Point(self._name(label), DataType.FLOAT64, about, unit))
        # Another layout may still hold an item under its former type or unit.
        if len(self._layouts) >= 256 or any(self._points.get(p.name, p) != p for p in points):
            self._layouts.clear()
        for point in points:
            if self._board.define(point):
                self._points[point.name] = point
                self._status.names.add(point.name)
                self._status.unconfirmed.discard(point.name)
        names, split = [point.name for point in points], len(layout.flags)
        self._layouts[layout] = names[:split], names[split:]
        return self._layouts[layout]

    def _name(self, label: str) -> str:
        # Only a stream and its rate have names that end like this.
        return f"{self._client}:{label}{'_' if label.endswith(('[]', f'[]{RATE}')) else ''}"

    def _define_stream(self, stream: Stream, chunk: Chunk) -> bool:
        length, *frame = chunk.samples.shape
        if length > stream.capacity:
            stream.capacity = 2 << length.bit_length()
        if len(frame) < 2:
            shape = (stream.capacity, *frame)
            about = "The latest chunk of samples. The timestamp is the first sample's."
        else:
            shape = (math.prod(frame[:-1]), frame[-1])
            about = "The latest frame of video. Row 0 is the bottom."
        dtype = DataType(chunk.samples.dtype.name)
        if not self._board.define(Point(stream.name, dtype, about, chunk.unit, shape=shape)):
            return False
        self._telemetry.names.add(stream.name)
        about = f"The sample rate of {stream.name}. 0 means irregular, or below 1 Hz."
        if self._board.define(Point(stream.name + RATE, DataType.INT64, about, "Hz")):
            self._telemetry.names.add(stream.name + RATE)
        return True


def _form(chunk: Chunk) -> tuple[Any, ...]:
    return chunk.unit, chunk.samples.dtype, chunk.samples.shape[1:]
