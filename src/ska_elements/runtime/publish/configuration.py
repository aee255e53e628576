"""The limits and thresholds that an engineer gives an attribute, in Jive or otherwise."""

import math
from dataclasses import dataclass
from typing import Any

from ska_elements.model.limits import Limits, Threshold, fall_and_rise
from ska_elements.runtime.host import Host

_UNSET = "Not specified"


@dataclass(frozen=True, slots=True)
class Configuration:
    """What is set for one attribute. None lets everything through."""

    limits: Limits | None = None
    change: Threshold | None = None
    archive: Threshold | None = None
    archive_period: float | None = None


NOTHING_SET = Configuration()


def read_configuration(attribute: Any, numeric: bool) -> Configuration:
    """Read an attribute's present configuration."""
    given = attribute.get_properties()
    bounds = (given.min_alarm, given.min_warning, given.max_warning, given.max_alarm)
    limits = Limits(*map(_number, bounds)) if set(bounds) != {_UNSET} else None
    change = _threshold(given.abs_change, given.rel_change)
    archive = _threshold(given.archive_abs_change, given.archive_rel_change)
    period = _number(given.archive_period) / 1000
    if not numeric:
        limits = change = archive = None
    elif period > 0 and archive is None:
        # As in Tango, a number with a period alone is archived at that period and no faster.
        archive = Threshold()
    found = Configuration(limits, change, archive, max(period, 0.01) if period > 0 else None)
    return NOTHING_SET if found == NOTHING_SET else found


class ChangeDetector:
    """Tells in constant time whether a client has configured any attribute of a device.

    Tango has no hook for that. It does rebuild the device's list of attributes with limits each
    time, in order and without repeats, so a repeated entry put there is gone after a change.
    """

    def __init__(self, device: Host) -> None:
        self._indices = device.get_device_attr().get_alarm_list()

    def changed(self) -> bool:
        """Whether anything was configured since `reset`."""
        return len(self._indices) < 2 or self._indices[1] != 0

    def reset(self) -> None:
        """Start watching again. The monitor must be held."""
        self._indices.clear()
        self._indices.extend([0, 0])


def _number(text: str) -> float:
    return math.nan if text == _UNSET else float(text)


def _threshold(absolute: str, relative: str) -> Threshold | None:
    if absolute == relative == _UNSET:
        return None
    return Threshold(fall_and_rise(absolute), fall_and_rise(relative))
