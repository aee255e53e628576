"""A positioner with slow slews, and a weather station, on aiokatcp.

    python -m tests.peers.positioner POSITIONER_PORT WEATHER_PORT

The weather station's `?link 0` cuts the positioner's cable, and `?link 1` mends it.
"""

import asyncio
import contextlib
import enum
import sys

import aiokatcp
from aiokatcp import Sensor

SLEW, STOW = 20, 2


class Mode(enum.Enum):
    IDLE = 0
    SLEW = 1
    TRACK = 2
    STOWING = 3
    STOW = 4


class Instrument(aiokatcp.DeviceServer):
    VERSION = BUILD_STATE = "peer-1.0"

    def __init__(self, port, **sensors):
        super().__init__("127.0.0.1", port)
        for name, kind in sensors.items():
            name = name.replace("_", "-")
            self.sensors.add(Sensor(kind, name, name, initial_status=Sensor.Status.NOMINAL))


class Positioner(Instrument):
    _move = None

    async def request_slew(self, ctx, az: float, el: float):
        """Set off for a target."""
        self._go(Mode.SLEW, Mode.TRACK, SLEW)

    async def request_stow(self, ctx):
        """Set off for the stow position."""
        if self.sensors["mode"].value not in (Mode.STOWING, Mode.STOW):
            self._go(Mode.STOWING, Mode.STOW, STOW)

    def _go(self, moving, there, seconds):
        def be(mode):
            self.sensors["mode"].value = mode
            self.sensors["on-target"].value = mode is Mode.TRACK

        if self._move:
            self._move.cancel()
        be(moving)
        self._move = asyncio.get_running_loop().call_later(seconds, be, there)


class Cable:
    def __init__(self, port, far_port):
        self._port, self._far_port, self._ends = port, far_port, []

    async def mend(self):
        self._server = await asyncio.start_server(self._join, "127.0.0.1", self._port)

    async def cut(self):
        self._server.close()
        while self._ends:
            self._ends.pop().transport.abort()

    async def _join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._far_port)
        self._ends += [writer, far_writer]
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(4096):
                writer.write(data)


class Weather(Instrument):
    async def request_blow(self, ctx, speed: float):
        """Set the wind."""
        self.sensors["wind"].value = speed

    async def request_link(self, ctx, is_whole: int):
        """Mend or cut the positioner's cable."""
        await (self.cable.mend() if is_whole else self.cable.cut())


async def main(positioner_port, weather_port):
    positioner = Positioner(0, mode=Mode, on_target=bool)
    await positioner.start()
    weather = Weather(weather_port, wind=float)
    weather.cable = Cable(positioner_port, positioner.sockets[0].getsockname()[1])
    await weather.cable.mend()
    await weather.start()
    print("listening", flush=True)
    await weather.join()


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
