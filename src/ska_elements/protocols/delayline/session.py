"""One spell of listening: its ports, its calls and its reports."""

import asyncio
import contextlib
import math
from ipaddress import ip_address
from typing import Any, NoReturn

from ska_elements.model import ElementError
from ska_elements.protocols.client import Sink
from ska_elements.protocols.concurrency import OnDemand, until_one_ends
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.commands import FORMS, Order, address, order
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.dispatch import Dispatch
from ska_elements.protocols.delayline.options import Options
from ska_elements.protocols.delayline.reception import Reception
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.delayline.roster import Roster
from ska_elements.protocols.network import cause_of, host_port

_TICK_SECONDS = 0.25


class Session:
    """Joins the parts that serve the subsystems. Closing `stack` closes them."""

    def __init__(self, options: Options, sink: Sink, stack: contextlib.ExitStack) -> None:
        self.options, self._stack = options, stack
        self._data_port = 0
        self._retuning = OnDemand()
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
        self.clock = self._reception.clock
        stack.callback(self._cancel_report)
        for part in (self._recording, self._dispatch, self._reception):
            stack.callback(part.close)

    async def listen(self, port: int, for_data: bool) -> int:
        host, codec = self.options.host, self.options.codec
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: self._reception.connection(codec, for_data), host, port
            )
        except OSError as error:
            purpose = "command data" if for_data else "subsystems"
            where = host_port(host, port)
            raise OSError(f"cannot listen for {purpose} on {where}: {cause_of(error)}") from None
        self._stack.callback(server.close)
        bound: int = server.sockets[0].getsockname()[1]
        self._data_port = bound if for_data else self._data_port
        return bound

    async def run(self) -> None:
        self._report()
        await self._board.describe()
        self._board.sink.connected()
        await until_one_ends(
            self._board.keep_described(), self._watch(), self._retuning.serve(self._board.describe)
        )

    async def retune(self, options: Options) -> None:
        self.options = options
        await self._retuning.ask()

    async def _watch(self) -> NoReturn:
        while True:
            timeout = self.options.silence_timeout
            ticks = max(math.ceil(timeout / _TICK_SECONDS), 4)
            await asyncio.sleep(timeout / ticks)
            self._reception.tick(ticks, timeout)
            self._report()

    async def call(self, operation: str, argument: Any) -> Any:
        if operation in FORMS:
            return await self._send(order(operation, argument, self.options.numbering))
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
                    self._recording.acknowledge_drops()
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
            sink = self.options.data_sinks.get(order.destination) or self._data_sink(order)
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
        everywhere = self.options.host in ("0.0.0.0", "::")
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
        absent = [name for name in self.options.expected if address(name) not in known]
        troubles = [f"{name} has not connected" for name in absent]
        if not known and not absent:
            troubles.append("no subsystem has connected")
        self._roster.report([*self._recording.report(), *troubles])
