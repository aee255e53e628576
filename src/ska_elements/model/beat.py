"""Lets the periodic work of one process fall due together.

Most of what an idle server costs is its waking, since the processor's caches have forgotten it by
then. Each process has a beat of its own, so that those of one machine do not all wake at once.
"""

import os
import time

_SPREAD = 0.618
"""Multiples of the golden ratio scatter neighbouring process numbers evenly over a second."""
_SLEW = 0.2


def until_next(period: float) -> float:
    """Give the seconds to wait: the period, or up to a fifth less until the work is on the beat."""
    past = (time.monotonic() - os.getpid() * _SPREAD) % period
    return period - min(past, _SLEW * period)
