"""A value together with its time and its quality."""

import enum
import time
from typing import Any, NamedTuple


class Quality(enum.IntEnum):
    """How far a value can be trusted. The numbers are Tango's."""

    VALID = 0
    INVALID = 1
    ALARM = 2
    CHANGING = 3
    WARNING = 4


_BEST_FIRST = (Quality.VALID, Quality.CHANGING, Quality.WARNING, Quality.ALARM, Quality.INVALID)


def worse(first: Quality, second: Quality) -> Quality:
    """Return the quality that needs more attention."""
    return max(first, second, key=_BEST_FIRST.index)


class Reading(NamedTuple):
    """One observation. A tuple, because ten thousand are made every second."""

    value: Any
    """None when INVALID. An enum's value is the index of its label."""
    time: float
    """Unix seconds, by the source's clock where it has one."""
    quality: Quality = Quality.VALID
    reason: str = ""
    """Why the reading is INVALID."""

    @classmethod
    def now(cls, value: Any, quality: Quality = Quality.VALID) -> "Reading":
        """Stamp a value with the present time."""
        return cls(value, time.time(), quality)

    @classmethod
    def invalid(cls, reason: str, at: float | None = None) -> "Reading":
        """Say that there is no value to trust, and why."""
        return cls(None, time.time() if at is None else at, Quality.INVALID, reason)
