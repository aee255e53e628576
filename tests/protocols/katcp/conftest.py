import asyncio
import contextlib
import json

import pytest

from ska_elements.model import DataType, Quality
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.sampling import parse_rule
from ska_elements.protocols.snapshot import Snapshot


class View(Snapshot):
    """A client together with all that it has reported."""

    def __init__(self, client, wants):
        super().__init__(wants)
        self.client = client
        self.call = client.call
        self.history = []

    def update(self, name, reading):
        self.history.append((name, reading))
        super().update(name, reading)

    @property
    def points(self):
        return {point.name: point for point in self.description.points}

    def value(self, name):
        reading, point = self.readings.get(name), self.points.get(name)
        if reading is None or reading.quality is Quality.INVALID:
            return None
        return point.labels[reading.value] if point.dtype is DataType.ENUM else reading.value

    async def request(self, *words):
        return json.loads(await self.call("Request", list(words)))

    async def reaches(self, name, value):
        await self.until(lambda: name in self.readings and self.value(name) == value)

    async def sync(self):
        """Return when everything that the server has sent so far has been read."""
        await self.call("watchdog", [])

    async def loss(self):
        with pytest.raises(OSError) as caught:
            await self.until(lambda: False)
        return str(caught.value)


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as stack:
        yield stack
    await asyncio.sleep(0)


@pytest.fixture
def connect(stack):
    """Follow a port, or a scripted server."""

    async def connect(peer, wants=lambda name: True, sampling=(), wait=True, **options):
        port = peer if isinstance(peer, int) else await stack.enter_async_context(peer.serving())
        rules = tuple(map(parse_rule, sampling))
        options = Options("127.0.0.1", port, sampling=rules, **{"poll_period": 0.02, **options})
        view = View(KatcpClient(options), wants)
        await stack.enter_async_context(view.following(view.client))
        if wait:
            await view.until(lambda: view.is_connected)
        return view

    return connect


@pytest.fixture
def eventually():
    """Wait for a condition that no report to the sink announces."""

    async def eventually(condition):
        async with asyncio.timeout(20):
            while not condition():
                await asyncio.sleep(0.005)

    return eventually
