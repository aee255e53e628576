"""Messages written out from the specification's tables, a second codec, and a bare subsystem."""

import asyncio
import contextlib
import json

import numpy as np

from ska_elements.protocols.delayline import MessagePackCodec
from ska_elements.protocols.delayline.client import DelayLineClient
from ska_elements.protocols.delayline.commands import Numbering
from ska_elements.protocols.delayline.options import Options
from ska_elements.protocols.snapshot import Snapshot

T0 = 1_700_000_000.0
CODES = {"int16": "H", "int32": "I", "int64": "L", "float32": "F", "float64": "D"}


class LineCodec:
    """JSON lines: unlike the shipped codec it has no length prefix, and is big-endian."""

    def encode(self, message):
        def array(values):
            dtype = values.dtype.newbyteorder(">")
            return {"type": dtype.str, "hex": values.astype(dtype).tobytes().hex()}

        return json.dumps(message, default=array).encode() + b"\n"

    def measure(self, head):
        return bytes(head).find(b"\n") + 1 or None

    def decode(self, frame):
        def typed(item):
            if isinstance(item, dict):
                return np.frombuffer(bytes.fromhex(item["hex"]), item["type"])
            return tuple(map(typed, item)) if isinstance(item, list) else item

        return typed(json.loads(bytes(frame)))


def unit(client="TRLY1", flags=None, numbers=None, utc=T0, config=1, logs=(), units="mm"):
    flags, numbers = flags or {}, numbers or {}
    labels = (tuple(flags), tuple(numbers), (units,) * len(numbers))
    arrays = np.array(list(flags.values()), np.int8), np.array(list(numbers.values()), float)
    return (client, config, len(logs), *logs, *labels, utc), *(a for a in arrays if a.size)


def ack(tag, flags=(1, 1, 1), source="WKSTN"):
    return (source, tag, np.array(flags, np.int8))


def stat(*units, acks=()):
    return ("MRO_DL", "STAT", 2, len(acks), *acks, *(part for each in units for part in each))


def chunk(
    stream, samples, rate=10, index=0, utc=T0, client="TRLY1", config=1, group=1, offset=0, meta=()
):
    samples = np.asarray(samples)
    size = len(samples) if samples.ndim == 1 else np.array(samples.shape[::-1], np.int32)
    code = CODES[samples.dtype.name]
    header = (client, config, group, offset, stream, rate, size, code, "V", index, utc)
    return header, *([meta] if meta else []), samples.ravel()


def tele(*chunks):
    return ("MRO_DL", "TELE", 1, *(part for each in chunks for part in each))


class Peer:
    def __init__(self, reader, writer, codec):
        self.reader, self.writer, self.codec = reader, writer, codec
        self._pending = b""

    def send(self, *messages):
        self.writer.write(b"".join(map(self.codec.encode, messages)))

    async def receive(self):
        async with asyncio.timeout(20):
            while not 0 < (size := self._size()) <= len(self._pending):
                data = await self.reader.read(65536)
                assert data, "the connection was closed"
                self._pending += data
        frame, self._pending = self._pending[:size], self._pending[size:]
        return self.codec.decode(memoryview(frame))

    async def closed(self):
        async with asyncio.timeout(20):
            with contextlib.suppress(ConnectionError):
                await self.reader.read()

    def _size(self):
        return self.codec.measure(memoryview(self._pending)) or 0


class Bench(Snapshot):
    """A listening client, and what it has reported."""

    def __init__(self, client, codec=None):
        super().__init__()
        self.client, self.call = client, client.call
        self.codec = codec or MessagePackCodec()
        self.peers = []
        self.history = []
        self.descriptions = 0

    async def describe(self, description):
        self.descriptions += 1
        await super().describe(description)

    def update(self, name, reading):
        self.history.append((name, reading))
        super().update(name, reading)

    def value(self, name):
        return self.readings[name].value if name in self.readings else None

    def point(self, name):
        return next((point for point in self.description.points if point.name == name), None)

    async def sees(self, name, value):
        await self.until(lambda: name in self.readings and np.array_equal(self.value(name), value))

    async def connect(self, name=None, port=None, **options):
        streams = await asyncio.open_connection("127.0.0.1", port or self.client.port, **options)
        self.peers.append(peer := Peer(*streams, self.codec))
        if name:
            peer.send(stat(unit(name, numbers={"Pos": 1.0})))
            await self.sees(f"{name}:Pos", 1.0)
        return peer


@contextlib.asynccontextmanager
async def following(client, codec=None):
    async with Bench(client, codec).following(client) as bench:
        await bench.until(lambda: bench.is_connected)
        try:
            yield bench
        finally:
            for peer in bench.peers:
                peer.writer.transport.abort()


def listening(**options):
    options = Options(**{"silence_timeout": 600, "numbering": Numbering.ONE_BASED, **options})
    return following(DelayLineClient(options), options.codec)
