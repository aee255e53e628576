"""Lets the periodic work of one process fall due together, one thread just after the other.

Most of what an idle server costs is its waking, since the processor's caches have forgotten it by
then. But threads that wake at the very same moment spend as much again on handing the GIL around,
and keep an alarm waiting meanwhile. Each process has a beat of its own, so that those of one
machine do not all wake at once.
"""

import itertools
import os
import threading
import time

_SPREAD = 0.618
"""Multiples of the golden ratio scatter neighbouring process numbers evenly over a second."""
_SLEW = 0.2
_TURN = 0.002
"""Seconds from one thread to the next."""

_turns = itertools.count()
_own = threading.local()


def until_next(period: float) -> float:
    """Give the seconds to wait: the period, or up to a fifth less until the work is on the beat."""
    if not hasattr(_own, "delay"):
        _own.delay = next(_turns) * _TURN
    past = (time.monotonic() - os.getpid() * _SPREAD - _own.delay) % period
    return period - min(past, _SLEW * period)
