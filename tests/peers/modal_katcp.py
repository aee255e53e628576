"""An aiokatcp instrument that forgets its set-up with each connection. Run it with a PORT."""

import asyncio
import sys

import aiokatcp
from aiokatcp import Sensor


class Modal(aiokatcp.DeviceServer):
    """`?tune` and the sensor `locked` exist only after `?mode`, and nothing announces them."""

    VERSION = BUILD_STATE = "modal-1"

    def __init__(self, port):
        super().__init__("127.0.0.1", port)
        self._request_handlers = dict(self._request_handlers)
        self._tune = self._request_handlers["tune"]
        self.heard, self.brake = [], True
        self._forget()

    def _forget(self):
        self._request_handlers.pop("tune", None)
        self.sensors.pop("locked", None)
        self.heard.clear()

    async def request_configure(self, ctx, option: str, value: str):
        """Set an option."""
        self.heard.append(f"configure {option} {value}")

    async def request_mode(self, ctx, mode: str):
        """Change the mode."""
        if self.brake:
            raise aiokatcp.FailReply("the brake is on")
        self.heard.append(f"mode {mode}")
        self._request_handlers["tune"] = self._tune
        self.sensors.add(Sensor(bool, "locked", initial_status=Sensor.Status.NOMINAL))

    async def request_tune(self, ctx, band: int):
        """Tune, and lock a little later."""
        self.heard.append(f"tune {band}")
        self.loop.call_later(0.5, self.sensors["locked"].set_value, True)

    async def request_heard(self, ctx):
        """List what has been done since the last restart."""
        return tuple(self.heard)

    async def request_release(self, ctx):
        """Release the brake."""
        self.brake = False

    async def request_reboot(self, ctx, how: str):
        """Forget the set-up, and either drop the connection or only greet again."""
        self._forget()
        if how == "greet":
            self.mass_inform("version-connect", "katcp-protocol", "5.1-MIB")
        else:
            self.loop.call_later(0.05, ctx.conn._transport.close)


async def main(port):
    server = Modal(port)
    await server.start()
    print("listening", flush=True)
    await server.join()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
