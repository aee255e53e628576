"""A bridge whose instrument never stops changing its description."""

import asyncio
import itertools

from ska_elements.devices import Bridge, serve, setting
from ska_elements.model import Description, Operation, Reading
from ska_elements.parsing import values
from ska_elements.protocols import Client
from tests.peers.rig import make_point


class Restless(Client):
    def __init__(self, count):
        self.count = count

    async def run(self, sink):
        for turn in itertools.count():
            points = [make_point(f"p{turn % 2}-{number}") for number in range(self.count)]
            points += [make_point("turn", "int64"), make_point("slow", writable=True)]
            await sink.describe(Description(tuple(points), (Operation(f"op{turn % 2}"),)))
            for point in points:
                sink.update(point.name, Reading.now(turn))
            sink.connected()

    async def write(self, point, value):
        await asyncio.sleep(value)


class RestlessBridge(Bridge):
    """Replaces most of its attributes as fast as it can."""

    Count = setting(values.integer(1, 10_000), "How many attributes come and go.", "20")

    def client(self):
        return Restless(self.Count)


if __name__ == "__main__":
    serve(RestlessBridge, name="ElementServer")
