"""What the workstation does with its connections, their messages and their silences."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ska_elements.model import Reading
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.codec import Codec
from ska_elements.protocols.delayline.commands import LINES, Numbering, address
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.dispatch import Dispatch
from ska_elements.protocols.delayline.fits.records import LogRecord
from ska_elements.protocols.delayline.messages import (
    WORKSTATION,
    Command,
    Layout,
    LogType,
    Message,
    Status,
    Telemetry,
    Unit,
)
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.delayline.roster import Roster, Subsystem

MAX_CONNECTIONS = 512
DEAD_SECONDS = 60.0
"""How long after its silence was reported a connection is closed."""


class Reception:
    def __init__(
        self,
        board: Board,
        roster: Roster,
        recording: Recording,
        dispatch: Dispatch,
        numbering: Numbering | None,
        changed: Callable[[], None],
    ) -> None:
        self._board, self._roster, self._recording = board, roster, recording
        self._dispatch, self._numbering, self._changed = dispatch, numbering, changed
        self._connections: set[Connection] = set()
        self._feeds: dict[str, tuple[Subsystem, Connection]] = {}
        """Where each point of command data last came from."""
        self._closed = False
        self.clock = ClockMeter()

    def connection(self, codec: Codec, for_data: bool) -> Connection:
        take = self._take_data if for_data else self._take
        return Connection(codec, take, self._board.sink.bad_input, self._opened, self._ended)

    def close(self) -> None:
        self._closed = True
        for connection in list(self._connections):
            connection.close("the bridge stopped")

    def tick(self, ticks: int, timeout: float) -> None:
        """Notice silence. It is counted in ticks, so that our own pause is not blamed on others."""
        for subsystem in self._roster.subsystems.values():
            subsystem.quiet_ticks += 1
            if subsystem.quiet_ticks > ticks and not subsystem.faults.lost:
                self._lose(subsystem, "Silent", f"has been silent for {timeout:g} s")
            # Two ticks' grace, so that a subsystem that is wholly silent is reported as only that.
            subsystem.items.age(timeout / ticks, timeout, grace=2 * timeout / ticks)
        limit = time.monotonic() - timeout - DEAD_SECONDS
        alive = {s.connection for s in self._roster.subsystems.values() if not s.faults.lost}
        for connection in [each for each in self._connections - alive if each.heard < limit]:
            connection.close("it stayed silent")

    def _opened(self, connection: Connection) -> None:
        self._connections.add(connection)
        if self._closed or len(self._connections) > MAX_CONNECTIONS:
            self._board.sink.bad_input(f"{connection.peer} is over {MAX_CONNECTIONS} connections")
            connection.close("there is no room for it")

    def _ended(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self._dispatch.abandon(connection)
        self._end_feeds(connection)
        for subsystem in self._roster.subsystems.values():
            if subsystem.connection is connection and not self._closed:
                subsystem.connection = None
                self._lose(subsystem, "Disconnected", f"is disconnected: {connection.reason}")

    def _end_feeds(self, connection: Connection) -> None:
        """Deal with the loss of one of several connections that bring a source's command data."""
        ended = {point: feed[0] for point, feed in self._feeds.items() if feed[1] is connection}
        self._feeds = {point: feed for point, feed in self._feeds.items() if point not in ended}
        remaining = dict(self._feeds.values())
        for subsystem, other in remaining.items():
            subsystem.connection = other
        for point, subsystem in ended.items():
            if subsystem not in remaining:
                subsystem.connection = connection
            elif not self._closed:
                reason = f"{point} is disconnected: {connection.reason}"
                self._board.put(point, Reading.invalid(reason))
                subsystem.faults.latch(self._log(LogType.FAULT, f"Disconnected: {reason}"))

    def _lose(self, subsystem: Subsystem, fault: str, why: str) -> None:
        reason = f"{subsystem.name} {why}"
        subsystem.items.invalidate(reason)
        self.clock.forget(subsystem.name)
        subsystem.faults.set_lost(reason)
        self._log(LogType.SEVERE_FAULT, f"{fault}: {reason}")

    def _log(self, kind: LogType, text: str) -> LogRecord:
        record = LogRecord(time.time(), WORKSTATION, kind, 0, text)
        self._roster.take_log(None, record)
        self._recording.note(record)
        self._changed()
        return record

    def _heard(self, name: str, connection: Connection) -> Subsystem | None:
        if not (subsystem := self._roster.register(name)):
            return None
        subsystem.quiet_ticks = 0
        is_new_connection = subsystem.connection is not connection
        if is_new_connection:
            # A subsystem that restarts leaves a connection behind that may look open for minutes.
            for namesake in self._roster.find(name) if address(name) != "*" else [subsystem]:
                if namesake.connection and namesake.connection is not connection:
                    namesake.connection.close(f"{connection.peer} has taken its name")
            subsystem.connection = connection
        elif not subsystem.faults.lost:
            return subsystem
        subsystem.faults.set_lost("")
        self._log(LogType.INFO, f"{name} is reporting from {connection.peer}")
        if is_new_connection:
            self._board.sink.restarted(address(name))
        return subsystem

    def _take(self, connection: Connection, message: Message) -> None:
        if isinstance(message, Status):
            self._take_status(connection, message)
        elif isinstance(message, Telemetry):
            self._take_telemetry(connection, message)
        else:
            self._board.sink.bad_input(f"{connection.peer} sent {message.label} to the status port")

    def _take_status(self, connection: Connection, message: Status) -> None:
        senders = set()
        for unit in message.units:
            if subsystem := self._heard(unit.client, connection):
                senders.add(subsystem)
                subsystem.items.take_unit(unit)
                self.clock.see(unit.client, unit.utc, unit.client)
                for log in unit.logs:
                    lines = self._numbering.lines(log.mask) if self._numbering else log.mask
                    record = LogRecord(unit.utc, unit.client, log.type, lines % 2**LINES, log.text)
                    self._roster.take_log(subsystem, record)
                    self._recording.note(record)
                    self._changed()
        for subsystem in senders:
            subsystem.items.end_message()
        self._dispatch.acknowledge(connection, message.acks)
        if message.units:
            self._recording.sample(message)
        elif message.acks:
            # Acknowledgements need a row, and so a client and a time.
            names = (s.name for s in self._roster.subsystems.values() if s.connection is connection)
            nothing = np.empty(0)
            unit = Unit(next(names, connection.peer), 0, time.time(), Layout(), nothing, nothing)
            self._recording.sample(Status((unit,), message.acks))

    def _take_telemetry(self, connection: Connection, message: Telemetry) -> None:
        for remark in message.remarks:
            self._board.sink.bad_input(f"{remark}; the array was trusted")
        senders = set()
        for chunk in message.chunks:
            if (subsystem := self._heard(chunk.client, connection)) and chunk.samples.size:
                senders.add(subsystem)
                self._roster.take_chunk(subsystem, chunk)
                # Metadata may come only once for each ConfigId, perhaps before a recording.
                stream = subsystem.items.streams.get(chunk.stream)
                metadata = stream.metadata if stream else ()
                self._recording.sample(replace(chunk, metadata=metadata) if metadata else chunk)
        for subsystem in senders:
            subsystem.items.end_message()

    def _take_data(self, connection: Connection, message: Message) -> None:
        if not (isinstance(message, Command) and message.is_data):
            self._board.sink.bad_input(f"{connection.peer} sent other than DATA to the data port")
            return
        # These connections come and go apart from the source's other one, so they have their own
        # name. There may be one for each stream, so a second does not replace the first.
        name = f"{message.source}.data"
        known = self._roster.subsystems.get(name)
        subsystem = self._heard(name, (known and known.connection) or connection)
        values = message.values
        if subsystem and values is not None and values.size:
            point = subsystem.items.take_data(message.label, values)
            if point:
                self._feeds[point] = subsystem, connection
