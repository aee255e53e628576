"""Test hooks. They are requests, so that any client, or a bridge's commands, can use them."""

import asyncio
import re
import time

from ska_elements.parsing import values
from ska_elements.protocols.katcp.simulator.sensor import STATUSES, SimulatedSensor
from ska_elements.protocols.katcp.simulator.server import LOG_LEVELS, Context, RefusedError, Server

_MOST_SENSORS = 10_000
_KINDS = ("integer", "float", "boolean", "timestamp", "discrete", "address", "string")
_seconds = values.number(0, 3600)


class Hooks:
    """Faults on demand."""

    def __init__(self, server: Server) -> None:
        self._server = server

    def request_sim_set(
        self, context: Context, name: str, value: str, status: str | None = None
    ) -> None:
        """Hold a sensor at a value until ?sim-release: NAME VALUE [STATUS]."""
        sensor = self._server.sensor(name)
        if status is not None and status not in STATUSES:
            raise ValueError(f'"{status}" is not one of {", ".join(STATUSES)}')
        parsed, sensor.held = sensor.parse(value), True
        sensor.set(parsed, status)

    def request_sim_release(self, context: Context, *names: str) -> None:
        """Give sensors back to the simulation; with no name, end every fault: [NAME...]."""
        for name in names or self._server.sensors:
            self._server.sensor(name).held = False
        if not names:
            self._server.failures.clear()
            self._server.delays.clear()
            self._server.clock_offset, self._server.sends_updates = 0.0, True

    def request_sim_add(
        self, context: Context, name: str, kind: str, value: str, *options: str
    ) -> None:
        """Add a sensor; the options are for a discrete one: NAME TYPE VALUE [OPTION...]."""
        if not re.fullmatch(r"[A-Za-z0-9._-]+", name):
            raise ValueError(f'"{name}" is not a sensor name')
        if kind not in _KINDS:
            raise ValueError(f'"{kind}" is not one of {", ".join(_KINDS)}')
        if name in self._server.sensors:
            raise RefusedError(f"there is a sensor {name} already")
        if len(self._server.sensors) >= _MOST_SENSORS:
            raise RefusedError(f"there are {_MOST_SENSORS} sensors already")
        labels = tuple(dict.fromkeys((value, *options))) if kind == "discrete" else ()
        sensor = SimulatedSensor(name, kind, "Added by a test hook", None, "", labels)
        sensor.set(sensor.parse(value))
        self._server.sensors[name] = sensor
        self._server.broadcast("interface-changed", "sensor", name, "added")

    def request_sim_remove(self, context: Context, name: str) -> None:
        """Remove a sensor: NAME."""
        del self._server.sensors[self._server.sensor(name).name]
        for connection in self._server.connections:
            if sampler := connection.samplers.pop(name, None):
                sampler.stop()
        self._server.broadcast("interface-changed", "sensor", name, "removed")

    def request_sim_fail(self, context: Context, name: str, reason: str = "hardware fault") -> None:
        """Make a request fail until ?sim-release: REQUEST [REASON]."""
        self._server.failures[self._breakable(name)] = reason

    def request_sim_delay(self, context: Context, name: str, seconds: str) -> None:
        """Make a request slow until ?sim-release: REQUEST SECONDS."""
        self._server.delays[self._breakable(name)] = _seconds(seconds)

    def request_sim_clock(self, context: Context, seconds: str) -> None:
        """Put the sensors' timestamps ahead, or behind, until ?sim-release: SECONDS."""
        self._server.clock_offset = values.number(-1e9, 1e9)(seconds)

    def request_sim_quiet(self, context: Context) -> None:
        """Accept sampling but send no updates, until ?sim-release."""
        self._server.sends_updates = False

    def request_sim_hang(self, context: Context, seconds: str) -> None:
        """Fall silent, with the connections open, and then drop them: SECONDS."""
        duration, server, loop = _seconds(seconds), self._server, asyncio.get_running_loop()
        loop.call_soon(setattr, server, "mute_until", time.monotonic() + duration)
        # Updates are lost meanwhile, so a client that stayed would be left with old values.
        loop.call_later(duration, server.disconnect, "recovering from a hang")

    def request_sim_drop(self, context: Context, seconds: str = "0") -> None:
        """Close every connection, and take no more for a while: [SECONDS]."""
        self._server.disconnect("dropped by a test hook", _seconds(seconds))

    def request_sim_garble(self, context: Context, line: str = "#not_a message \\q") -> None:
        """Send a line as it is; by default, a malformed one: [LINE]."""
        for connection in self._server.connections:
            self._server.write(connection, line.encode("latin-1") + b"\n")

    def request_sim_log(self, context: Context, level: str, message: str) -> None:
        """Log a message: LEVEL MESSAGE."""
        if level not in LOG_LEVELS[1:-1]:
            raise ValueError(f'"{level}" is not one of {", ".join(LOG_LEVELS[1:-1])}')
        self._server.log(level, message)

    def _breakable(self, name: str) -> str:
        if name not in self._server.requests or name.startswith("sim-"):
            raise RefusedError(f"{name} is not a request that can be made to misbehave")
        return name
