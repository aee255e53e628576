"""The queues on which records leave a process. Its devices share those to the same place."""

import functools
import itertools
import os
import secrets
import sys
import threading
from typing import Any

import tango

from ska_elements.logs import consumer, ska, syslog
from ska_elements.logs.files import LogFiles
from ska_elements.logs.queue import LogQueue, Lost
from ska_elements.logs.record import LoggingLevel, Record, Target
from ska_elements.runtime.database import explain
from ska_elements.runtime.host import Host
from ska_elements.runtime.proxies import device_proxy
from ska_elements.runtime.text import escaped
from ska_elements.runtime.worker import start_thread

_STREAMS = {
    LoggingLevel.FATAL: "fatal_stream",
    LoggingLevel.ERROR: "error_stream",
    LoggingLevel.WARNING: "warn_stream",
    LoggingLevel.INFO: "info_stream",
    LoggingLevel.DEBUG: "debug_stream",
}


@functools.cache
def to_logger(name: str) -> LogQueue[tuple[Record, frozenset[Target]]]:
    """The queue to a Logger, for records with the targets that they are for."""
    return LogQueue(name, _LoggerLink(name).send, spawn=start_thread)


@functools.cache
def to_syslog(server: syslog.Server) -> LogQueue[Record]:
    """The queue to a syslog server."""
    sender = syslog.Sender(server)
    return LogQueue(str(server), sender.send, sender.close)


@functools.cache
def to_files(files: LogFiles) -> LogQueue[Record]:
    """The queue to one device's files."""
    return LogQueue(str(files.newest), files.append)


@functools.lru_cache(maxsize=1000)
def to_line_target(target: ska.LineTarget) -> LogQueue[Record] | None:
    """The queue for records whose message is SKA's line. Tango's targets take no such line."""
    if target.server:
        return to_syslog(target.server)
    if files := target.files:
        return to_files(files)
    return LogQueue("standard output", _print) if target.text == ska.CONSOLE else None


def _print(records: list[Record]) -> int:
    data = "".join(f"{record.message}\n" for record in records).encode()
    # Not through sys.stdout, whose lock a blocked write would keep from the exit's flush.
    while data:
        data = data[os.write(sys.stdout.fileno(), data) :]
    return len(records)


class _LoggerLink:
    def __init__(self, name: str) -> None:
        self._name = name
        self._proxy: Any = None
        self._sender = secrets.token_hex(8)
        self._delivered = 0

    def send(self, items: list[tuple[Record, frozenset[Target]]]) -> int:
        # A queue repeats a batch unchanged, so a record that is sent again keeps its number.
        fields = [
            escaped(field)
            for number, (record, targets) in zip(itertools.count(self._delivered), items)
            for field in consumer.to_fields(
                record, consumer.Envelope(self._sender, number, targets)
            )
        ]
        try:
            self._proxy = self._proxy or device_proxy(self._name)
            self._proxy.command_inout("Log", fields)
        except tango.DevFailed as error:
            self._proxy = None
            raise ConnectionError(explain(error)) from None
        self._delivered += len(items)
        return len(items)


class TangoTargets:
    """The targets that Tango itself has for one device, such as a LogViewer."""

    def __init__(self, device: Host) -> None:
        self._device: Host | None = device
        self._logger = device.get_logger()
        self._queue = LogQueue("Tango's logging targets", self._write, spawn=start_thread)
        self._closed = False
        self._asking, self._writing = threading.Lock(), threading.Lock()

    def offer(self, level: LoggingLevel, message: str, lost: Lost) -> None:
        """Queue a message, unless Tango's logging level for the device is OFF."""
        with self._asking:
            wanted = not self._closed and self._logger.is_fatal_enabled()
        if wanted:
            self._queue.put((level, message), lost)

    def close(self) -> None:
        """Keep away from the device, which Tango may now delete."""
        if not self._closed:
            self._queue.flush(0.2)
        with self._asking:
            self._closed = True
        with self._writing:
            self._device = None

    def _write(self, items: list[tuple[LoggingLevel, str]]) -> int:
        for level, message in items:
            with self._writing:
                if not self._closed:
                    getattr(self._device, _STREAMS[level])(escaped(message))
        return len(items)
