"""The KATCP client."""

from dataclasses import replace
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.katcp.link import NotSentError
from ska_elements.protocols.katcp.operations import prepare
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.session import Session


class KatcpClient(Client):
    """Reports an instrument's sensors as points, and offers its requests as operations."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._session: Session | None = None

    async def run(self, sink: Sink) -> None:
        self._session = session = Session(self._options, sink)
        self.clock_meter = session.clock
        try:
            await session.run()
        finally:
            self._session = None

    async def refresh(self) -> None:
        if self._session:
            await self._session.refresh()

    async def retune(self, **options: Any) -> None:
        self._options = replace(self._options, **options)
        if self._session:
            await self._session.retune(self._options)

    async def call(self, operation: str, argument: Any) -> Any:
        call = prepare(operation, argument, self._options)
        if not (self._session and self._session.is_up):
            raise ElementError("NotConnected", "the instrument is not connected")
        try:
            return await self._session.call(call)
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None
        except NotSentError as error:
            raise ElementError("Busy", str(error)) from None
        except OSError as error:
            raise ElementError("OutcomeUnknown", f"{error}; outcome unknown") from None
