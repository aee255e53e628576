"""The mechanics of one delay line, as far as its status and telemetry show them."""

import enum
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

TRAVEL = 190.0
"""Metres."""
MAX_SPEED = 0.7
_JITTER = 5e-9
_KEPT_POINTS = 10_000


class Mode(enum.Enum):
    IDLE = enum.auto()
    FOLLOW = enum.auto()
    DATUM = enum.auto()


class Line:
    def __init__(self, number: int, start: float) -> None:
        self.number = number
        self.mode = Mode.IDLE
        self.position = 1.0
        self.velocity = 0.0
        self.tracking = False
        self.datum_found = False
        self.datum_position = 0.0
        self.fringe_tracking = False
        self.fringe_offset = 0.0
        self.direct_slew = False
        self.free_velocity = 0.0
        """The carriage's velocity while the VME does not drive it, or is overridden."""
        self.steering: float | None = None
        """The steering position while its servo is off."""
        self.tip_tilt: tuple[float, float] | None = None
        self.focus = self.focus_goal = 0.0
        self.fiducial = (0.0, 0.0)
        self.logging = False
        self.error = self.jitter = 0.0
        self.wanted = self.position
        self._start = start
        self._random = np.random.default_rng(number)
        self._times = self._positions = np.empty(0)

    @property
    def has_trajectory(self) -> bool:
        return bool(self._times.size)

    def take_trajectory(self, values: NDArray[Any]) -> None:
        """Replace the demand from the trajectory's start onwards."""
        utc, interval, valid = values[:3]
        if valid and interval > 0 and np.isfinite(values).all():
            positions = np.append(values[3:13], values[12] + values[22] * interval)
            earlier = self._times < utc
            times = utc + interval * np.arange(11)
            self._times = np.append(self._times[earlier], times)[-_KEPT_POINTS:]
            self._positions = np.append(self._positions[earlier], positions)[-_KEPT_POINTS:]

    def demand(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Follow the trajectory and hold its ends. Until one is sent, follow an imagined star."""
        if self.has_trajectory:
            return np.asarray(np.interp(times, self._times, self._positions))
        return 1.5 + 0.5 * np.sin((times - self._start) / 100)

    def advance(self, times: NDArray[np.float64], seconds: float) -> dict[str, NDArray[Any]]:
        """Move through one tick, and give the VME's fast streams for it."""
        demand = self.demand(times)
        path = self._path(demand, seconds)
        self.velocity = float(path[-1] - self.position) / seconds
        self.position, self.wanted = float(path[-1]), float(demand[-1])
        if self.fringe_tracking:
            self.fringe_offset += self._random.normal(0, 1e-8)
        self.focus += max(-seconds, min(seconds, self.focus_goal - self.focus))
        metrology = path + self._random.normal(0, _JITTER, len(times))
        error = metrology - demand if self.mode is Mode.FOLLOW else metrology - path
        self.error, self.jitter = float(error.mean()), float(np.ptp(error))
        return {
            "InterpPos": demand,
            "Metrology": metrology,
            "MetrolError": error,
            "RateDem": np.clip(-1e6 * error, -10, 10),
        }

    def _path(self, demand: NDArray[np.float64], seconds: float) -> NDArray[np.float64]:
        elapsed = np.arange(1, len(demand) + 1) * (seconds / len(demand))
        if self.direct_slew or self.mode is Mode.IDLE:
            self.tracking = False
            return np.asarray(np.clip(self.position + self.free_velocity * elapsed, 0, TRAVEL))
        self.free_velocity = 0.0
        goal = np.clip(demand, 0, TRAVEL) if self.mode is Mode.FOLLOW else np.zeros_like(demand)
        reach = MAX_SPEED * elapsed
        path: NDArray[np.float64] = np.clip(goal, self.position - reach, self.position + reach)
        self.tracking = self.mode is Mode.FOLLOW and bool((path == demand).all())
        if self.mode is Mode.DATUM and path[-1] == 0:
            self.mode, self.datum_found = Mode.IDLE, True
            self.datum_position = self._random.normal(0, 1e-6)
        return path

    def obey(self, label: str, values: list[float]) -> tuple[bool, bool]:
        """Carry out a known command. Say whether it was in range, and whether it is obeyed."""
        limits = {"DirectSlew": MAX_SPEED, "DirectSlewOff": MAX_SPEED, "SetFiducial": 512}
        checked = values[:1] if label.startswith("Focus") else values
        if label == "LogVideoOn":
            if values[0] < 1:
                return False, False
        elif not all(math.fabs(value) <= limits.get(label, 10) for value in checked):
            return False, False
        match label:
            case "Follow" | "Datum" if self.direct_slew:
                return True, False
            case "Follow":
                self.mode = Mode.FOLLOW
            case "Datum":
                self.mode, self.datum_found = Mode.DATUM, False
            case "Idle":
                self.mode = Mode.IDLE
                self.free_velocity *= self.direct_slew
            case "FringeTrackOn" | "FringeTrackOff":
                self.fringe_tracking = label == "FringeTrackOn"
            case "ResetFTOffset":
                self.fringe_offset = 0.0
            case "SteeringOn" | "SteeringOff":
                self.steering = values[0] if values else None
            case "TipTiltOn" | "TipTiltOff":
                self.tip_tilt = (values[0], values[1]) if values else None
            case "FocusPos" | "FocusOffset":
                self.focus_goal = values[0] + (self.focus if label == "FocusOffset" else 0)
            case "DirectSlew" | "DirectSlewOff":
                self.direct_slew, self.free_velocity = label == "DirectSlew", values[0]
            case "SetFiducial":
                self.fiducial = (values[0], values[1])
            case "LogVideoOn" | "LogVideoOff":
                self.logging = label == "LogVideoOn"
        return True, True
