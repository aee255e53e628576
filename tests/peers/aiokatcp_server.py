"""An instrument on aiokatcp. As a process: python -m tests.peers.aiokatcp_server PORT."""

import asyncio
import enum
import sys

import aiokatcp
from aiokatcp import Sensor


class Mode(enum.Enum):
    IDLE = 0
    GOING_TO_STOW = 1


class Instrument(aiokatcp.DeviceServer):
    VERSION = "peer-1.2"
    BUILD_STATE = "peer-1.2.3"

    def __init__(self, port=0):
        super().__init__("127.0.0.1", port, limit=2**26)
        self.gate = asyncio.Event()
        self.seen = []
        for kind, name, value, unit in [
            (float, "rx.lna-temp", 18.5, "K"),
            (int, "count", 7, ""),
            (bool, "locked", True, ""),
            (Mode, "mode", Mode.GOING_TO_STOW, ""),
            (str, "note", "two words", ""),
            (aiokatcp.Timestamp, "synced", aiokatcp.Timestamp(1600000000.5), "s"),
            (aiokatcp.Address, "peer", aiokatcp.Address.parse(b"[::1]:80"), ""),
            (aiokatcp.DeviceStatus, "device-status", aiokatcp.DeviceStatus.OK, ""),
            (bool, "fmeca.FD0001", False, ""),
        ]:
            self.add(kind, name, value, unit)

    def add(self, kind, name, value, unit=""):
        sensor = Sensor(kind, name, f"About {name}", unit)
        sensor.set_value(value, Sensor.Status.NOMINAL, 1700000000.25)
        self.sensors.add(sensor)

    async def _handle_request(self, ctx):
        self.seen.append(ctx.req)
        await super()._handle_request(ctx)

    async def request_set(self, ctx, name: str, value: bytes, status: Sensor.Status, at: float = 0):
        """Set a sensor."""
        sensor = self.sensors[name]
        sensor.set_value(aiokatcp.decode(sensor.stype, value), status, at or None)

    async def request_add(self, ctx, name: str):
        """Add an integer sensor."""
        self.add(int, name, 42)
        self.mass_inform("interface-changed", "sensor-list")

    async def request_remove(self, ctx, name: str):
        """Remove a sensor."""
        del self.sensors[name]
        self.mass_inform("interface-changed", "sensor-list")

    async def request_echo(self, ctx, *words: bytes):
        """Return the arguments, and send each as an inform."""
        for word in words:
            ctx.inform(word)
        return words

    async def request_big(self, ctx, size: int, as_inform: bool = False):
        """Send a long argument."""
        if as_inform:
            return ctx.inform(b"x" * size)
        return b"x" * size

    async def request_gated(self, ctx, word: str):
        """Return the argument once ?open-gate has come."""
        await self.gate.wait()
        return word

    async def request_waiting(self, ctx):
        """Count the ?gated requests so far."""
        return sum(request.name == "gated" for request in self.seen)

    async def request_open_gate(self, ctx):
        """Let ?gated reply."""
        self.gate.set()

    async def request_status(self, ctx):
        """Share a name with Tango's command, as a ROACH2's request does."""
        return "programmed"

    async def request_refuse(self, ctx):
        """Fail."""
        raise aiokatcp.FailReply("the brake is on")

    async def request_say(self, ctx, message: str):
        """Log an error."""
        self.mass_inform("log", "error", 1700000000.0, "drive", message)


async def main(port):
    server = Instrument(port)
    await server.start()
    print("listening", flush=True)
    await server.join()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
