"""The workstation's network role. It is a Client to its sink, though it is the one who listens."""

import asyncio
import contextlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.codec import Codec, MessagePackCodec
from ska_elements.protocols.delayline.commands import FORMS, Numbering, Order, address, order
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.dispatch import Dispatch
from ska_elements.protocols.delayline.reception import Reception
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.delayline.roster import Roster

DEFAULT_PORT = 5000
_TICK_SECONDS = 0.25


@dataclass(frozen=True, slots=True)
class Options:
    host: str = "127.0.0.1"
    port: int = 0
    data_port: int = 0
    codec: Codec = field(default_factory=MessagePackCodec)
    numbering: Numbering | None = None
    silence_timeout: float = 3.0
    fault_hold: float | None = None
    expected: tuple[str, ...] = ()
    data_sinks: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    record_directory: Path | None = None


class DelayLineClient(Client):
    def __init__(self, options: Options) -> None:
        self.port = self.data_port = 0
        """The ports that were bound, while `listening` is set."""
        self.listening = asyncio.Event()
        self._options = options
        self._session: _Session | None = None

    async def run(self, sink: Sink) -> None:
        options = self._options
        with contextlib.ExitStack() as stack:
            session = _Session(options, sink, stack)
            self.port = await session.listen(options.port, for_data=False)
            self.data_port = await session.listen(options.data_port, for_data=True)
            self._session = session
            stack.callback(setattr, self, "_session", None)
            self.listening.set()
            stack.callback(self.listening.clear)
            await session.serve()

    async def call(self, operation: str, argument: Any) -> Any:
        if not self._session:
            raise ElementError("NotConnected", "the bridge is not listening")
        try:
            return await self._session.call(operation, argument)
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None


class _Session:
    """One spell of listening."""

    def __init__(self, options: Options, sink: Sink, stack: contextlib.ExitStack) -> None:
        self._options, self._stack = options, stack
        self._data_port = 0
        self._report_due: asyncio.TimerHandle | None = None
        self._board = Board(sink)
        self._roster = Roster(self._board, options.fault_hold)
        self._recording = Recording(self._board, options.record_directory)
        self._dispatch = Dispatch(options.codec, self._recording, sink.log)
        self._reception = Reception(
            self._board,
            self._roster,
            self._recording,
            self._dispatch,
            options.numbering,
            self._report_soon,
        )
        stack.callback(self._cancel_report)
        for part in (self._recording, self._dispatch, self._reception):
            stack.callback(part.close)

    async def listen(self, port: int, for_data: bool) -> int:
        host, codec = self._options.host, self._options.codec
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: self._reception.connection(codec, for_data), host, port
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            purpose = "command data" if for_data else "subsystems"
            raise OSError(f"cannot listen for {purpose} on {host}:{port}: {cause}") from None
        self._stack.callback(server.close)
        bound: int = server.sockets[0].getsockname()[1]
        self._data_port = bound if for_data else self._data_port
        return bound

    async def serve(self) -> None:
        self._report()
        await self._board.describe()
        self._board.sink.connected()
        timeout = self._options.silence_timeout
        ticks = max(math.ceil(timeout / _TICK_SECONDS), 4)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._board.keep_described())
            while True:
                await asyncio.sleep(timeout / ticks)
                self._reception.tick(ticks, timeout)
                self._report()

    async def call(self, operation: str, argument: Any) -> Any:
        if operation in FORMS:
            return await self._send(order(operation, argument, self._options.numbering))
        try:
            return await self._operate(operation, argument)
        finally:
            self._report()

    async def _operate(self, operation: str, argument: Any) -> Any:
        match operation:
            case "StartRecording":
                return await self._recording.start(argument)
            case "StopRecording":
                return await self._recording.stop()
            case "ListStreams":
                return self._roster.list_streams()
            case "ClearFaults":
                self._roster.clear_faults(argument)
                if argument.strip() == "*":
                    self._recording.forgive()
            case "ForgetSubsystem":
                if not (lost := [each for each in self._roster.find(argument) if each.faults.lost]):
                    raise ValueError(f'no subsystem "{argument}" is lost')
                for subsystem in lost:
                    self._roster.forget(subsystem)
            case _:
                raise ElementError("NotSupported", f"{operation} needs simulationMode TRUE")
        return None

    async def _send(self, order: Order) -> None:
        if order.is_data:
            sink = self._options.data_sinks.get(order.destination) or self._data_sink(order)
            await self._dispatch.data(order, sink)
        else:
            await self._dispatch.command(order, *self._link(order))

    def _link(self, order: Order) -> tuple[str, Connection]:
        found = self._roster.find(order.destination)
        for subsystem in found:
            if subsystem.connection and not subsystem.faults.lost:
                return subsystem.name, subsystem.connection
        why = found[0].faults.lost if found else f"{order.destination} has not connected"
        raise ElementError("NotConnected", f"{order.label} was not sent, as {why}")

    def _data_sink(self, order: Order) -> tuple[str, int]:
        connection = self._link(order)[1]
        ours = connection.transport.get_extra_info("sockname")[0]
        everywhere = self._options.host in ("0.0.0.0", "::")
        if connection.host == ours or (everywhere and ip_address(connection.host).is_loopback):
            raise ElementError(
                "NotConfigured",
                f"{order.destination} runs on the bridge's host, where port {self._data_port} is "
                f"the bridge's own; give its data port in the property DataSinks",
            )
        return connection.host, self._data_port

    def _report_soon(self) -> None:
        # Once for a whole burst of messages, since a report goes through every subsystem.
        if not self._report_due:
            self._report_due = asyncio.get_running_loop().call_later(0.01, self._report)

    def _cancel_report(self) -> None:
        if self._report_due:
            self._report_due.cancel()
            self._report_due = None

    def _report(self) -> None:
        self._cancel_report()
        known = {address(name) for name in self._roster.subsystems}
        absent = [name for name in self._options.expected if address(name) not in known]
        troubles = [f"{name} has not connected" for name in absent]
        if not known and not absent:
            troubles.append("no subsystem has connected")
        self._roster.report([*self._recording.report(), *troubles])
