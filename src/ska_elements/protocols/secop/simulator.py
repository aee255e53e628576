"""A simulated SECoP node: a cryostat, one parameter of every type, and faults on command."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from ska_elements.protocols.concurrency import running
from ska_elements.protocols.secop.datainfo import Info
from ska_elements.protocols.secop.node import Accessible, Module, Node
from ska_elements.protocols.server import serving

_TICK = 0.25
_NOISE = 0.002

_CODES = {"DISABLED": 0, "IDLE": 100, "STANDBY": 130, "WARN": 200, "BUSY": 300, "ERROR": 400}
_CODE = {"type": "enum", "members": _CODES}
_TEXT = {"type": "string", "isUTF8": True}
_STATUS = {"type": "tuple", "members": [_CODE, _TEXT]}
_IDLE = [100, "at target"]
_BUSY = [300, "ramping"]


class Simulator(Node):
    """The node, and what goes on in it."""

    port = 0

    def __init__(self) -> None:
        super().__init__(
            {
                "equipment_id": "simulated_cryostat",
                "description": "A simulated cryostat.",
                "firmware": "ska-elements simulator",
            }
        )
        self._temperature = 10.0
        self._forced = False
        self.modules = {"cryo": self._cryostat(), "types": _types(), "faults": self._faults()}

    async def evolve(self) -> None:
        """Move the temperature to its target at the ramp's rate, for ever."""
        while True:
            await asyncio.sleep(_TICK)
            gap = self.find("cryo:target").value - self._temperature
            step = self.find("cryo:ramp").value * _TICK / 60
            self._temperature += max(-step, min(step, gap))
            self.set("cryo:value", self._temperature + random.uniform(-_NOISE, _NOISE))
            if abs(gap) <= step:
                self._show(_IDLE)

    def _cryostat(self) -> Module:
        kelvin = _double(1.5, 325, "K") | {"fmtstr": "%.3f"}
        accessibles = {
            "value": Accessible(
                "The sample's temperature.", kelvin, self._temperature, uncertainty=_NOISE
            ),
            "status": Accessible("What the cryostat is doing.", _STATUS, _IDLE),
            "target": Accessible("The temperature to reach.", kelvin, 10.0, self._drive),
            "ramp": Accessible("The rate of change.", _double(0.1, 6000, "K/min"), 60.0, _keep),
            "stop": _command("Stay at the present temperature.", self._stop),
        }
        return Module("A cryostat.", ["Drivable", "Writable", "Readable"], accessibles)

    def _drive(self, target: float) -> None:
        self.log("cryo", "info", f"driving to {target:g} K")
        self._show(_BUSY)

    def _stop(self, _: None) -> None:
        self.set("cryo:target", self._temperature)
        self._show(_IDLE)

    def _show(self, status: list[Any]) -> None:
        if not self._forced and self.find("cryo:status").value != status:
            self.set("cryo:status", status)

    def _faults(self) -> Module:
        seconds = _double(0, 3600, "s")
        commands = {
            "status": _command("Hold the cryostat in a status.", self._force, _CODE),
            "fail": _command("Make module:parameter report an error.", self._fail, _TEXT),
            "delay": _command("Answer reads, changes and commands late.", self._delay, seconds),
            "skew": _command("Put the clock ahead.", self._skew, _double(-1e6, 1e6, "s")),
            "quiet": _command("Send no updates.", self._quiet),
            "clear": _command("Undo status, fail, delay, skew and quiet.", self._clear),
            "send": _command("Send any line to every client.", self._inject, _TEXT),
            "hang": _command("Fall silent for a time.", _after_reply(self._hang), seconds),
            "drop": _command("Close every connection.", _after_reply(lambda _: self.disconnect())),
            "rebuild": _command("Add or remove a module, and close.", _after_reply(self._rebuild)),
        }
        return Module("Faults to try.", [], {f"_{name}": each for name, each in commands.items()})

    def _force(self, code: int) -> None:
        self._forced = True
        self.log("cryo", "error", f"status forced to {code}")
        self.set("cryo:status", [code, "simulated fault"])

    def _fail(self, name: str) -> None:
        parameter = self.find(name)
        parameter.error = "simulated fault"
        self.set(name, parameter.value)

    def _delay(self, seconds: float) -> None:
        self.reply_delay = seconds

    def _skew(self, seconds: float) -> None:
        self.clock_offset = seconds

    def _quiet(self, _: None) -> None:
        self.sends_updates = False

    def _clear(self, _: None) -> None:
        self.sends_updates = True
        self._forced, self.reply_delay, self.clock_offset = False, 0, 0
        self._show(_IDLE if self.find("cryo:target").value == self._temperature else _BUSY)
        for name, module in self.modules.items():
            for short, parameter in module.accessibles.items():
                if parameter.error:
                    parameter.error = ""
                    self.set(f"{name}:{short}", parameter.value)

    def _inject(self, line: str) -> None:
        self.broadcast(line.encode(errors="replace") + b"\n")

    def _hang(self, seconds: float) -> None:
        self.silent_until = time.monotonic() + seconds
        # Clients missed updates and replies, which only a new connection makes up for.
        asyncio.get_running_loop().call_later(seconds, self.disconnect)

    def _rebuild(self, _: None) -> None:
        if not self.modules.pop("helium", None):
            accessibles = {
                "value": Accessible("The helium level.", _double(0, 100, "%"), 82.5),
                "status": Accessible("The meter's status.", _STATUS, [100, ""]),
            }
            self.modules["helium"] = Module("A level meter.", ["Readable"], accessibles)
        self.disconnect()


