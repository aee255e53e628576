"""The time in a frame's header: a modified Julian day and milliseconds past UT midnight."""

import time
from collections.abc import Callable
from typing import NamedTuple

_DAY = 86_400_000
_UNIX_EPOCH = 40587
_WHOLE_LEAPS_SINCE = 41317  # 1972


class Stamp(NamedTuple):
    """A UTC time. MPM runs up to 86,400,999 on a day that ends with a leap second."""

    mjd: int
    mpm: int

    @classmethod
    def from_unix(cls, seconds: float) -> "Stamp":
        days, mpm = divmod(int(seconds * 1000), _DAY)
        return cls(_UNIX_EPOCH + days, mpm)

    @property
    def is_possible(self) -> bool:
        # Any day may be the long one: the sender can know of a leap second that we do not.
        return self.mpm < _DAY + 1000

    def seconds_after(self, other: "Stamp") -> float:
        """The SI seconds from another time to this one."""
        seconds = ((self.mjd - other.mjd) * _DAY + self.mpm - other.mpm) / 1000
        if self.mjd != other.mjd:
            seconds += _tai_minus_utc(self.mjd) - _tai_minus_utc(other.mjd)
        return seconds


def _tai_minus_utc(mjd: int) -> float:
    import erfa  # Slow to import, and needed only for times on different days.

    today = tuple(erfa.jd2cal(2400000.5, max(mjd, _WHOLE_LEAPS_SINCE))[:2])
    changes = erfa.leap_seconds.get().tolist()
    return float(max(offset for year, month, offset in changes if (year, month) <= today))


class Clock:
    """Reads the host's clock as UTC.

    Unix time has no 23:59:60, so the kernel plays 23:59:59 twice. The second time is known by
    the clock having lost a second on the monotonic one, which needs no table that could be out
    of date. It does need a reading from before the step, which the heartbeat supplies.
    """

    def __init__(
        self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = time.monotonic
    ) -> None:
        self._wall, self._steady = wall, steady
        self._lead = wall() - steady()

    def now(self) -> Stamp:
        wall = self._wall()
        lead = wall - self._steady()
        stamp = Stamp.from_unix(wall)
        if stamp.mpm >= _DAY - 1000 and abs(self._lead - lead - 1) < 0.1:
            return Stamp(stamp.mjd, stamp.mpm + 1000)
        self._lead = lead
        return stamp
