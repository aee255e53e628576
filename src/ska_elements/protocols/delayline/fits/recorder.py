"""Records on a thread of its own, so that a slow disk never holds up the network."""

import contextlib
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from ska_elements.protocols.delayline.fits.journals import command_row, log_rows
from ska_elements.protocols.delayline.fits.logfile import LogFile
from ska_elements.protocols.delayline.fits.records import COMMANDS, LOGS, CommandRecord, LogRecord
from ska_elements.protocols.delayline.fits.tables import (
    Table,
    interval,
    status_tables,
    telemetry_tables,
)
from ska_elements.protocols.delayline.messages import Chunk, Status

TABLE_SECONDS = 2.0
MAX_BACKLOG = 96 << 20
_SETTLE_SECONDS = 0.25
"""How long a row waits for streams that are sent in messages of their own."""
_OVERHEAD = 600
"""Roughly the bytes of Python objects around one queued item."""

Record = Status | Chunk | CommandRecord | LogRecord


@dataclass(frozen=True, slots=True)
class _Mark:
    """The start of a recording at a nominal time, or with None its end."""

    nominal: float | None
    done: Future[str] = field(default_factory=Future)


def _cost(record: Record) -> int:
    if isinstance(record, Chunk):
        return _OVERHEAD + record.samples.nbytes
    if isinstance(record, Status):
        data = sum(unit.flags.nbytes + unit.numbers.nbytes for unit in record.units)
        return _OVERHEAD * (len(record.units) + len(record.acks)) + data
    return _OVERHEAD + (len(record.text) if isinstance(record, LogRecord) else 0)


class Recorder:
    """Any thread may add to it and read its public attributes."""

    def __init__(self, folder: Path) -> None:
        self.path = ""
        """The file that was opened last."""
        self.error = ""
        """Why the last write failed, until one of the same kind succeeds."""
        self.dropped = 0
        """Messages, chunks, commands and logs that never reached the disk."""
        self._folder = folder
        self._changed = threading.Condition()
        self._queue: list[tuple[float, Record | _Mark]] = []
        self._backlog = 0
        self._closing = False
        # The rest belongs to the thread.
        self._errors: dict[str, str] = {}
        self._file: LogFile | None = None
        self._nominal = 0.0
        self._status: list[Status] = []
        self._chunks: list[tuple[float, Chunk]] = []
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add(self, record: Record) -> None:
        cost = _cost(record)
        urgent = isinstance(record, CommandRecord | LogRecord)
        with self._changed:
            # Commands and logs may use a little more, so that telemetry cannot crowd them out.
            if self._backlog + cost > MAX_BACKLOG * (1.1 if urgent else 1):
                self.dropped += 1
                return
            self._backlog += cost
            self._queue.append((time.monotonic(), record))
            if urgent:
                self._changed.notify()

    def mark(self, nominal: float | None) -> Future[str]:
        """Begin a recording, or with None end it and close its file. The result is the path."""
        mark = _Mark(nominal)
        mark.done.set_running_or_notify_cancel()
        with self._changed:
            self._queue.append((0, mark))
            self._changed.notify()
        return mark.done

    def close(self, timeout: float | None = None) -> None:
        """Write everything out, and wait for that."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(timeout)

    def _work(self) -> None:
        due = time.monotonic() + TABLE_SECONDS
        closing = False
        self._check_folder()
        while not closing:
            with self._changed:
                if not self._queue and not self._closing:
                    self._changed.wait(max(due - time.monotonic(), 0))
                queue, self._queue, closing = self._queue, [], self._closing
            for arrival, entry in queue:
                self._take(arrival, entry)
            del queue
            if (now := time.monotonic()) >= due:
                due = now + TABLE_SECONDS
                self._flush(now - _SETTLE_SECONDS)
        self._finish()

    def _take(self, arrival: float, entry: Record | _Mark) -> None:
        if isinstance(entry, Chunk):
            self._chunks.append((arrival, entry))
        elif isinstance(entry, Status):
            self._status.append(entry)
        elif isinstance(entry, _Mark):
            if entry.nominal is None:
                self._finish()
            else:
                self._nominal = entry.nominal
                self._open()
            failure = self._errors.get("tables") or self._errors.get("file")
            # No further tables are due, so nothing else would ever withdraw the error.
            self._report("tables", None)
            if failure:
                entry.done.set_exception(OSError(failure))
            else:
                entry.done.set_result(self.path)
        else:
            self._release([entry], written=self._journal(entry))

    def _check_folder(self) -> None:
        """Find a bad folder now, without leaving an empty file behind at every start."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            self._report("file", error)

    def _open(self) -> LogFile | None:
        try:
            if self._file and self._file.deleted:
                self._close_file()
            if self._file is None:
                self._file = LogFile(self._folder, time.time())
                self.path = str(self._file.path)
        except OSError as error:
            self._report("file", error)
            return None
        self._report("file", None)
        return self._file

    def _journal(self, record: CommandRecord | LogRecord) -> bool:
        try:
            if isinstance(record, LogRecord):
                name, rows = LOGS, log_rows(record)
            else:
                name, rows = COMMANDS, command_row(record)
            if self._file and not self._file.has_room(name, rows):
                self._close_file()
            if not (file := self._open()):
                return False
            file.add_rows(name, rows)
        except Exception as error:  # the thread must outlive any one record
            self._report("rows", error)
            return False
        self._report("rows", None)
        return True

    def _flush(self, settled: float) -> None:
        """Write all status, and the telemetry rows whose first chunk came before a time."""
        rows: dict[tuple[object, ...], list[tuple[float, Chunk]]] = {}
        repeats: dict[tuple[object, ...], int] = {}
        for arrival, chunk in self._chunks:
            key = interval(chunk)
            repeat = repeats[key, chunk.stream] = repeats.get((key, chunk.stream), -1) + 1
            rows.setdefault((key, repeat), []).append((arrival, chunk))
        ready = [[chunk for _, chunk in row] for row in rows.values() if row[0][0] <= settled]
        self._chunks = [entry for row in rows.values() if row[0][0] > settled for entry in row]
        status, self._status = self._status, []
        written = False
        if (ready or status or "file" in self._errors) and (file := self._open()):
            try:
                file.add_tables(self._tables(status, ready))
            except Exception as error:  # the thread must outlive any one batch
                self._report("tables", error)
            else:
                written = True
                self._report("tables", None)
        self._release([*status, *(chunk for row in ready for chunk in row)], written)

    def _tables(self, status: list[Status], rows: list[list[Chunk]]) -> Iterator[Table]:
        nominal = self._nominal
        for table in chain(status_tables(status, nominal), telemetry_tables(rows, nominal)):
            yield table
            # Else this thread holds the interpreter's lock for a whole batch, and status is late.
            time.sleep(0.0005)

    def _finish(self) -> None:
        self._flush(float("inf"))
        self._close_file()

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file:
            with contextlib.suppress(OSError):
                file.close()

    def _release(self, records: list[Record], written: bool) -> None:
        cost = sum(map(_cost, records))
        with self._changed:
            self._backlog -= cost
            self.dropped += 0 if written else len(records)

    def _report(self, kind: str, error: Exception | None) -> None:
        if error:
            cause = getattr(error, "strerror", None) or repr(error)
            self._errors[kind] = f"cannot record in {self._folder}: {cause}"
        else:
            self._errors.pop(kind, None)
        self.error = next(iter(self._errors.values()), "")
