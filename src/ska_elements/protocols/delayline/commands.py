"""The commands and command data of section B.1, and the checks on their parameters."""

import enum
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.model import Argument, DataType, Operation

LINES = 10


class Numbering(enum.Enum):
    """The first trolley's number, and its bit in a mask. The specification gives neither."""

    ZERO_BASED = (0, 0)
    ONE_BASED = (1, 0)
    ONE_BASED_FROM_BIT_ONE = (1, 1)

    @property
    def trolleys(self) -> range:
        return range(self.value[0], self.value[0] + LINES)

    def mask(self, trolleys: Iterable[int]) -> int:
        return sum(1 << (self.trolleys.index(n) + self.value[1]) for n in set(trolleys))

    def lines(self, mask: int) -> int:
        """Shift a mask so that bit 0 is the first delay line."""
        return int(mask >> self.value[1]) & ((1 << LINES) - 1)

    def selected(self, mask: int) -> list[int]:
        return [n for bit, n in enumerate(self.trolleys) if self.lines(mask) >> bit & 1]


def address(client: str) -> str:
    """Reduce the spellings of an identifier, such as `TRL 1` and `TRLY_01`, to one: `TRLY1`."""
    plain = re.sub(r"[ _]", "", client.upper())
    match = re.fullmatch(r"(?:TRLY?|(SHEAR|SYSTEM))0*([0-9]+)", plain)
    return f"{match[1] or 'TRLY'}{match[2]}" if match else plain


@dataclass(frozen=True, slots=True)
class Form:
    """How a command is addressed and what it carries."""

    target: str
    purpose: str
    parameters: tuple[str, ...] = ()
    whole: bool = False
    """Whether the parameters go as 16-bit integers, not as doubles."""
    is_data: bool = False


FORMS = {
    "Follow": Form("VME", "Start the OPD loop."),
    "Idle": Form("VME", "Stop the OPD loop and the carriage."),
    "Datum": Form("VME", "Slew to the datum and zero the metrology."),
    "FringeTrackOn": Form("VME", "Apply the fringe tracker's offsets."),
    "FringeTrackOff": Form("VME", "Stop applying the fringe tracker's offsets."),
    "ResetFTOffset": Form("VME", "Zero the total fringe-tracker offset."),
    "DoNothing": Form("TRLY", "Test that a trolley answers."),
    "SteeringOn": Form("TRLY", "Close the steering servo."),
    "SteeringOff": Form("TRLY", "Open the steering servo.", ("position",)),
    "TipTiltOn": Form("TRLY", "Close the tip-tilt servo."),
    "TipTiltOff": Form("TRLY", "Open the tip-tilt servo.", ("tip", "tilt")),
    "FocusPos": Form("TRLY", "Move the focus to a position.", ("position", "timeout")),
    "FocusOffset": Form("TRLY", "Move the focus by an offset.", ("offset", "timeout")),
    "DirectSlew": Form("TRLY", "Drive a trolley, overriding the VME.", ("velocity",)),
    "DirectSlewOff": Form("TRLY", "Drive a trolley until the VME overrides.", ("velocity",)),
    "SetFiducial": Form("SHEAR", "Set a shear sensor's fiducial.", ("x", "y")),
    "LogVideoOn": Form("SHEAR", "Save one image in every M.", ("M",), whole=True),
    "LogVideoOff": Form("SHEAR", "Stop saving images."),
    "Trajectory": Form(
        "VME",
        "Send a trajectory as command data. The velocities are derived.",
        ("UTC", "interval", "valid", "10 or 11 positions"),
        is_data=True,
    ),
    "Slew": Form("TRLY", "Send a carriage velocity as command data.", ("velocity",), is_data=True),
    "Track": Form("TRLY", "Send a feed-forward as command data.", ("velocity",), is_data=True),
    "TipTiltOffset": Form("TRLY", "Send offsets as command data.", ("tip", "tilt"), is_data=True),
}


