"""A device's log: plain `logging`, passed on to each target at that target's level."""

import contextlib
import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from ska_elements.logs import ska
from ska_elements.logs.files import LogFiles
from ska_elements.logs.record import (
    FACTORY_LEVELS,
    LoggingLevel,
    Record,
    Target,
    from_python,
    shortened,
)
from ska_elements.logs.syslog import Server
from ska_elements.runtime.host import Host
from ska_elements.runtime.logging import defaults, queues
from ska_elements.runtime.logging.defaults import Defaults

DEVICE_PREFIX = "ska_elements.device."
_REPORT_PERIOD = 10.0
_CONSOLE, _TANGO = ska.LineTarget(ska.CONSOLE), ska.LineTarget(ska.TANGO)

_open: dict[str, "DeviceLog"] = {}
_current_device: contextvars.ContextVar[str] = contextvars.ContextVar("device", default="")


def device_logger(name: str) -> logging.Logger:
    """The logger of a device. It passes every level on; its handlers choose."""
    logger = logging.getLogger(DEVICE_PREFIX + name.lower())
    logger.setLevel(logging.DEBUG)
    return logger


@contextlib.contextmanager
def logging_as(name: str) -> Iterator[None]:
    """Count what any module's logger says on this thread as one device's, during a block."""
    token = _current_device.set(name.lower())
    try:
        yield
    finally:
        _current_device.reset(token)


class DeviceLog(logging.Handler):
    """Queues one device's records for its targets. No method but `configure` and `end` waits.

    `on_change` is called when `levels` or `dropped` has changed, and never after `end`.
    """

    def __init__(self, device: Host, files: LogFiles, on_change: Callable[[], None]) -> None:
        super().__init__()
        self.source = device.get_name().lower()
        self.files = files
        self.levels = dict(FACTORY_LEVELS)
        self.line_level = LoggingLevel.INFO
        self.line_targets: tuple[ska.LineTarget, ...] = (_TANGO,)
        """Where SKA's log line goes, at `line_level`."""
        self.dropped = 0
        self.tango_targets = queues.TangoTargets(device)
        self._on_change = on_change
        self._chosen: dict[Target, LoggingLevel] = {}
        self._own_syslog: Server | None = None
        self._defaults = Defaults()
        self._next_report = 0.0
        self._guard = threading.RLock()
        _open[self.source] = self
        device_logger(self.source).addHandler(self)

    @property
    def syslog(self) -> Server | None:
        """The server that stores the records, if files do not."""
        return self._own_syslog or self._defaults.syslog

    def configure(self, levels: Mapping[Target, LoggingLevel], syslog: Server | None) -> None:
        """Take the device's own properties, and for the rest ask the database for the Logger's."""
        self._chosen, self._own_syslog = dict(levels), syslog
        defaults.follow(self.source, self._take_defaults)

    def choose(self, target: Target, level: LoggingLevel) -> None:
        """Set a level, whatever its default is or becomes."""
        with self._guard:
            self._chosen[target] = level
            self._take_defaults(self._defaults)

    def end(self) -> None:
        """Take no more records. Those that are queued are still delivered."""
        defaults.unfollow(self._take_defaults)
        device_logger(self.source).removeHandler(self)
        _open.pop(self.source, None)
        with self._guard:
            self._on_change = lambda: None
        self.tango_targets.close()

    def createLock(self) -> None:
        self.lock = None  # A drop is told to the device that it concerns, and none may wait here.

    def handle(self, record: logging.LogRecord) -> bool:
        try:
            self.emit(record)
        except Exception:
            self.handleError(record)
        return True

    def emit(self, record: logging.LogRecord) -> None:
        level, message = from_python(record.levelno), self.format(record)
        if not record.name.startswith(DEVICE_PREFIX):
            message = f"{record.name}: {message}"
        said = Record(record.created, level, self.source, shortened(message))
        if _TANGO in self.line_targets:
            self.tango_targets.offer(level, said.message, self.lose)
        if level <= self.line_level:
            self._write_line(said, record)
        targets = frozenset(target for target in Target if level <= self.levels[target])
        if Target.STORAGE in targets:
            self.store(said)
        if (logger := self._defaults.logger) and (heard := targets - {Target.STORAGE}):
            queues.to_logger(logger).put((said, heard), self.lose)

    def store(self, record: Record) -> None:
        """Queue a record for syslog or the files, whatever its level."""
        server = self.syslog
        queue = queues.to_syslog(server) if server else queues.to_files(self.files)
        queue.put(record, self.lose)

    def lose(self, why: str, count: int = 1) -> None:
        """Count records that a target will never get."""
        with self._guard:
            self.dropped += count
            if due := time.monotonic() >= self._next_report:
                self._next_report = time.monotonic() + _REPORT_PERIOD
            self._on_change()
        if due:
            text = "log records are being dropped, %d so far. %s"
            device_logger(self.source).warning(text, self.dropped, why)

    def _write_line(self, said: Record, origin: logging.LogRecord) -> None:
        for target in self.line_targets:
            if queue := queues.to_line_target(target):
                queue.put(replace(said, message=ska.to_line(said, origin)), self.lose)

    def _take_defaults(self, given: Defaults) -> None:
        with self._guard:
            self._defaults = given
            self.levels = FACTORY_LEVELS | given.levels | self._chosen
            self._on_change()


class ModuleLogs(logging.Handler):
    """For the root logger: gives what other loggers say to the device that was running the code."""

    def handle(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith(DEVICE_PREFIX) and (log := _log_for(record)):
            log.handle(record)
        return True


def is_for_standard_error(record: logging.LogRecord) -> bool:
    """Whether a record has its device's loggingLevel, and is not on standard output already."""
    if (log := _log_for(record)) is None:
        return record.levelno >= logging.INFO
    return from_python(record.levelno) <= log.line_level and _CONSOLE not in log.line_targets


def _log_for(record: logging.LogRecord) -> DeviceLog | None:
    if record.name.startswith(DEVICE_PREFIX):
        return _open.get(record.name.removeprefix(DEVICE_PREFIX))
    # The runtime ends the name of a device's thread with the name of the device.
    owner = _current_device.get() or (record.threadName or "").rpartition(" ")[2].lower()
    logs = _open.copy()
    return logs.get(owner) or (logs[min(logs)] if logs else None)
