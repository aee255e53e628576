"""The device server of the trials that need a real device."""

import asyncio
import threading

from tango.server import command

from benchmarks.limits.trials import numbered
from ska_elements.devices import Bridge, Logger, long_running, serve
from ska_elements.logs.record import LoggingLevel, Record
from ska_elements.model import Description, Health, HealthState, Operation, Reading
from ska_elements.protocols import Client
from ska_elements.runtime.publish import dynamic
from tests.peers.rig import Rig

POINTS = 1000
"""Stands in for the limit on dynamic attributes, which Tango cannot add within the cap on time."""


class Overdone(Rig):
    @command(dtype_in=int)
    def Complain(self, count):
        self.set_health("rig", Health(HealthState.DEGRADED, tuple(numbered("r@ ", count).split())))

    @command(dtype_in=float)
    def Stamp(self, moment):
        self.signals["level"].update(Reading(1.0, moment))

    @long_running()
    def Ignore(self, task):
        threading.Event().wait()


class Topmost(Logger):
    @command(dtype_in=int)
    def Collect(self, levels):
        """Take one record from each level of Loggers below."""
        loggers = tuple(numbered("x/log/@ ", levels).split())
        for level in range(1, levels + 1):
            self._take_fetched(Record(1.7e9, LoggingLevel.ERROR, "x/y/z", "far", loggers[:level]))


class _Operations(Client):
    def __init__(self, count):
        self._names = numbered("op@ ", count).split()

    async def run(self, sink):
        await sink.describe(Description((), tuple(Operation(name, "") for name in self._names)))
        sink.connected()
        await asyncio.Event().wait()


class Operated(Bridge):
    """Its instrument has no operations until `Offer` and Init."""

    offered = 0

    @command(dtype_in=int)
    def Offer(self, count):
        Operated.offered = count

    def client(self):
        return _Operations(self.offered)


if __name__ == "__main__":
    dynamic.MAX_POINTS = POINTS
    serve(Overdone, Operated, Topmost, name="ElementServer")
