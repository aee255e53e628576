"""The SECoP client."""

from dataclasses import replace
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.secop import codec
from ska_elements.protocols.secop.codec import Message, excerpt
from ska_elements.protocols.secop.options import Options
from ska_elements.protocols.secop.session import Session


class SecopClient(Client):
    """Reports a node's parameters as points, and offers its commands as operations."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._session: Session | None = None
        self._last_session: Session | None = None

    async def run(self, sink: Sink) -> None:
        self._session = session = Session(self._options, sink, self._last_session)
        self.clock_meter = session.clock
        try:
            await session.run()
        finally:
            self._session, self._last_session = None, session

    async def retune(self, **options: Any) -> None:
        self._options = replace(self._options, **options)
        if self._session:
            await self._session.retune(self._options)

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
            raise ElementError("InvalidArgument", f"{operation}: {error}") from None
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
            raise ElementError("InvalidArgument", f"{point}: {error}") from None
        if not view.path:
            await session.link.request(Message("change", parameter.name, data), patient=True)
            return

        def merged() -> str:
            try:
                return codec.dump(view.merge(wire, session.mirror.cache[parameter.name].wire))
            except ValueError as error:
                text = (
                    f"the other members of {parameter.name} are unknown ({error}); write it whole"
                )
                raise ElementError("InvalidArgument", text) from None

        await session.link.request(Message("change", parameter.name), merged, patient=True)

    def _ready(self) -> Session:
        if not (self._session and self._session.is_up):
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
