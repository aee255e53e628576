"""A dish on aiokatcp that stows at once: python -m tests.peers.stowing PORT."""

import asyncio
import enum
import sys
import time

import aiokatcp
from aiokatcp import Sensor


class Mode(enum.Enum):
    TRACK = 0
    STOW = 1


class Dish(aiokatcp.DeviceServer):
    VERSION = BUILD_STATE = "dish-1.0"

    def __init__(self, port):
        super().__init__("127.0.0.1", port)
        for kind, name in ((Mode, "mode"), (float, "stow-heard"), (int, "horns"), (int, "jammed")):
            self.sensors.add(Sensor(kind, name, name, initial_status=Sensor.Status.NOMINAL))

    async def request_stow(self, ctx):
        """Stow."""
        self.sensors["stow-heard"].value = time.time()
        if self.sensors["jammed"].value:
            raise aiokatcp.FailReply("the drive is jammed")
        self.sensors["mode"].value = Mode.STOW

    async def request_track(self, ctx, jammed: int = 0):
        """Leave stow, and perhaps jam there."""
        self.sensors["jammed"].value = jammed
        self.sensors["mode"].value = Mode.TRACK

    async def request_horn(self, ctx, times: int = 1):
        """Sound the horn."""
        self.sensors["horns"].value += times

    async def request_break_down(self, ctx):
        """Fail, after a moment."""
        await asyncio.sleep(0.2)
        raise aiokatcp.FailReply("it broke down")


async def main(port):
    dish = Dish(port)
    await dish.start()
    print("listening", flush=True)
    await dish.join()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
