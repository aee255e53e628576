"""A SECoP client, which presents a node as points and operations."""

import asyncio
from typing import Any

from ska_elements.model import Argument, DataType, ElementError, Operation
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.secop import codec
from ska_elements.protocols.secop.codec import Message, excerpt
from ska_elements.protocols.secop.session import Session

DEFAULT_PORT = 10767
SILENCE_TIMEOUT = 8.0

OPERATIONS = (
    Operation(
        "Read",
        "Have the node read a parameter now. Its attributes follow.",
        Argument(DataType.STRING, "module:parameter"),
        Argument(DataType.STRING, "The value as JSON."),
    ),
    Operation(
        "Describe",
        "Return the node's own description, with the properties that Tango has no place for.",
        result=Argument(DataType.STRING, "The structure report as JSON."),
    ),
)


class SecopClient(Client):
    """`timeout` is how long the node may be silent, and `log_level` what it should log to us."""

    def __init__(
        self, host: str, port: int, timeout: float = SILENCE_TIMEOUT, log_level: str = "off"
    ) -> None:
        self._address = (host, port)
        self._timeout = timeout
        self._log_level = log_level
        self._session: Session | None = None
        self._last_report = ""

    async def run(self, sink: Sink) -> None:
        self._session = session = Session(sink)
        link = session.link
        tasks = []
        try:
            await self._connect(session)
            jobs = self._converse(session), session.watch(self._timeout)
            tasks = [asyncio.create_task(job) for job in jobs]
            await link.lost()
        finally:
            self._session = None
            link.close()
            for task in tasks:
                task.cancel()

    async def call(self, operation: str, argument: Any) -> Any:
        session = self._ready()
        if operation == "Describe":
            return codec.dump(codec.load(session.report))
        if operation == "Read":
            return codec.dump(await _read(session, argument.strip()))
        if not (command := session.node.commands.get(operation)):
            raise ElementError("NoSuchCommand", f"the node has no command {excerpt(operation)}")
        try:
            data = codec.dump(command.argument.encode(argument)) if command.argument else ""
        except ValueError as error:
            raise ElementError("BadRequest", f"{operation}: {error}") from None
        reply = await session.link.request(Message("do", operation, data), patient=True)
        try:
            return command.result and command.result.decode(codec.data_report(reply.data)[0])
        except ValueError as error:
            text = f"{operation} was done, but its result is unreadable: {error}"
            raise ElementError("BadReply", text) from None

    async def write(self, point: str, value: Any) -> None:
        session = self._ready()
        parameter, view = session.node.views.get(point, (None, None))
        if not parameter or not view or not view.point.writable:
            raise ElementError("ReadOnly", f"{excerpt(point)} is not a writable parameter")
        try:
            wire = view.kind.encode(value)
            data = codec.dump(wire)
        except ValueError as error:
            raise ElementError("BadRequest", f"{point}: {error}") from None
        if not view.path:
            await session.link.request(Message("change", parameter.name, data), patient=True)
            return

        def merged() -> str:
            try:
                return codec.dump(view.merge(wire, session.mirror.copies[parameter.name].wire))
            except ValueError as error:
                text = (
                    f"the other members of {parameter.name} are unknown ({error}); write it whole"
                )
                raise ElementError("BadRequest", text) from None

        await session.link.request(Message("change", parameter.name), merged, patient=True)

    async def _connect(self, session: Session) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await asyncio.get_running_loop().create_connection(
                    lambda: session.link, *self._address
                )
        except TimeoutError:
            raise TimeoutError(f"no connection in {self._timeout:g} s") from None
        except UnicodeError:
            raise OSError(f'"{self._address[0]}" is not a host name') from None

    async def _converse(self, session: Session) -> None:
        try:
            await session.open(self._last_report)
            self._last_report = session.report
            async with asyncio.TaskGroup() as jobs:
                jobs.create_task(session.keep_reading())
                if self._log_level != "off":
                    jobs.create_task(session.ask_for_logs(self._log_level))
        except Exception as error:  # `run` raises it
            session.link.close(error)

    def _ready(self) -> Session:
        if not self._session or not self._session.is_ready:
            raise ElementError("NotConnected", "the node is not connected")
        return self._session


async def _read(session: Session, name: str) -> Any:
    if not (parameter := session.node.parameters.get(name)):
        raise ElementError("NoSuchParameter", f"the node has no parameter {excerpt(name)}")
    if parameter.constant is not None:
        return parameter.constant
    reply = await session.link.request(Message("read", name), patient=True)
    try:
        return codec.data_report(reply.data)[0]
    except ValueError as error:
        raise ElementError("BadReply", f"{name}: {error}") from None
