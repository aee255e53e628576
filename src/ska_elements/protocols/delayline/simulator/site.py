"""Runs some delay lines: the VME, and each line's trolley, shear sensor and system controller."""

import asyncio
import contextlib
import functools
import itertools
import time
from collections.abc import AsyncIterator

import numpy as np

from ska_elements.protocols.delayline.codec import Codec, MessagePackCodec
from ska_elements.protocols.delayline.commands import LINES, Numbering, address
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.messages import Command, Message
from ska_elements.protocols.delayline.simulator.line import MAX_SPEED, Line, Mode
from ska_elements.protocols.delayline.simulator.station import HOOKS, Station

_STEPS = 30
"""In each second. Shear sensors report at every step, and the others at every third."""
_MAX_CATCH_UP = 10.0


class Simulator:
    """`speed` multiplies every rate, for finding the load that a bridge can take."""

    def __init__(
        self,
        lines: int = 1,
        codec: Codec | None = None,
        numbering: Numbering = Numbering.ONE_BASED,
        speed: int = 1,
    ) -> None:
        if not 1 <= lines <= LINES:
            raise ValueError(f"there can be 1 to {LINES} delay lines, not {lines}")
        self.numbering = numbering
        self.lines = {n: Line(n, time.time()) for n in numbering.trolleys[:lines]}
        self.data_sinks: dict[str, tuple[str, int]] = {}
        """Where the VME and each trolley listen for command data."""
        self._codec, self._speed = codec or MessagePackCodec(), speed
        station = functools.partial(Station, codec=self._codec, numbering=numbering, speed=speed)
        stations = [station("VME", list(self.lines.values()))]
        for line, kind in itertools.product(self.lines.values(), ("TRLY", "SHEAR", "SYSTEM")):
            stations.append(station(kind, [line]))
        self.stations = {each.name: each for each in stations}

    def read_hook(self, text: str) -> tuple[Station, str]:
        """Read `SUBSYSTEM HOOK`."""
        name, _, hook = " ".join(text.split()).rpartition(" ")
        if hook.lower() not in HOOKS:
            raise ValueError(f'"{text}" is not a subsystem followed by one of {", ".join(HOOKS)}')
        if address(name) not in self.stations:
            raise ValueError(f'"{name}" is not one of {", ".join(self.stations)}')
        return self.stations[address(name)], hook.lower()

    def inject(self, text: str) -> None:
        station, hook = self.read_hook(text)
        station.inject(hook)

    @contextlib.asynccontextmanager
    async def listening(self, host: str = "127.0.0.1", vme_port: int = 0) -> AsyncIterator[None]:
        """Take command data for the length of a block."""
        with contextlib.ExitStack() as stack:
            for name, station in self.stations.items():
                if station.kind in ("VME", "TRLY"):
                    server = await asyncio.get_running_loop().create_server(
                        functools.partial(self._data_connection, name, stack),
                        host,
                        vme_port if name == "VME" else 0,
                    )
                    stack.callback(server.close)
                    self.data_sinks[name] = (host, server.sockets[0].getsockname()[1])
            yield

    @contextlib.asynccontextmanager
    async def connecting(self, host: str, port: int) -> AsyncIterator[None]:
        """Keep every subsystem connected to a workstation for the length of a block."""
        tasks = [asyncio.create_task(s.stay_connected(host, port)) for s in self.stations.values()]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def run(self, seconds: int | None = None) -> None:
        """Move and report, for a time or until cancelled."""
        clock, period = asyncio.get_running_loop().time, 1 / (_STEPS * self._speed)
        began, epoch = clock(), time.time()
        offsets = np.arange(500) * (3 * period / 500)
        stations = list(self.stations.values())
        for step in range(seconds * _STEPS * self._speed) if seconds else itertools.count():
            late = clock() - began - (step + 1) * period
            if late > _MAX_CATCH_UP:
                began, epoch = began + late, epoch + late
            await asyncio.sleep(max(-late, 0))
            tick, phase = divmod(step, 3)
            if phase == 2:
                start = epoch + tick * 3 * period
                fast = {n: x.advance(start + offsets, 3 * period) for n, x in self.lines.items()}
                for number, station in enumerate(stations):
                    # Real subsystems stagger their telemetry too.
                    if (age := tick - number % 10) >= 0:
                        station.gather(start, fast)
                        if age % 10 == 9:
                            station.send_telemetry()
            for number, station in enumerate(stations):
                if station.kind == "SHEAR" or phase == (number // 3 + 2) % 3:
                    station.send_status()

    def _data_connection(self, name: str, stack: contextlib.ExitStack) -> Connection:
        def opened(connection: Connection) -> None:
            stack.callback(connection.close, "the simulator stopped")

        return Connection(self._codec, functools.partial(self._take_data, name), on_open=opened)

    def _take_data(self, sink: str, connection: Connection, message: Message) -> None:
        if not isinstance(message, Command) or not message.is_data or message.values is None:
            return
        label, values = address(message.label), message.values
        for number, line in self.lines.items():
            if (sink, label, len(values)) == ("VME", f"TRAJECTORY{number}", 23):
                line.take_trajectory(values)
            elif sink != f"TRLY{number}" or not np.isfinite(values).all():
                continue
            elif (label, len(values)) == ("TIPTILTOFFSET", 2) and line.tip_tilt:
                line.tip_tilt = (line.tip_tilt[0] + values[0], line.tip_tilt[1] + values[1])
            elif label in ("SLEW", "TRACK") and len(values) == 1 and _is_free(line):
                line.free_velocity = float(np.clip(values[0], -MAX_SPEED, MAX_SPEED))


def _is_free(line: Line) -> bool:
    return line.mode is Mode.IDLE and not line.direct_slew
