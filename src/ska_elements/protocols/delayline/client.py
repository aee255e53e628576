"""The workstation's network role. It is a Client to its sink, though it is the one who listens."""

import asyncio
import contextlib
from dataclasses import replace
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.delayline.commands import FORMS, address, order
from ska_elements.protocols.delayline.options import Options
from ska_elements.protocols.delayline.session import Session


class DelayLineClient(Client):
    """Reports its subsystems' items as points, and sends them commands."""

    def __init__(self, options: Options) -> None:
        self.port = self.data_port = 0
        """The ports that were bound, while `listening` is set."""
        self.listening = asyncio.Event()
        self._options = options
        self._session: Session | None = None

    async def run(self, sink: Sink) -> None:
        options = self._options
        with contextlib.ExitStack() as stack:
            session = Session(options, sink, stack)
            self.clock_meter = session.clock
            self.port = await session.listen(options.port, for_data=False)
            self.data_port = await session.listen(options.data_port, for_data=True)
            self._session = session
            session.options = self._options  # which may have changed meanwhile
            stack.callback(setattr, self, "_session", None)
            self.listening.set()
            stack.callback(self.listening.clear)
            await session.run()

    async def retune(self, **options: Any) -> None:
        self._options = replace(self._options, **options)
        if self._session:
            await self._session.retune(self._options)

    def part_for(self, operation: str, argument: Any) -> str:
        if operation not in FORMS:
            return ""
        return address(order(operation, argument, self._options.numbering).destination)

    async def call(self, operation: str, argument: Any) -> Any:
        if not self._session:
            raise ElementError("NotConnected", "the bridge is not listening")
        try:
            return await self._session.call(operation, argument)
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None
