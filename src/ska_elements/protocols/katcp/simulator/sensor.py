"""A simulated sensor, and one client's sampling of it."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ska_elements.parsing import values
from ska_elements.protocols.katcp.sampling import STRATEGIES

STATUSES = ("unknown", "nominal", "warn", "error", "failure", "unreachable", "inactive")
_SHORTEST_PERIOD = 0.001
_amount = values.number(0, 1e18)


@dataclass(eq=False)
class SimulatedSensor:
    """A value with a status. The parameters are a discrete sensor's options, or ranges."""

    name: str
    kind: str
    description: str
    value: Any
    unit: str = ""
    parameters: Sequence[Any] = ()
    status: str = "nominal"
    held: bool = False
    """Whether a test hook has taken the sensor from the simulation."""
    time: float = field(default_factory=time.time)
    observers: list[Callable[[], None]] = field(default_factory=list)

    def parse(self, word: str) -> Any:
        """Read a value of this sensor's type."""
        if self.kind == "discrete" and word not in self.parameters:
            raise ValueError(f'"{word}" is not one of {", ".join(self.parameters)}')
        parsers: dict[str, Callable[[str], Any]] = {
            "integer": values.integer(-(2**63), 2**63 - 1),
            "float": values.number(-math.inf, math.inf),
            "timestamp": values.number(0, 1e11),
            "boolean": values.boolean,
        }
        return parsers.get(self.kind, str)(word)

    def set(self, value: Any, status: str | None = None) -> None:
        """Take a new value. Without a status, it gets the one that it implies."""
        self.value, self.status, self.time = value, status or self._implied(value), time.time()
        for observer in self.observers:
            observer()

    def _implied(self, value: Any) -> str:
        if self.name == "device-status":
            return {"degraded": "warn", "fail": "error"}.get(value, "nominal")
        if self.name.startswith("fmeca."):
            return "warn" if value else "nominal"
        if self.kind not in ("integer", "float") or not self.parameters:
            return "nominal"
        low, high, lowest, highest = self.parameters
        return (
            "nominal" if low <= value <= high else "warn" if lowest <= value <= highest else "error"
        )


class Sampler:
    """Every strategy is a case of differential-rate."""

    def __init__(
        self, sensor: SimulatedSensor, words: Sequence[str], ticks: int, send: Callable[[], None]
    ) -> None:
        strategy, *given = self.words = words
        roles = STRATEGIES.get(strategy)
        if roles is None or (ticks != 1 and strategy.endswith("-rate")):
            raise ValueError(f'"{strategy}" is not a strategy')
        if len(given) != len(roles):
            raise ValueError(f"{strategy} takes {' '.join(roles) or 'no parameters'}")
        if "DIFFERENCE" in roles and sensor.kind not in ("integer", "float"):
            raise ValueError(f"{sensor.name} is not a number")
        numbers = {role: _amount(word) for role, word in zip(roles, given, strict=True)}
        self._difference = numbers.get("DIFFERENCE")
        self._shortest = numbers.get("PERIOD", numbers.get("SHORTEST", 0)) / ticks
        longest = numbers.get("PERIOD", numbers.get("LONGEST", math.inf)) / ticks
        self._longest = max(longest, _SHORTEST_PERIOD)
        self._sensor = sensor
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        """Send the present value, and then follow the strategy."""
        # First, so that a value is sent ahead of the sensors that follow from it.
        self._sensor.observers.insert(0, self._observe)
        if self.words[0] != "none":
            self._report()

    def stop(self) -> None:
        """Send no more."""
        self._sensor.observers.remove(self._observe)
        self._schedule(math.inf)

    def _report(self) -> None:
        self._sent = (self._sensor.value, self._sensor.status)
        self._sent_at = self._loop.time()
        self._schedule(self._sent_at + self._longest)
        self._send()

    def _schedule(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, self._report) if when < math.inf else None

    def _observe(self) -> None:
        if self.words[0] in ("none", "period") or not self._has_changed():
            return
        if self._loop.time() >= self._sent_at + self._shortest:
            self._report()
        else:
            self._schedule(self._sent_at + self._shortest)

    def _has_changed(self) -> bool:
        value, status = self._sent
        if self.words[0] == "auto" or status != self._sensor.status:
            return True
        if self._difference is None:
            return bool(value != self._sensor.value)
        return bool(abs(value - self._sensor.value) > self._difference)
