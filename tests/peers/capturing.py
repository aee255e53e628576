"""An instrument on aiokatcp that points and captures, and prints each such request."""

import asyncio
import sys

import aiokatcp


class Capturing(aiokatcp.DeviceServer):
    VERSION = "capturing-1.0"
    BUILD_STATE = "capturing-1.0.0"

    async def request_point(self, ctx, azimuth: str) -> None:
        """Point at an azimuth."""
        print("?point", azimuth)

    async def request_capture_start(self, ctx, stream: str) -> None:
        """Start a stream."""
        print("?capture-start", stream)

    async def request_capture_stop(self, ctx, stream: str) -> None:
        """Stop a stream."""
        print("?capture-stop", stream)


async def main():
    server = Capturing("127.0.0.1", int(sys.argv[1]))
    await server.start()
    await server.join()


if __name__ == "__main__":
    asyncio.run(main())
