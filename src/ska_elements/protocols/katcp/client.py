"""The KATCP client."""

import asyncio
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.katcp.commands import prepare
from ska_elements.protocols.katcp.link import NotSentError
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.session import Session


class KatcpClient(Client):
    """Reports an instrument's sensors as points, and offers its requests as operations."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._session: Session | None = None

    async def run(self, sink: Sink) -> None:
        options = self._options
        session = Session(options, sink)
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(options.request_timeout):
                await loop.create_connection(lambda: session.link, options.host, options.port)
        except TimeoutError:
            raise TimeoutError(f"no connection in {options.request_timeout:g} s") from None
        except UnicodeError:
            raise OSError(f'"{options.host}" is not a host name') from None
        self._session = session
        try:
            await session.run()
        finally:
            self._session = None

    async def call(self, operation: str, argument: Any) -> Any:
        call = prepare(operation, argument, self._options)
        if self._session is None:
            raise ElementError("NotConnected", "the instrument is not connected")
        try:
            return await self._session.call(call)
        except ValueError as error:
            raise ElementError("BadRequest", str(error)) from None
        except NotSentError as error:
            raise ElementError("Busy", str(error)) from None
        except TimeoutError as error:
            raise ElementError("Timeout", f"{error}; outcome unknown") from None
        except OSError as error:
            raise ElementError("LinkLost", f"{error}; outcome unknown") from None