def _operation(name: str, form: Form) -> Operation:
    if form.parameters:
        dtype = DataType.INT32 if form.whole else DataType.FLOAT64
        argument = Argument(dtype, f"[trolley, {', '.join(form.parameters)}]", array=True)
    elif form.target == "VME":
        argument = Argument(DataType.INT32, "Trolley numbers, not a mask", array=True)
    else:
        argument = Argument(DataType.INT32, "Trolley number")
    return Operation(name, form.purpose, argument)


COMMANDS = tuple(_operation(name, form) for name, form in FORMS.items())


@dataclass(frozen=True, slots=True, eq=False)
class Order:
    """A checked command that is ready to be tagged and sent."""

    destination: str
    label: str
    values: NDArray[Any] | None
    is_data: bool = False


def order(name: str, argument: Any, numbering: Numbering | None) -> Order:
    """Check an operation's argument. A ValueError says what is wrong with it."""
    form = FORMS[name]
    given = [float(value) for value in np.atleast_1d(argument)]
    if not all(map(math.isfinite, given)):
        raise ValueError(f"{name} takes finite numbers, not {given}")
    if not given:
        raise ValueError(f"{name} needs a trolley number")
    if form.target == "VME" and not form.is_data:
        if numbering is None:
            raise ValueError(
                f"{name} needs the property TrolleyNumbering, since a guess could move the wrong "
                f"trolley. Set it to one of {', '.join(Numbering.__members__)}"
            )
        mask = numbering.mask(_trolley(value, numbering) for value in given)
        return Order("VME", name, np.array([mask], np.int16))
    trolley, values = _trolley(given[0], numbering), given[1:]
    if name == "Trajectory":
        return Order("VME", f"Trajectory{trolley}", trajectory(values), is_data=True)
    if len(values) != len(form.parameters):
        expected = ", ".join(("trolley", *form.parameters))
        raise ValueError(f"{name} takes [{expected}], not {len(given)} numbers")
    for parameter, value in zip(form.parameters, values, strict=True):
        if parameter == "timeout" and value < 0:
            raise ValueError(f"the timeout of {name} is {value:g}, and cannot be negative")
        if form.whole and not (value.is_integer() and 1 <= value < 2**15):
            raise ValueError(f"{parameter} is {value:g}, not a whole number from 1 to 32767")
    array = np.array(values, np.int16 if form.whole else np.float64) if values else None
    return Order(f"{form.target}{trolley}", name, array, form.is_data)


def _trolley(value: float, numbering: Numbering | None) -> int:
    known = numbering.trolleys if numbering else range(LINES + 1)
    if not value.is_integer() or int(value) not in known:
        raise ValueError(f"there is no trolley {value:g}; they run from {known[0]} to {known[-1]}")
    return int(value)


def trajectory(values: Sequence[float]) -> NDArray[np.float64]:
    """Make the 23 doubles of a Trajectory from UTC, interval, valid flag and positions.

    The tenth velocity needs an eleventh position. Without one it repeats the ninth.
    """
    if len(values) not in (13, 14):
        raise ValueError(
            "Trajectory takes [trolley, UTC, interval, valid, 10 or 11 positions], "
            f"not {len(values) + 1} numbers"
        )
    utc, interval, valid, *positions = values
    if not float(utc).is_integer() or not 0 <= utc < 2**32:
        raise ValueError(f"a trajectory's UTC is a whole number of Unix seconds, not {utc!r}")
    if interval <= 0:
        raise ValueError(f"a trajectory's interval must be positive, not {interval:g}")
    if valid not in (0, 1):
        raise ValueError(f"a trajectory's valid flag is 0 or 1, not {valid:g}")
    velocities = [(positions[n] - positions[n - 1]) / interval for n in range(1, len(positions))]
    if not all(map(math.isfinite, velocities)):
        raise ValueError("a trajectory's velocities overflow")
    return np.array([utc, interval, valid, *positions[:10], *velocities[:9], velocities[-1]], float)
