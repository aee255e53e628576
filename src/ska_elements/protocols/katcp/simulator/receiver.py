"""The simulated instrument: a cooled radio receiver."""

import asyncio
import random
import time
from typing import Any

from ska_elements.parsing import values
from ska_elements.protocols.katcp.simulator.sensor import SimulatedSensor
from ska_elements.protocols.katcp.simulator.server import Context, RefusedError, Server

_MODES = ("off", "standby", "operate")
_LONGEST_CALIBRATION = 30
_TEMPERATURE = "rx.lna-temp"
_VOLTAGE = "psu.voltage"
_DETECTORS = {"fmeca.FD0001": _TEMPERATURE, "fmeca.FD0002": _VOLTAGE}


def _sensors() -> list[SimulatedSensor]:
    rows: list[tuple[Any, ...]] = [
        ("device-status", "discrete", "Overall health", "ok", "", ("ok", "degraded", "fail")),
        ("mode", "discrete", "Operating mode", "operate", "", _MODES),
        (_TEMPERATURE, "float", "Low-noise amplifier temperature", 18.0, "K", (10, 25, 5, 40)),
        ("rx.attenuation", "float", "Attenuator setting", 10.0, "dB"),
        ("rx.power", "float", "Output power", -30.0, "dBm"),
        ("rx.last-calibration", "timestamp", "When ?calibrate last ended", time.time(), "s"),
        (_VOLTAGE, "float", "Supply voltage", 12.0, "V", (11.5, 12.5, 11, 13)),
        ("fan.speed", "integer", "Cooling fan speed", 3000, "rpm", (2000, 4000, 1000, 5000)),
        ("ntp-server", "address", "Time server", "127.0.0.1:123"),
        ("serial-number", "string", "Serial number", "SIM-0001"),
        ("fmeca.FD0001", "boolean", "The amplifier's temperature is out of range", False),
        ("fmeca.FD0002", "boolean", "The supply voltage is out of range", False),
    ]
    return [SimulatedSensor(*row) for row in rows]


class Receiver:
    """Its measurements wander, and its health follows them."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._sensors = {sensor.name: sensor for sensor in _sensors()}
        self._usual = {name: sensor.value for name, sensor in self._sensors.items()}
        self._random = random.Random()
        self._memory = ""
        server.sensors.update(self._sensors)
        server.hints["calibrate"] = _LONGEST_CALIBRATION
        for name in _DETECTORS.values():
            self._sensors[name].observers.append(self._assess)

    def step(self) -> None:
        """Take new measurements, and restore what a test hook has let go of."""
        noise, usual = self._random.uniform, self._usual
        power = -20 - usual["rx.attenuation"] if usual["mode"] == "operate" else -90
        self._drive(_TEMPERATURE, round(usual[_TEMPERATURE] + noise(-0.2, 0.2), 3))
        self._drive(_VOLTAGE, round(usual[_VOLTAGE] + noise(-0.05, 0.05), 3))
        self._drive("rx.power", round(power + noise(-0.1, 0.1), 2))
        self._drive("fan.speed", round(usual["fan.speed"] + noise(-20, 20)))
        for name in (
            "mode",
            "rx.attenuation",
            "rx.last-calibration",
            "ntp-server",
            "serial-number",
        ):
            self._drive(name, usual[name])
        self._assess()

    def request_mode(self, context: Context, mode: str) -> None:
        """Change the mode: off|standby|operate."""
        self._configure("mode", self._sensors["mode"].parse(mode))

    def request_set_attenuation(self, context: Context, decibels: str) -> list[float]:
        """Set the attenuator, in half steps from 0 to 31.5: DECIBELS."""
        setting = round(values.number(0, 31.5)(decibels) * 2) / 2
        self._configure("rx.attenuation", setting)
        return [setting]

    def request_configure(self, context: Context, option: str, value: str) -> None:
        """Set an option: ntp-server ADDRESS."""
        if option != "ntp-server":
            raise RefusedError(f"there is no option {option}")
        self._configure(option, value)

    async def request_calibrate(self, context: Context, seconds: str = "1") -> None:
        """Calibrate, and reply when that is done: [SECONDS]."""
        if self._usual["mode"] != "operate":
            raise RefusedError("the receiver is not in operate mode")
        await asyncio.sleep(values.number(0, _LONGEST_CALIBRATION)(seconds))
        self._configure("rx.last-calibration", time.time())

    def request_memory(self, context: Context, data: str | None = None) -> list[str]:
        """Read, or write and read back, a block of binary memory: [DATA]."""
        self._memory = self._memory if data is None else data
        return [self._memory]

    def _configure(self, name: str, value: Any) -> None:
        self._usual[name] = value
        self._drive(name, value)

    def _drive(self, name: str, value: Any, status: str = "nominal") -> bool:
        sensor = self._sensors[name]
        if changes := not sensor.held and (sensor.value, sensor.status) != (value, status):
            sensor.set(value, status)
        return changes

    def _assess(self) -> None:
        statuses = []
        for name, measured in _DETECTORS.items():
            status = self._sensors[measured].status
            statuses.append(status := status if status in ("warn", "error") else "nominal")
            if self._drive(name, status != "nominal", status):
                severity = {"warn": "marginal", "error": "critical"}.get(status, "cleared")
                level = "info" if status == "nominal" else status
                self._server.log(level, f"{name} {severity} {self._sensors[name].description}")
        worst = max(statuses, key=("nominal", "warn", "error").index)
        self._drive("device-status", {"warn": "degraded", "error": "fail"}.get(worst, "ok"), worst)
