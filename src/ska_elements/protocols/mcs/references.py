"""Reference numbers that do not repeat after a restart, with no file to lose."""

import threading
import time
from collections.abc import Callable

from ska_elements.protocols.mcs.frames import UNSOLICITED

_PER_SECOND = 10_000
"""Faster than requests are sent, yet slow enough that a number returns only after 27 hours.

The data recorder names its files by day and reference, so the cycle has to outlast a day.
"""


class References:
    """Numbers that follow the clock, so that a new process begins above the old one's last."""

    def __init__(self, wall: Callable[[], float] = time.time) -> None:
        self._wall = wall
        self._lock = threading.Lock()
        self._last = 0

    def take(self) -> int:
        """Return the next number. 0 and 999999999 have meanings of their own, and never come."""
        with self._lock:
            self._last = max(self._last + 1, int(self._wall() * _PER_SECOND))
            return self._last % (UNSOLICITED - 1) + 1
