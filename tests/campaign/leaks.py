"""How the soak tells a leak from a filling cache or a spike."""

import itertools
import statistics
from typing import NamedTuple

_LIMITS = {"megabytes": 3.0, "threads": 3.0, "descriptors": 6.0}
"""Growth in 20 minutes. Tango's threads and sockets come and go with its clients."""
_RISES = {"megabytes": 10.0, "threads": 6.0, "descriptors": 10.0}
"""From the first minutes to the last, so with what caches take."""
_WINDOW = 3.0


class Usage(NamedTuple):
    minute: float
    megabytes: float
    threads: int
    descriptors: int


class Change(NamedTuple):
    name: str
    value: float
    unit: str
    at_most: float


def growth(server, samples):
    """The trend after the first third, in which caches fill. A median of slopes ignores spikes."""
    settled = samples[len(samples) // 3 :]
    for index, (name, limit) in enumerate(_LIMITS.items(), 1):
        pairs = itertools.combinations(settled, 2)
        slope = statistics.median((b[index] - a[index]) / (b.minute - a.minute) for a, b in pairs)
        label = f"{server}: {name}, ending at {settled[-1][index]:.0f}"
        yield Change(label, round(20 * slope, 2), "in 20 min", limit)


def rise(server, samples):
    """The whole rise. A fault that comes once leaks in one step, which a trend does not show."""
    first = [x for x in samples if x.minute < samples[0].minute + _WINDOW]
    last = [x for x in samples if x.minute > samples[-1].minute - _WINDOW]
    for index, (name, limit) in enumerate(_RISES.items(), 1):
        before, after = (statistics.median(x[index] for x in part) for part in (first, last))
        yield Change(f"{server}: {name}, first to last", round(after - before, 2), "", limit)
