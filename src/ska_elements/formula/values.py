"""What a formula computes with, beside numbers, text and arrays."""

import enum
from typing import Any

import numpy as np

from ska_elements.model import AdminMode, HealthState, Quality, State

ALARM_LABELS = (
    "NORMAL",
    "ALARM",
    "ACKNOWLEDGED",
    "RETURNED_TO_NORMAL",
    "SHELVED",
    "SUPPRESSED_BY_DESIGN",
    "OUT_OF_SERVICE",
)
ALARM_MNEMONICS = ("NORM", "UNACK", "ACKED", "RTNUN", "SHLVD", "DSUPR", "OOSRV")
STATE_LABELS = tuple(State.__members__)
QUALITY_LABELS = tuple(f"ATTR_{name}" for name in Quality.__members__)

CONSTANTS = {
    label: number
    for labels in (STATE_LABELS, QUALITY_LABELS, (*ALARM_MNEMONICS, "ERROR"))
    for number, label in enumerate(labels)
}
"""Elettra's constants, which stand for numbers wherever they are written."""

_PLAIN_LABELS: dict[str, int] = {**HealthState.__members__, **AdminMode.__members__, **CONSTANTS}

ARRAYS = (list, tuple, np.ndarray)


class Lack(enum.IntEnum):
    """Why there is no value. Where several meet, the highest is passed on."""

    AWAITED = 0
    """No news yet, as just after a start."""
    FAILED = 1
    SET_ASIDE = 2
    """The device's adminMode says not to use it."""


class Unknown:
    """The third truth value, and the result of any arithmetic on it."""

    __slots__ = ("lack", "reason")

    def __init__(self, reason: str, lack: Lack = Lack.FAILED) -> None:
        self.reason = reason
        self.lack = lack


class InvalidQuality(Unknown):
    """ATTR_INVALID. It is surely not ATTR_VALID, but may hide ATTR_ALARM or ATTR_WARNING."""

    __slots__ = ()


class Word(str):
    """A bare name in a comparison, such as FAILED."""

    __slots__ = ()


class Labelled(int):
    """An enum's value, which knows its labels."""

    labels: tuple[str, ...]

    def __new__(cls, value: int, labels: tuple[str, ...]) -> "Labelled":
        self = super().__new__(cls, value)
        self.labels = labels
        return self

    @property
    def label(self) -> str:
        return self.labels[self] if 0 <= self < len(self.labels) else str(int(self))


def number_of(text: str, other: Any) -> int | Unknown:
    """Find the number that a label stands for, in a comparison with `other`."""
    if isinstance(other, bool):
        # Tango numbers ON as 0 and OFF as 1, so `running == OFF` would mean its opposite.
        return Unknown(f"{text[:80]!r} cannot be compared with a boolean; write true or false")
    if not isinstance(other, Labelled):
        if isinstance(text, Word) and text in _PLAIN_LABELS:
            return int(_PLAIN_LABELS[text])
        return Unknown(f"{text[:80]!r} cannot be compared with a number")
    if text in other.labels:
        return other.labels.index(text)
    for number, label in enumerate(other.labels):
        if text.upper() in (label.upper(), label.upper().replace("-", "_").replace(" ", "_")):
            return number
    for labels, aliases in ((ALARM_LABELS, ALARM_MNEMONICS), (ALARM_MNEMONICS, ALARM_LABELS)):
        if other.labels[: len(labels)] == labels and text.upper() in aliases:
            return aliases.index(text.upper())
    return Unknown(f"{text[:80]!r} is not one of {', '.join(other.labels)[:200]}")


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into Python's, and NaN, which compares as normal, into Unknown."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value != value:
        return Unknown("a value is not a number (NaN)")
    return value


def elements(array: Any) -> list[Any]:
    """List an array's elements, row after row."""
    if isinstance(array, np.ndarray):
        return [plain(item) for item in array.ravel().tolist()]
    found = []
    for item in array:
        if isinstance(item, ARRAYS):
            found += elements(item)
        else:
            found.append(plain(item))
    return found


def most_severe(values: Any) -> Unknown | None:
    """Pick the Unknown to pass on, if there is one among some values."""
    unknown = [value for value in values if isinstance(value, Unknown)]
    return max(unknown, key=lambda value: value.lack) if unknown else None


def truth(value: Any) -> bool | Unknown:
    """Read a value as a condition. Another handler's alarm is true while it is in alarm."""
    if value is True or value is False or isinstance(value, Unknown):
        return value
    if isinstance(value, Labelled) and value.labels == ALARM_LABELS:
        return value in (1, 2)
    if isinstance(value, int | float):
        return value != 0
    if isinstance(value, ARRAYS):
        return Unknown("an array is neither true nor false; use any() or all()")
    return Unknown("text is neither true nor false; compare it with something")
