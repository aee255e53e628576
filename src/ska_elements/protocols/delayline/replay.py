"""Plays a log file back as if its subsystems were connected."""

import asyncio
import itertools
import logging
from collections.abc import AsyncGenerator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, aclosing
from pathlib import Path
from typing import Any

from ska_elements.model import DataType, ElementError, Health, HealthState, Point, State
from ska_elements.parsing.text import FileError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.fits.decoding import Record, time_of
from ska_elements.protocols.delayline.fits.reader import LogReader, check_log
from ska_elements.protocols.delayline.fits.records import STATUS, TELEMETRY, LogRecord
from ska_elements.protocols.delayline.messages import WORKSTATION, Chunk, Status
from ska_elements.protocols.delayline.roster import Roster

MAX_PAUSE = 60.0
_BATCH = 200
_REPORT_SECONDS = 0.25

_POINTS = (
    Point(
        "replayTime",
        DataType.FLOAT64,
        "The Unix time that the replay has reached.",
        "s",
        format="%.3f",
    ),
    Point("replayFinished", DataType.BOOL, "Whether the attributes hold the file's last values."),
)


class ReplayClient(Client):
    """Readings keep their recorded timestamps, and the last ones stay."""

    def __init__(self, path: Path, speed: float = 1.0) -> None:
        check_log(path)
        self._path, self._speed = path, speed
        self._roster: Roster | None = None
        self._problems: list[str] = []
        self._has_samples = False
        self._reached = 0.0
        self.clock_meter = ClockMeter()  # It is never fed: recorded stamps are of no clock.

    async def run(self, sink: Sink) -> None:
        board = Board(sink)
        self._roster = roster = Roster(board, None, count_gaps=False)
        for point in _POINTS:
            board.define(point)
        board.show("replayFinished", False)
        async with aclosing(self._batches()) as batches:
            try:
                first = await anext(batches)
            except FileError as error:
                # Trying again would not help, so this is a FAULT and no lost link.
                sink.condition(Health(HealthState.FAILED, (f"ReplayFile {error}",)), State.FAULT)
                sink.connected()
                await asyncio.Event().wait()
            self._report(board, roster)
            await board.describe()
            sink.connected()
            sink.log(logging.INFO, f"replaying {self._path}")
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(board.keep_described())
                await self._play(first, batches, board, roster)
                self._report(board, roster)
                await board.describe()
                board.show("replayFinished", True)
                while True:
                    await asyncio.sleep(_REPORT_SECONDS)
                    self._report(board, roster)

    async def call(self, operation: str, argument: Any) -> Any:
        if self._roster and operation == "ListStreams":
            return self._roster.list_streams()
        if self._roster and operation == "ClearFaults":
            return self._roster.clear_faults(argument)
        raise ElementError("Replaying", f"{operation} is refused while ReplayFile is set")

    async def _batches(self) -> AsyncGenerator[list[Record], None]:
        """Read on a thread, one batch ahead. Batches past the end are empty."""
        thread, opened = ThreadPoolExecutor(1, "replay"), ExitStack()

        def read() -> Iterator[list[Record]]:
            reader = opened.enter_context(LogReader(self._path))
            self._problems = reader.problems
            self._has_samples = STATUS in reader.tables or TELEMETRY in reader.tables
            records = reader.records()
            while True:
                yield list(itertools.islice(records, _BATCH))

        batches = read()
        try:
            coming = thread.submit(next, batches)
            while True:
                batch = await asyncio.wrap_future(coming)
                coming = thread.submit(next, batches)
                yield batch
        finally:
            thread.submit(opened.close)
            thread.shutdown(wait=False)

    async def _play(
        self,
        batch: list[Record],
        batches: AsyncGenerator[list[Record], None],
        board: Board,
        roster: Roster,
    ) -> None:
        clock = asyncio.get_running_loop().time
        # Logs may begin hours before the recording does, and nobody wants to wait for that.
        paced = not self._has_samples
        due = reported = clock()
        self._reached = 0.0
        while batch:
            for record in batch:
                utc = time_of(record)
                if paced and self._reached:
                    due += min(max(utc - self._reached, 0), MAX_PAUSE) / self._speed
                else:
                    due, paced = clock(), paced or isinstance(record, Status | Chunk)
                while (wait := due - clock()) > 0.001 or clock() - reported > _REPORT_SECONDS:
                    await asyncio.sleep(min(wait, _REPORT_SECONDS))
                    if clock() - reported > _REPORT_SECONDS:
                        self._report(board, roster)
                        reported = clock()
                self._reached = max(self._reached, utc)
                play_record(roster, record)
            batch = await anext(batches)

    def _report(self, board: Board, roster: Roster) -> None:
        if self._reached:
            board.show("replayTime", self._reached)
        problems = [f"{self._path}: {problem}" for problem in self._problems.copy()]
        roster.report(problems, [f"the values are a replay of {self._path}"])


def play_record(roster: Roster, record: Record) -> None:
    """Show a record as if its subsystem had just sent it."""
    if isinstance(record, Status):
        if subsystem := roster.register(record.units[0].client):
            subsystem.items.take_unit(record.units[0])
    elif isinstance(record, Chunk):
        if subsystem := roster.register(record.client):
            roster.take_chunk(subsystem, record)
    elif isinstance(record, LogRecord):
        # The workstation's own faults, such as a disconnection, were never latched.
        roster.take_log(
            None if record.client == WORKSTATION else roster.register(record.client), record
        )
