"""An instrument whose values tell their own age: python -m ... PROTOCOL ADDRESS BRIDGE RECORD.

Each `tick` is the monotonic clock, which all namespaces share. `level` changes only on orders,
which come as lines of JSON on standard input, and `spare` is a tick that comes and goes. `beat` is
a tick that can be held. The file RECORD gets a line of JSON whenever the values are made.
"""

import asyncio
import collections
import contextlib
import json
import random
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path

PERIOD = 0.25
TICKS = ("tick", "tick2", "tick3", "tick4")

_true_time = time.time


@dataclass
class Orders:
    level: float = 0.0
    spare: str | None = "float"
    """Its type, or None while there is none."""
    garbage: str | None = None
    """`noise` comes between the messages, and `babble` in their place."""
    age: float = 0.0
    """Seconds by which the ticks lag, for showing that this is noticed."""
    clock: float = 0.0
    """Seconds by which its time of day is ahead."""
    is_beating: bool = True
    is_quiet: bool = False
    """Whether it sends no updates, though it answers requests. For KATCP and the plain device."""
    is_bulky: bool = False
    """Whether it also sends the large value `bulk`. MCS has no room for one."""
    chatter: tuple[str, float] | None = None
    """An attribute of the plain device, and how many times a second it changes."""


class Instrument:
    def __init__(self, address, bridge, record):
        self.address, self.bridge = address, bridge
        self.orders = Orders()
        self._random = random.Random(0)
        self._record = Path(record).open("a", buffering=1)  # noqa: SIM115
        self._beat = 0.0
        time.time = lambda: _true_time() + self.orders.clock

    def values(self):
        now = time.monotonic() - self.orders.age
        spare = {"float": {"spare": now}, "int": {"spare": int(now) + 1}, None: {}}
        self._beat = now if self.orders.is_beating else self._beat
        values = dict.fromkeys(TICKS, now) | {"level": self.orders.level, "beat": self._beat}
        self._record.write(json.dumps(values | {"at": time.monotonic()}) + "\n")
        return values | spare[self.orders.spare]

    def garbled(self, message):
        """The pieces to send for a message."""
        if not self.orders.garbage:
            return [message]
        junk = self._random.randbytes(self._random.randrange(1, 300)) + b"\n"
        return [junk, message] if self.orders.garbage == "noise" else [junk]

    def garble(self, transport):
        write = transport.write
        transport.write = lambda message: write(b"".join(self.garbled(message)))

    def listening(self, attend, port):
        from ska_elements.protocols.server import serving

        async def attend_garbled(reader, writer):
            self.garble(writer.transport)
            await attend(reader, writer)

        return serving(attend_garbled, self.address, port)


class Katcp(Instrument):
    def running(self):
        from ska_elements.protocols.katcp.simulator.server import Server
        from ska_elements.protocols.katcp.simulator.standard import StandardRequests

        self.server = Server("5.1")
        self.server.offer(StandardRequests(self.server))
        inform = self.server.inform

        def inform_unless_quiet(connection, name, *arguments):
            if not (self.orders.is_quiet and name == "sensor-status"):
                inform(connection, name, *arguments)

        self.server.inform = inform_unless_quiet
        return self.listening(self.server.attend, 7147)

    def step(self):
        from ska_elements.protocols.katcp.simulator.sensor import SimulatedSensor

        sensors, values = self.server.sensors, self.values()
        values["bulk"] = f"{values['tick']:020.6f}" * 200_000 * self.orders.is_bulky
        for name in sensors.keys() - values.keys():
            del sensors[name]
            self.server.broadcast("interface-changed", "sensor", name, "removed")
        for name, value in values.items():
            if name not in sensors:
                kind = {int: "integer", float: "float", str: "string"}[type(value)]
                sensors[name] = SimulatedSensor(name, kind, name, value)
                self.server.broadcast("interface-changed", "sensor", name, "added")
            elif sensors[name].value != value:
                sensors[name].set(value)


