"""A sensor's definition as a point, and the decoding of its values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ska_elements.model import DataType, Point, Quality, Reading
from ska_elements.protocols.katcp.codec import text

QUALITIES = {b"nominal": Quality.VALID, b"warn": Quality.WARNING, b"error": Quality.ALARM}
VALUELESS = frozenset({b"unknown", b"failure", b"unreachable", b"inactive"})

_MOST_LABELS = 32767  # A DevEnum is a short.
_UNDERSCORE = ord("_")

Decode = Callable[[bytes], Any]
"""Raises ValueError or KeyError for a value that is not of the sensor's type."""


@dataclass(slots=True, eq=False)
class Sensor:
    """A sensor that is being followed."""

    wire_name: bytes
    kind: bytes
    point: Point
    decode: Decode
    last: Reading | None = None
    told: Reading | None = None
    """The reading that the instrument's sampling vouches for. Confirming reads leave it alone."""
    awaited: bool = False
    """Whether `?sensor-value` has been sent for it and has brought nothing yet."""
    polled: bool = False
    is_silent: bool = False
    """Whether it is polled because the instrument does not sample it as it was asked to."""
    confirming: bool = False
    """Whether it is being read only to see that `last` still holds."""
    drives_health: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind in (b"integer", b"float")


def says_same(old: Reading, new: Reading, difference: float = 0) -> bool:
    """Whether two readings agree but for their times, and for a difference in value."""
    if (old.quality, old.reason) != (new.quality, new.reason):
        return False
    if old.value == new.value or (old.value != old.value and new.value != new.value):
        return True
    return bool(difference and abs(new.value - old.value) <= difference)


def define(arguments: Sequence[bytes], ticks: int) -> Sensor:
    """Read a `#sensor-list` inform. `ticks` of the server's time make a second."""
    if len(arguments) < 4 or not arguments[0]:
        raise ValueError("a name, description, unit and type are needed")
    name, description, unit, kind, *parameters = arguments
    about, kind = text(description).strip(), kind.lower()
    units = "" if unit == b"none" else text(unit)
    if kind == b"lru":
        parameters = [b"nominal", b"error"]

    labels: tuple[str, ...] = ()
    decode: Decode
    if kind in (b"discrete", b"lru") and 0 < len(parameters) <= _MOST_LABELS:
        numbers = {label: index for index, label in enumerate(dict.fromkeys(map(text, parameters)))}
        dtype, labels = DataType.ENUM, tuple(numbers)
        decode = {option: numbers[text(option)] for option in parameters}.__getitem__
    elif kind == b"timestamp":
        dtype, units, decode = DataType.FLOAT64, "s", lambda raw: _float(raw) / ticks
    else:
        dtype, decode = _PLAIN_TYPES.get(kind, (DataType.STRING, text))
        if kind in (b"integer", b"float"):
            about = f"{about} {_ranges(parameters)}".strip()
    form = "%.3f" if kind == b"timestamp" else ""
    return Sensor(name, kind, Point(text(name), dtype, about, units, labels, format=form), decode)


def _ranges(parameters: Sequence[bytes]) -> str:
    # Told, not set as Tango limits: the instrument's status decides the quality.
    pairs = zip(("nominal", "warning"), parameters[0::2], parameters[1::2], strict=False)
    said = ", ".join(f"{title} range {text(low)} to {text(high)}" for title, low, high in pairs)
    return f"({said})" if said else ""


def _integer(raw: bytes) -> int:
    value = int(raw)
    if _UNDERSCORE in raw or not -(2**63) <= value < 2**63:
        raise ValueError(raw)
    return value


def _float(raw: bytes) -> float:
    if _UNDERSCORE in raw:  # Python would read 1_0 as ten.
        raise ValueError(raw)
    return float(raw)


_PLAIN_TYPES: dict[bytes, tuple[DataType, Decode]] = {
    b"integer": (DataType.INT64, _integer),
    b"float": (DataType.FLOAT64, _float),
    b"boolean": (DataType.BOOL, {b"0": False, b"1": True}.__getitem__),
}
