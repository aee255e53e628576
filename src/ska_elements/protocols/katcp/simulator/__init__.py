"""A simulated radio receiver that speaks KATCP, with requests that make it misbehave."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from ska_elements.model.beat import until_next
from ska_elements.protocols.concurrency import running
from ska_elements.protocols.katcp.simulator.hooks import Hooks
from ska_elements.protocols.katcp.simulator.receiver import Receiver
from ska_elements.protocols.katcp.simulator.server import Server
from ska_elements.protocols.katcp.simulator.standard import StandardRequests
from ska_elements.protocols.server import serving

__all__: list[str] = []

_STEP = 1.0


@contextlib.asynccontextmanager
async def simulate(
    host: str = "127.0.0.1", port: int = 0, protocol: str = "5.1"
) -> AsyncIterator[Server]:
    """Run a simulator for the length of a block. Port 0 picks a free one."""
    server = Server(protocol)
    receiver = Receiver(server)
    for requests in (StandardRequests(server), receiver, Hooks(server)):
        server.offer(requests)

    async def live() -> None:
        while True:
            await asyncio.sleep(until_next(_STEP))
            with server.together():
                receiver.step()

    async with serving(server.attend, host, port) as server.port, running(live()):
        yield server
