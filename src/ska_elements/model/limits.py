"""An engineer's warning and alarm limits and event thresholds, with Tango's meaning."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ska_elements.model.reading import Quality, Reading, worse


@dataclass(frozen=True, slots=True)
class Limits:
    """A value at or beyond a limit is out of range; so is an array with one such element."""

    min_alarm: float = math.nan
    min_warning: float = math.nan
    max_warning: float = math.nan
    max_alarm: float = math.nan

    def apply(self, reading: Reading) -> Reading:
        """Give a reading the worse of its own quality and the one that the limits give."""
        if reading.quality is Quality.INVALID:
            return reading
        low = high = reading.value
        if isinstance(low, np.ndarray):
            if not low.size:
                return reading
            low, high = np.fmin.reduce(low, axis=None), np.fmax.reduce(high, axis=None)
        if low <= self.min_alarm or high >= self.max_alarm:
            return reading._replace(quality=Quality.ALARM)
        if low <= self.min_warning or high >= self.max_warning:
            return reading._replace(quality=worse(reading.quality, Quality.WARNING))
        return reading


@dataclass(frozen=True, slots=True)
class Threshold:
    """How far a value must fall or rise to deserve an event. Relative steps are percentages."""

    absolute: tuple[float, float] = (math.nan, math.nan)
    relative: tuple[float, float] = (math.nan, math.nan)

    def passes(self, last: Reading | None, reading: Reading) -> bool:
        """Whether a reading differs enough from the last one that passed."""
        if last is None or last.quality is not reading.quality:
            return True
        if reading.quality is Quality.INVALID:
            return False
        if isinstance(reading.value, np.ndarray):
            if last.value.shape != reading.value.shape:
                return True
            with np.errstate(invalid="ignore"):
                return bool(np.any(self._far(last.value.astype(float), reading.value)))
        return bool(self._far(last.value, reading.value))

    def _far(self, old: Any, new: Any) -> Any:
        step, percent = new - old, abs(old) / 100
        far = (step <= -self.absolute[0]) | (step >= self.absolute[1])
        far |= (step <= -self.relative[0] * percent) | (step >= self.relative[1] * percent)
        # NaN and infinity defeat the arithmetic, but coming to or from them is a change.
        return (far & (new != old)) | ((abs(old) < math.inf) != (abs(new) < math.inf))


def fall_and_rise(text: str) -> tuple[float, float]:
    """Read a threshold as Tango keeps it: one step for both ways, or two. Unset, they are NaN."""
    if text == "Not specified":
        return math.nan, math.nan
    steps = [abs(float(step)) for step in text.split(",")]
    return steps[0], steps[-1]
