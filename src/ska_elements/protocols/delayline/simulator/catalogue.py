"""The items of section C.1. The specification gives no units, so these are plausible ones."""

from collections.abc import Callable
from typing import NamedTuple

from ska_elements.protocols.delayline.simulator.line import TRAVEL, Line, Mode

Noise = Callable[[float], float]
"""Gives a random number with a standard deviation."""
Values = tuple[dict[str, bool], dict[str, tuple[float, str]]]
"""Boolean items, and numeric items with their units."""


class Signal(NamedTuple):
    """A telemetry stream: a level with noise on it, unless the mechanics provide it."""

    rate: int
    unit: str
    level: float | Callable[[Line], float] = 0.0
    noise: float = 0.0


def _speed(line: Line) -> float:
    return line.velocity


_QUIET_FLAGS = (
    *("MetPcbHot", "MetError", "MetSampling", "MetInterpReset", "MetInterpUnlock", "MetOverflow"),
    *("MetGlitch", "MetNegVb", "MetPosVb", "MetNegVa", "MetPosVa"),
)

SIGNALS = {
    "SYSTEM": {
        "PosDem": Signal(10, "m", lambda line: line.wanted),
        "VelDem": Signal(10, "m/s", _speed),
        "IntraNightOffset": Signal(10, "m"),
        "TxUtc": Signal(1, "s"),
        "HourAngle": Signal(1, "h", lambda line: line.wanted - 1.5),
    },
    "VME": {
        **dict.fromkeys(("InterpPos", "Metrology", "MetrolError"), Signal(5000, "m")),
        "RateDem": Signal(5000, "V"),
        "VelDem": Signal(10, "m/s", _speed),
        "FTIncr": Signal(200, "m", 0, 1e-9),
    },
    "TRLY": {
        "CoilDrive": Signal(5000, "A", 0, 0.02),
        "DiffPos": Signal(5000, "mm", 0, 0.01),
        "DiffVel": Signal(5000, "mm/s", 0, 0.1),
        **dict.fromkeys(("Loop1", "Loop2"), Signal(5000, "V", 0, 0.05)),
        "SteeringDem": Signal(10, "deg", lambda line: line.steering or 0, 0.001),
        "MotorVel": Signal(100, "m/s", _speed, 1e-5),
        **dict.fromkeys(("MotorDemI", "MotorI"), Signal(100, "A", 0.4, 0.01)),
        "MotorPos": Signal(100, "m", lambda line: line.position),
        **dict.fromkeys(
            ("CatsAccelX", "CatsAccelY", "CarrAccelX", "CarrAccelY"), Signal(5000, "m/s2", 0, 0.003)
        ),
        "VPri": Signal(100, "V", 48, 0.05),
        **{f"V{volts:+}": Signal(10, "V", volts, 0.01) for volts in (5, -5, 12, -12)},
        "VStore": Signal(10, "V", 24, 0.02),
        **dict.fromkeys(("TFocus", "TPriCell", "TCarrF", "TCarrR"), Signal(10, "degC", 12, 0.02)),
        "RfSig": Signal(10, "dBm", -45, 0.5),
    },
    "SHEAR": {
        **dict.fromkeys(("ShearX", "ShearY"), Signal(30, "mm", 0, 0.02)),
        **dict.fromkeys(("ConfidenceX", "ConfidenceY"), Signal(30, "", 0.95, 0.005)),
    },
}


def _vme(line: Line, noise: Noise) -> Values:
    flags = {
        "Idle": line.mode is Mode.IDLE,
        "Track": line.tracking,
        "DatumSeek": line.mode is Mode.DATUM,
        "DatumFound": line.datum_found,
        "FTrack": line.fringe_tracking,
        "MetSignalA": True,
        "MetSignalB": True,
        **dict.fromkeys(_QUIET_FLAGS, False),
    }
    return flags, {
        "Pos": (line.position + noise(5e-9), "m"),
        "Error": (line.error, "m"),
        "Jitter": (line.jitter, "m"),
        "MetState": (0.0, ""),
        "FTOffset": (line.fringe_offset, "m"),
        "DatumPos": (line.datum_position, "m"),
    }


def _trolley(line: Line, noise: Noise) -> Values:
    flags = {
        "SteeringOn": line.steering is None,
        "TipTiltOn": line.tip_tilt is None,
        "FocusOn": abs(line.focus - line.focus_goal) > 1e-9,
        "Idle": line.mode is Mode.IDLE and not line.direct_slew,
        "Track": line.tracking,
        "DirectSlew": line.direct_slew,
        "PosEndLimit": line.position >= TRAVEL,
        "NegEndLimit": line.position <= 0 and line.free_velocity < 0,
    }
    tip, tilt = line.tip_tilt or (noise(0.01), noise(0.01))
    return flags, {
        "VelDem": (line.velocity, "m/s"),
        "SteeringPos": (noise(0.01) if line.steering is None else line.steering, "deg"),
        "Roll": (noise(0.005), "deg"),
        "TiptiltXPos": (tip, "mrad"),
        "TiptiltYPos": (tilt, "mrad"),
        "FocusPos": (line.focus, "mm"),
        "Temp": (12 + noise(0.02), "degC"),
        "CoarsePos": (line.position + noise(1e-4), "m"),
        "DiffPos": (noise(0.01), "mm"),
    }


def _shear(line: Line, noise: Noise) -> Values:
    return {"XValid": True, "YValid": True, "LoggingOn": line.logging}, {
        "FiducialX": (line.fiducial[0], "pixel"),
        "FiducialY": (line.fiducial[1], "pixel"),
        "ShearSigX": (noise(0.02), "mm"),
        "ShearSigY": (noise(0.02), "mm"),
    }


def _system(line: Line, noise: Noise) -> Values:
    (vme_flags, vme), (trolley_flags, trolley) = _vme(line, noise), _trolley(line, noise)
    shear = _shear(line, noise)[1]
    copied = ("PosEndLimit", "NegEndLimit", "Track", "FocusOn", "SteeringOn", "TipTiltOn")
    flags = {
        "OpdFollow": line.mode is Mode.FOLLOW,
        "OpdIdle": vme_flags["Idle"],
        "OpdDatum": vme_flags["DatumSeek"],
        "OpdDirectSlew": line.direct_slew,
        **{name: trolley_flags[name] for name in copied},
        "TrackInSpec": line.tracking and line.jitter < 1e-7,
        "FTrackOn": line.fringe_tracking,
        "FollowCurrent": line.mode is Mode.FOLLOW and line.has_trajectory,
    }
    return flags, {
        **{name: vme[name] for name in ("Pos", "Error", "Jitter", "FTOffset")},
        "MotorVel": trolley["VelDem"],
        **{name: trolley[name] for name in ("CoarsePos", "FocusPos", "Roll", "SteeringPos")},
        **{name: shear[name] for name in ("ShearSigX", "ShearSigY")},
        "TipTiltXPos": trolley["TiptiltXPos"],
        "TipTiltYPos": trolley["TiptiltYPos"],
        "HourAngleNow": (line.wanted - 1.5, "h"),
        "PosDemNow": (line.wanted, "m"),
        "VelDemNow": (line.velocity if line.tracking else 0.0, "m/s"),
        "IntraNightOffset": (0.0, "m"),
    }


STATUS = {"SYSTEM": _system, "VME": _vme, "TRLY": _trolley, "SHEAR": _shear}