class Secop(Instrument):
    def running(self):
        from ska_elements.protocols.secop.node import Module, Node

        self.node = Node({"equipment_id": "campaign", "description": "Tells the time."})
        self.node.modules["m"] = Module("Tells the time.", [], {})
        return self.listening(self.node.attend, 10767)

    def step(self):
        from ska_elements.protocols.secop.node import Accessible

        parameters, values = self.node.modules["m"].accessibles, self.values()
        values["bulk"] = [round(values["tick"], 1)] * 50_000 * self.orders.is_bulky
        if parameters.keys() != values.keys():
            parameters.clear()
            for name, value in values.items():
                kind = "int" if isinstance(value, int) else "double"
                info = {"type": kind, "min": 0, "max": 2**31}
                if name == "bulk":
                    info = {"type": "array", "members": info, "maxlen": 50_000}
                parameters[name] = Accessible(name, info, value)
            self.node.disconnect()
        for name, value in values.items():
            if parameters[name].value != value:
                self.node.set(f"m:{name}", value)


class Mcs(Instrument):
    @contextlib.asynccontextmanager
    async def running(self):
        from ska_elements.protocols.mcs.mib_file import load_mib
        from ska_elements.protocols.mcs.simulator import simulate
        from ska_elements.protocols.mcs.subsystem import Subsystem

        self.subsystem = Subsystem("SHL", load_mib(Path(__file__).with_name("mib.yaml")))
        self.step()
        async with simulate(self.address, 1738, self.subsystem, 1739) as simulator:
            handle, send = self.subsystem.handle, simulator._send
            # So that no two replies have the same tick.
            self.subsystem.handle = lambda *request: self.step() or handle(*request)
            simulator._send = lambda reply, to: [send(piece, to) for piece in self.garbled(reply)]
            yield

    def step(self):
        self.subsystem.values.pop("spare", None)
        self.subsystem.values |= {name: str(x).encode() for name, x in self.values().items()}


class DelayLine(Instrument):
    @contextlib.asynccontextmanager
    async def running(self):
        from ska_elements.protocols.delayline.codec import MessagePackCodec
        from ska_elements.protocols.delayline.connection import Connection

        async def stay_connected():
            while True:
                if not self.connection or self.connection.reason:
                    with contextlib.suppress(OSError):
                        opening = asyncio.get_running_loop().create_connection(
                            lambda: Connection(MessagePackCodec(), lambda *_: None),
                            self.bridge,
                            5000,
                        )
                        transport, self.connection = await asyncio.wait_for(opening, 2)
                        # Or the kernel would take minutes to give up on a partition.
                        link = transport.get_extra_info("socket")
                        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 10_000)
                        self.garble(transport)
                await asyncio.sleep(PERIOD)

        self.connection, self.names, self.config = None, (), 0
        self.indices = collections.Counter()
        task = asyncio.create_task(stay_connected())
        yield
        task.cancel()

    def step(self):
        import numpy as np

        from ska_elements.protocols.delayline import messages

        values = self.values()
        if self.names != tuple(values):
            self.names, self.config = tuple(values), self.config + 1
        if not self.orders.is_beating:
            del values["beat"]
        layout = messages.Layout((), tuple(values), ("s",) * len(values))
        arrays = np.empty(0, np.int8), np.array(list(values.values()), float)
        unit = messages.Unit("VME", self.config, time.time(), layout, *arrays)
        chunks, rates = [], {"tick": 5000} | ({"bulk": 1_000_000} if self.orders.is_bulky else {})
        for name, rate in rates.items():
            samples = np.full(int(rate * PERIOD), values["tick"])
            stream = ("VME", self.config, 0, 0, name, rate, "s", self.indices[name])
            chunks.append(messages.Chunk(*stream, time.time() - PERIOD, samples))
            self.indices[name] += len(samples)
        if self.connection and not self.connection.reason:
            self.connection.send(messages.Status((unit,)))
            self.connection.send(messages.Telemetry(tuple(chunks)))


async def operate(instrument):
    lines = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(lines), sys.stdin
    )

    async def obey():
        instrument.orders = Orders(**json.loads(await lines.readline()))

    await obey()
    async with instrument.running():
        while True:
            instrument.step()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(obey(), PERIOD)


if __name__ == "__main__":
    kind = {"katcp": Katcp, "secop": Secop, "mcs": Mcs, "delayline": DelayLine}[sys.argv[1]]
    asyncio.run(operate(kind(*sys.argv[2:])))
