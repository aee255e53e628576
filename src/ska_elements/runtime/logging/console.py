"""A server's standard error, with one record on each line."""

import logging
import os
import stat
import sys

from ska_elements.logs.queue import LogQueue
from ska_elements.runtime.logging.log import DEVICE_PREFIX, is_for_standard_error


def console_handler() -> logging.Handler:
    """Make the handler. A file is written at once, so that a crash costs no line."""
    to_file = stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode)
    handler = logging.StreamHandler() if to_file else _Queued()
    handler.addFilter(is_for_standard_error)
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    return handler


class _OneLine(logging.Formatter):
    """Keeps an instrument's text from starting a line of its own or steering a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        line = super().formatMessage(record).replace(DEVICE_PREFIX, "", 1)
        return line if line.isprintable() else repr(line)[1:-1]


class _Queued(logging.Handler):
    """For a pipe or a terminal, whose reader may stop reading."""

    def __init__(self) -> None:
        super().__init__()
        self._queue = LogQueue("standard error", self._write)
        self._lost = self._reported = 0

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._queue.put(self.format(record), self._lose)
        except Exception:
            self.handleError(record)

    def _lose(self, why: str) -> None:
        self._lost += 1

    def _write(self, lines: list[str]) -> int:
        lost, self._reported = self._lost - self._reported, self._lost
        note = [f"({lost} lines were dropped, since they were not read in time)"] if lost else []
        data = "\n".join([*note, *lines, ""]).encode(errors="backslashreplace")
        # Not through sys.stderr, whose lock a blocked write would keep from the exit's flush.
        while data:
            data = data[os.write(sys.stderr.fileno(), data) :]
        return len(lines)