@contextlib.asynccontextmanager
async def simulate(host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[Simulator]:
    """Run a simulator for the length of a block. Port 0 picks a free one."""
    simulator = Simulator()
    async with serving(simulator.attend, host, port) as simulator.port, running(simulator.evolve()):
        yield simulator


def _types() -> Module:
    number = {"type": "double"}
    scaled = {"type": "scaled", "scale": 0.1, "min": 3, "max": 2500, "unit": "kΩ"}
    gaps = {"type": "enum", "members": {"reverse": -1, "off": 0, "fast": 10}}
    struct = {"type": "struct", "members": {"p": number, "i": number}, "optional": ["i"]}
    # The type `matrix` came with SECoP 2.0, and frappy's client refuses a node that has one.
    rows = {"type": "array", "members": {"type": "blob", "maxbytes": 8}, "maxlen": 8}
    samples: dict[str, tuple[Info, Any]] = {
        "scaled": (scaled, 1255),
        "int": ({"type": "int", "min": -100, "max": 100}, 7),
        "bool": ({"type": "bool"}, True),
        "enum": (gaps, 10),
        "string": (_TEXT, "sample 1"),
        "blob": ({"type": "blob", "maxbytes": 64}, "AAH/"),
        "array": ({"type": "array", "members": number, "maxlen": 16}, [1.0, 2.5]),
        "tuple": ({"type": "tuple", "members": [number, _TEXT]}, [0.5, "half"]),
        "struct": (struct, {"p": 40.0, "i": 10.0}),
        "matrix": (rows, ["AQID", "BAUG"]),
    }
    accessibles = {
        f"_{name}": Accessible(f"A writable {name}.", info, value, _keep)
        for name, (info, value) in samples.items()
    }
    accessibles["_serial"] = Accessible("A constant.", _TEXT, "SIM-1", constant=True)
    return Module("A parameter of every type.", [], accessibles)


def _double(low: float, high: float, unit: str) -> Info:
    return {"type": "double", "min": low, "max": high, "unit": unit}


def _command(text: str, action: Callable[[Any], None], argument: Info | None = None) -> Accessible:
    return Accessible(text, {"type": "command", "argument": argument}, action=action)


def _keep(value: Any) -> None:
    """Makes a parameter writable, with no side effect."""


def _after_reply(action: Callable[[Any], None]) -> Callable[[Any], None]:
    def schedule(argument: Any) -> None:
        asyncio.get_running_loop().call_soon(action, argument)

    return schedule
