"""What the protocols' targets share: a connection without a socket, and a sink that checks."""

import asyncio
import math
from unittest import mock

import numpy as np

from ska_elements.model import DataType, Quality
from ska_elements.protocols.snapshot import Snapshot

_TURNS = 12


class Checked(Snapshot):
    """Refuses a reading that does not fit its point."""

    async def describe(self, description):
        self._points = {point.name: point for point in description.points}
        assert len(self._points) == len(description.points), "two points have one name"
        await super().describe(description)

    def update(self, name, reading):
        if name not in self._names:
            return
        point, value = self._points[name], reading.value
        assert math.isfinite(reading.time), (point, reading)
        if reading.quality is Quality.INVALID:
            assert value is None and reading.reason, (point, reading)
        elif point.dtype is DataType.STRING:
            assert isinstance(value, list | tuple | np.ndarray if point.shape else str), point
        else:
            array = np.asarray(value, int if point.dtype is DataType.ENUM else point.dtype.value)
            assert array.ndim == len(point.shape) or not array.size, (point, reading)
            assert all(map(int.__le__, array.shape, point.shape)), (point, reading)
            assert not point.labels or ((array >= 0) & (array < len(point.labels))).all(), point
        super().update(name, reading)


class Transport(asyncio.Transport):
    """Takes whatever is written."""

    def __init__(self):
        super().__init__({"peername": ("127.0.0.1", 1)})
        self.is_open = True

    def write(self, data):
        pass

    def get_write_buffer_size(self):
        return 0

    def abort(self):
        self.is_open = False


async def converse(client, lines):
    """Give a TCP client some lines, each when it has dealt with the last. Return its sink."""
    transport, links = Transport(), []

    async def create_connection(factory, host, port):
        links.append(factory())
        links[0].connection_made(transport)

    with mock.patch.object(asyncio.get_running_loop(), "create_connection", create_connection):
        async with Checked().following(client) as sink:
            for line in [*lines, b""]:
                for _ in range(_TURNS):
                    await asyncio.sleep(0)
                if transport.is_open:
                    links[0].data_received(line)
    return sink
