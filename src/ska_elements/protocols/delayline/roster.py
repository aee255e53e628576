"""Every subsystem that has been heard of, live or in a replay, and what they add up to."""

import json
import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ska_elements.model import DataType, Health, HealthState, Point
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.commands import address
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.faults import LEVELS, Faults
from ska_elements.protocols.delayline.fits.records import LogRecord
from ska_elements.protocols.delayline.items import Items
from ska_elements.protocols.delayline.messages import Chunk, LogType

MAX_SUBSYSTEMS = 512
_LISTED_FAULTS = 256

LOG_LEVELS = {
    LogType.VERBOSE: logging.DEBUG,
    LogType.DEBUG: logging.DEBUG,
    LogType.CONFIG: logging.INFO,
    LogType.INFO: logging.INFO,
    LogType.FAULT: logging.WARNING,
    LogType.SEVERE_FAULT: logging.ERROR,
}

_COUNTERS = {
    "samplesReceived": "Telemetry samples and frames received.",
    "sampleGaps": "Gaps in streams' sample indices.",
    "samplesLost": "Samples missing in those gaps.",
    "sampleWraps": "Times that a sample index overflowed.",
    "sampleResets": "Times that a sample index started again.",
}
_POINTS = (
    Point("subsystems", DataType.STRING, "The subsystems that are heard.", shape=(MAX_SUBSYSTEMS,)),
    Point("faultLevel", DataType.ENUM, "The gravest fault of any subsystem.", labels=LEVELS),
    Point("activeFaults", DataType.STRING, "Lost subsystems and faults.", shape=(_LISTED_FAULTS,)),
    *(Point(name, DataType.INT64, about) for name, about in _COUNTERS.items()),
)


@dataclass(slots=True, eq=False)
class Subsystem:
    name: str
    """Its identifier, as it spells it."""
    items: Items
    faults: Faults
    connection: Connection | None = None
    quiet_ticks: int = 0


class Roster:
    def __init__(self, board: Board, fault_hold: float | None, count_gaps: bool = True) -> None:
        self.subsystems: dict[str, Subsystem] = {}
        self._board, self._fault_hold, self._count_gaps = board, fault_hold, count_gaps
        self._counts: Counter[str] = Counter()
        self._health: Health | None = None
        for point in _POINTS:
            board.define(point)

    def register(self, name: str) -> Subsystem | None:
        """Give the subsystem with exactly this identifier, unless there is no room for it."""
        if name not in self.subsystems:
            if len(self.subsystems) >= MAX_SUBSYSTEMS:
                self._board.sink.bad_input(f"{name} is over the limit of {MAX_SUBSYSTEMS} clients")
                return None
            board = self._board
            self.subsystems[name] = Subsystem(name, Items(name, board), Faults(name, board))
        return self.subsystems[name]

    def find(self, name: str) -> list[Subsystem]:
        """Give the subsystems with any spelling of an identifier, or for `*` all of them."""
        wanted = address(name.strip())
        return [each for each in self.subsystems.values() if wanted in ("*", address(each.name))]

    def forget(self, subsystem: Subsystem) -> None:
        del self.subsystems[subsystem.name]
        subsystem.items.remove_all(f"{subsystem.name} was forgotten")
        subsystem.faults.remove_all(f"{subsystem.name} was forgotten")

    def take_chunk(self, subsystem: Subsystem, chunk: Chunk) -> None:
        between = subsystem.items.take_chunk(chunk)
        self._counts["samplesReceived"] += len(chunk.samples)
        if any(between) and self._count_gaps:
            self._counts["sampleGaps"] += between.lost > 0
            self._counts["samplesLost"] += between.lost
            self._counts["sampleWraps"] += between.wrapped
            self._counts["sampleResets"] += between.reset
            if between.lost:
                text = f"{subsystem.name}:{chunk.stream}[] lacks {between.lost} samples"
                self._board.sink.log(logging.WARNING, f"{text} before index {chunk.index}")

    def take_log(self, subsystem: Subsystem | None, record: LogRecord) -> None:
        self._board.sink.log(LOG_LEVELS[record.type], f"{record.client}: {record.text}")
        if subsystem and record.type >= LogType.FAULT:
            subsystem.faults.latch(record)

    def clear_faults(self, name: str) -> None:
        if not (found := self.find(name)) and name.strip() != "*":
            raise ValueError(f'there is no subsystem "{name}"; give * for all of them')
        for subsystem in found:
            subsystem.faults.clear()

    def list_streams(self) -> str:
        counts = ("samples", *(("gaps", "lost", "wraps", "resets") if self._count_gaps else ()))
        return json.dumps(
            {
                stream.name: {
                    "rate": stream.last.rate,
                    "unit": stream.last.unit,
                    "group": stream.last.group,
                    "offset": stream.last.offset,
                    "metadata": dict(stream.metadata),
                    **{count: getattr(stream, count) for count in counts},
                }
                for subsystem in self.subsystems.values()
                for stream in subsystem.items.streams.values()
            }
        )

    def report(self, troubles: Iterable[str], notes: Iterable[str] = ()) -> None:
        """Publish the totals and the health, with the caller's own troubles and harmless notes."""
        everyone = list(self.subsystems.values())
        for subsystem in everyone:
            if self._fault_hold:
                subsystem.faults.clear(older_than=self._fault_hold)
            if not subsystem.faults.lost:
                subsystem.items.prune()
        everyone.sort(key=lambda each: (-each.faults.level, each.name))
        lines = [line for each in everyone for line in each.faults.lines][:_LISTED_FAULTS]
        show = self._board.show
        show("subsystems", sorted(each.name for each in everyone if not each.faults.lost))
        show("faultLevel", everyone[0].faults.level if everyone else 0)
        show("activeFaults", lines)
        for name in _COUNTERS:
            show(name, self._counts[name])
        stalls = [trouble for each in everyone for trouble in each.items.troubles]
        reasons = (*troubles, *lines, *stalls)
        health = Health(HealthState.DEGRADED if reasons else HealthState.OK, (*reasons, *notes))
        if health != self._health:
            self._health = health
            self._board.sink.condition(health)
