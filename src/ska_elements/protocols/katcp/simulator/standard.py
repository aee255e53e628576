"""The requests that the KATCP specification defines."""

import functools
import inspect
import math
from collections.abc import Iterable, Sequence
from typing import Any

from ska_elements.protocols.katcp.simulator.sensor import Sampler, SimulatedSensor
from ska_elements.protocols.katcp.simulator.server import (
    LOG_LEVELS,
    Connection,
    Context,
    RefusedError,
    Server,
)


class StandardRequests:
    """Each method returns the arguments that follow `ok`."""

    def __init__(self, server: Server) -> None:
        self._server = server

    def request_watchdog(self, context: Context) -> None:
        """Check that the instrument answers."""

    def request_halt(self, context: Context) -> None:
        """Close every connection, and take no more."""
        self._server.disconnect("halting", math.inf)

    def request_restart(self, context: Context) -> None:
        """Close every connection, and release the sensors that test hooks hold."""
        for sensor in self._server.sensors.values():
            sensor.held = False
        self._server.disconnect("restarting")

    def request_help(self, context: Context, name: str | None = None) -> list[int]:
        """Describe the requests: [NAME]."""
        requests = self._server.requests
        return _send(context, ((n, inspect.getdoc(requests[n])) for n in self._requests(name)))

    def request_request_timeout_hint(self, context: Context, name: str | None = None) -> list[int]:
        """Say how many seconds slow requests may take: [NAME]."""
        hints = self._server.hints
        names = hints if name is None else self._requests(name)
        return _send(context, ((each, hints.get(each, 0)) for each in names))

    def request_version_list(self, context: Context) -> list[int]:
        """List the versions of the instrument's parts."""
        return _send(context, self._server.versions)

    def request_client_list(self, context: Context) -> list[int]:
        """List the addresses of the clients."""
        return _send(context, ([each.address] for each in self._server.connections))

    def request_log_level(self, context: Context, level: str | None = None) -> list[str]:
        """Get or set the lowest level that is logged: [LEVEL]."""
        if level is not None and level not in LOG_LEVELS:
            raise ValueError(f'"{level}" is not one of {", ".join(LOG_LEVELS)}')
        self._server.log_level = level or self._server.log_level
        return [self._server.log_level]

    def request_sensor_list(self, context: Context, name: str | None = None) -> list[int]:
        """Describe the sensors: [NAME]."""
        sensors = self._sensors(name)
        return _send(
            context, ((s.name, s.description, s.unit, s.kind, *s.parameters) for s in sensors)
        )

    def request_sensor_value(self, context: Context, name: str | None = None) -> list[int]:
        """Read the sensors: [NAME]."""
        return _send(context, map(self._server.reading, self._sensors(name)))

    def request_sensor_sampling(self, context: Context, names: str, *strategy: str) -> list[str]:
        """Get or set when a sensor is reported: NAME[,NAME...] [STRATEGY [PARAMETER...]]."""
        server, connection = self._server, context.connection
        in_bulk = bool(strategy) and server.protocol == "5.1"
        sensors = [server.sensor(name) for name in (names.split(",") if in_bulk else [names])]
        if not strategy:
            present = connection.samplers.get(names)
            return [names, *(present.words if present else ["none"])]
        samplers = {
            sensor.name: Sampler(
                sensor, strategy, server.ticks, functools.partial(self._report, connection, sensor)
            )
            for sensor in sensors
        }
        for name, sampler in samplers.items():
            if name in connection.samplers:
                connection.samplers[name].stop()
            connection.samplers[name] = sampler
            sampler.start()
        return [names, *strategy]

    def _report(self, connection: Connection, sensor: SimulatedSensor) -> None:
        if self._server.sends_updates:
            self._server.inform(connection, "sensor-status", *self._server.reading(sensor))

    def _sensors(self, name: str | None) -> Iterable[SimulatedSensor]:
        return self._server.sensors.values() if name is None else [self._server.sensor(name)]

    def _requests(self, name: str | None) -> list[str]:
        if name is not None and name not in self._server.requests:
            raise RefusedError(f"there is no request {name}")
        return sorted(self._server.requests) if name is None else [name]


def _send(context: Context, informs: Iterable[Sequence[Any]]) -> list[int]:
    listed = list(informs)
    for arguments in listed:
        context.inform(*arguments)
    return [len(listed)]
