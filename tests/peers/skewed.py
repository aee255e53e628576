"""An element team's own bridge, which knows nothing of clocks but its instrument's stamps."""

import asyncio
import time

from tango.server import run

from ska_elements.devices import Bridge
from ska_elements.model import DataType, Description, Point, Reading
from ska_elements.protocols import Client


class SkewedClient(Client):
    skew = 0.0

    async def run(self, sink):
        skew = Point("skew", DataType.FLOAT64, writable=True)
        await sink.describe(Description((skew, Point("old", DataType.FLOAT64))))
        sink.connected()
        while True:
            sink.update("old", Reading(1.0, 1e9))
            sink.update("skew", Reading(self.skew, time.time() + self.skew))
            await asyncio.sleep(0.2)

    async def write(self, point, value):
        self.skew = value


class SkewedBridge(Bridge):
    """Its instrument's clock is wrong by as much as is written."""

    def client(self):
        return SkewedClient()


if __name__ == "__main__":
    run([SkewedBridge])
