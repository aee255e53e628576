"""Keeps an observation's record across restarts, and notices when it has been lost.

The record is a file, so that scans go on while the Tango database is down. A marker in that
database says which observation has begun or ended. Without it a lost volume, or a move to another
host, would look like a device that has never observed.
"""

import contextlib
import dataclasses
import os
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from ska_elements.model import ElementError, Task
from ska_elements.observing.record import Record, dump, parse

_MARKER = re.compile(r"version 1: observation ([0-9]{1,30}) has (begun|ended)")


class Slot(Protocol):
    """A place for one text, named by its `str`. A write is atomic, and can raise OSError."""

    def read(self) -> str | None: ...

    def write(self, text: str) -> None: ...


class RecordFile:
    """A slot on disk, which outlasts a power cut."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> str | None:
        try:
            return self._path.read_text("utf-8")
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, text: str) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with (new := self._path.with_suffix(".new")).open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        new.replace(self._path)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def set_aside(self) -> None:
        """Keep a file that could not be read from being overwritten."""
        self._path.replace(f"{self._path}.{time.time_ns()}.damaged")


class Store:
    """Holds the present record. `report` is told why a write failed, and "" after a good one.

    A task that has been aborted changes nothing: the Abort that replaces it is using the record.
    """

    def __init__(self, file: RecordFile, marker: Slot, report: Callable[[str], None]) -> None:
        self.record = Record()
        self.loss = ""
        """Why it is not known what an earlier life began. Nothing is written meanwhile."""
        self._file = file
        self._marker = marker
        self._report = report
        self._lock = threading.Lock()
        self._number = 0
        self._load()

    @property
    def is_new(self) -> bool:
        """Whether no observation has ever been recorded."""
        return not self._number

    def begin(self, task: Task, **changes: Any) -> None:
        """Store what is about to be done, or raise ElementError."""
        with self._lock:
            task.check()
            record, is_first = dataclasses.replace(self.record, **changes), not self.record.is_open
            if is_first:
                self._number = max(self._number + 1, time.time_ns())
            problem = self._write(self._file, dump(self._number, record))
            if is_first and (problem := problem or self._mark("begun")):
                # Either write may have taken effect, and nothing is going to be started.
                self._write(self._file, dump(self._number, Record()))
            self._report(problem)
            if problem:
                raise ElementError("NotStored", problem)
            self.record = record

    def note(self, task: Task, **changes: Any) -> None:
        """Note what has been done. If that is not stored, a restart only repeats some stops."""
        with self._lock:
            task.check()
            before, self.record = self.record, dataclasses.replace(self.record, **changes)
            if self.record.is_open and self.record != before and not self.loss:
                self._report(self._write(self._file, dump(self._number, self.record)))

    def end(self, task: Task) -> None:
        """Store that all is wound down, or raise ElementError.

        One of the two places is enough. With neither, a restart would stop devices that may by
        then belong to another subarray.
        """
        with self._lock:
            task.check()
            if self.record.is_open:
                problem = self._write(self._file, dump(self._number, Record()))
                self._report(problem)
                if self._mark("ended") and problem:
                    raise ElementError("NotStored", problem)
            self.record = Record()

    def accept_loss(self, task: Task) -> None:
        """Go on without the record that was lost."""
        with self._lock:
            task.check()
            if self.loss:
                with contextlib.suppress(OSError):
                    self._file.set_aside()
                # An open record in its place, so that the wind-down is stored like any other.
                self._number = max(self._number + 1, time.time_ns())
                self.record, self.loss = dataclasses.replace(self.record, attempt={}), ""
                self._report(self._write(self._file, dump(self._number, self.record)))

    def _load(self) -> None:
        text, marked, has_begun = self._marker.read(), 0, False
        if text is not None:
            if not (match := _MARKER.fullmatch(text)):
                self.loss = f'{self._marker} holds "{text[:100]}", which is not understood'
                return
            marked, has_begun = int(match[1]), match[2] == "begun"
        self._number = marked
        try:
            text = self._file.read()
            number, record = (0, Record()) if text is None else parse(text)
        except (OSError, ValueError, RecursionError) as error:
            self.loss = f"the record {self._file} cannot be read: {_cause(error)}"
            return
        if number > marked or (number == marked and has_begun):
            self._number, self.record = number, record
        elif has_begun:
            self.loss = f"the record {self._file} is {'missing' if text is None else 'out of date'}"

    def _mark(self, what: str) -> str:
        return self._write(self._marker, f"version 1: observation {self._number} has {what}")

    @staticmethod
    def _write(slot: Slot, text: str) -> str:
        try:
            slot.write(text)
        except OSError as error:
            return f"the observation cannot be stored in {slot}: {_cause(error)}"
        return ""


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
