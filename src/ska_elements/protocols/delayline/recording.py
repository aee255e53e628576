"""When to record, and what an operator is told about it."""

import asyncio
import logging
import time
from concurrent.futures import Future
from pathlib import Path

from ska_elements.model import DataType, ElementError, Point
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.fits.recorder import Recorder
from ska_elements.protocols.delayline.fits.records import CommandRecord, LogRecord
from ska_elements.protocols.delayline.messages import Chunk, Status

MAX_SECONDS = 86400
_CLOSE_SECONDS = 10

_POINTS = (
    Point("recording", DataType.BOOL, "Whether status and telemetry are being recorded."),
    Point("recordFile", DataType.STRING, "The FITS file that was opened last."),
    Point("recordsDropped", DataType.INT64, "Messages and chunks that did not reach the disk."),
)


class Recording:
    """Commands and logs always, status and telemetry on request. Without a folder, nothing."""

    def __init__(self, board: Board, folder: Path | None) -> None:
        self._board = board
        self._recorder = Recorder(folder) if folder else None
        self._timer: asyncio.TimerHandle | None = None
        self._ending: Future[str] | None = None
        self._dropped = self._acknowledged_drops = 0
        self._error = ""
        for point in _POINTS:
            board.define(point)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._recorder:
            self._recorder.close(_CLOSE_SECONDS)

    def note(self, record: CommandRecord | LogRecord) -> None:
        if self._recorder:
            self._recorder.add(record)

    def sample(self, record: Status | Chunk) -> None:
        if self._timer and self._recorder:
            self._recorder.add(record)

    async def start(self, seconds: float) -> str:
        recorder = self._require()
        if not 0 < seconds <= MAX_SECONDS:
            raise ValueError(f"a recording lasts over 0 and up to {MAX_SECONDS} s, not {seconds:g}")
        if self._timer:
            raise ElementError("AlreadyRecording", "a recording is running; StopRecording ends it")
        self._acknowledged_drops = recorder.dropped
        self._timer = asyncio.get_running_loop().call_later(seconds, self._end)
        try:
            return await _outcome(recorder.mark(time.time()))
        except ElementError:
            self._end()
            raise

    async def stop(self) -> str:
        """End the recording, and wait until its file is complete."""
        self._require()
        self._end()
        return await _outcome(self._ending) if self._ending else ""

    def report(self) -> list[str]:
        """Publish the state of recording, and give what is wrong with it."""
        recorder, log = self._recorder, self._board.sink.log
        # Until the last tables are written, the file is not ready for whoever waits for it.
        ending = self._ending is not None and not self._ending.done()
        self._board.show("recording", self._timer is not None or ending)
        self._board.show("recordFile", recorder.path if recorder else "")
        self._board.show("recordsDropped", recorder.dropped if recorder else 0)
        if not recorder:
            return []
        error, dropped = recorder.error, recorder.dropped
        if error and error != self._error:
            log(logging.ERROR, error)
        if dropped > self._dropped:
            cause = error or "the disk is too slow"
            log(logging.ERROR, f"{dropped - self._dropped} records were dropped: {cause}")
        self._error, self._dropped = error, dropped
        if error:
            return [error]
        return ["the recording is incomplete; see recordsDropped"] * (
            dropped > self._acknowledged_drops
        )

    def acknowledge_drops(self) -> None:
        """Stop counting what was dropped so far against health."""
        self._acknowledged_drops = self._recorder.dropped if self._recorder else 0

    def _end(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer, self._ending = None, self._require().mark(None)

    def _require(self) -> Recorder:
        if not self._recorder:
            raise ElementError("NotConfigured", "recording needs the property RecordDirectory")
        return self._recorder


async def _outcome(mark: Future[str]) -> str:
    try:
        return await asyncio.wrap_future(mark)
    except OSError as error:
        raise ElementError("RecordingFailed", str(error)) from None
