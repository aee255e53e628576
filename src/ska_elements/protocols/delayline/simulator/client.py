"""A workstation together with the simulated lines that connect to it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from ska_elements.model import ElementError
from ska_elements.protocols.client import Client, Sink
from ska_elements.protocols.concurrency import until_one_ends
from ska_elements.protocols.delayline.client import DelayLineClient
from ska_elements.protocols.delayline.commands import Numbering
from ska_elements.protocols.delayline.options import Options
from ska_elements.protocols.delayline.simulator.site import Simulator


class SimulatedClient(Client):
    def __init__(self, simulator: Simulator, options: Options) -> None:
        self.simulator = simulator
        self._workstation = DelayLineClient(options)

    async def run(self, sink: Sink) -> None:
        await until_one_ends(self._workstation.run(sink), self._simulate())

    async def call(self, operation: str, argument: Any) -> Any:
        if operation != "SimulateFault":
            return await self._workstation.call(operation, argument)
        try:
            return self.simulator.inject(argument)
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None

    async def retune(self, **options: Any) -> None:
        own = ("expected", "data_sinks")
        await self._workstation.retune(**{k: v for k, v in options.items() if k not in own})

    def part_for(self, operation: str, argument: Any) -> str:
        return self._workstation.part_for(operation, argument)

    async def _simulate(self) -> None:
        await self._workstation.listening.wait()
        self.clock_meter = self._workstation.clock_meter
        async with self.simulator.connecting("127.0.0.1", self._workstation.port):
            await self.simulator.run()


@asynccontextmanager
async def simulated(lines: int, options: Options) -> AsyncIterator[SimulatedClient]:
    """Use free loopback ports, so that no real subsystem can connect or be sent anything."""
    simulator = Simulator(lines, options.codec, options.numbering or Numbering.ONE_BASED)
    async with simulator.listening():
        yield SimulatedClient(
            simulator,
            replace(
                options,
                host="127.0.0.1",
                port=0,
                data_port=0,
                numbering=simulator.numbering,
                expected=tuple(simulator.stations),
                data_sinks=simulator.data_sinks,
            ),
        )
