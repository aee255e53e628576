"""Lines as a pair of arrays, in the order of x. NaN stands for no value."""

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Points = tuple[Numbers, Numbers]

NO_POINTS: Points = (np.empty(0), np.empty(0))
_LARGEST = 1e300
"""Beyond it an axis overflows. Instruments put their signs for "no value" there."""


def drawable(values: Numbers) -> Numbers:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def reduce(x: Numbers, y: Numbers, bins: int) -> Points:
    """Keep, of each bin along x, the last point, the lowest, the highest and any gap."""
    if len(x) <= 4 * bins:
        return x, y
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], bins, endpoint=False)))
    gaps = np.isnan(y)
    low, high = np.where(gaps, np.inf, y), np.where(gaps, -np.inf, y)
    kept = {
        start + int(index)
        for start, end in zip(starts, [*starts[1:], len(x)], strict=True)
        for index in (
            low[start:end].argmin(),
            high[start:end].argmax(),
            gaps[start:end].argmax(),
            end - start - 1,
        )
    }
    return x[sorted(kept)], y[sorted(kept)]


def between(steps: Points, left: float, right: float) -> Points:
    """Cut steps to a range. The last one before an edge still holds at that edge."""
    x, y = steps
    if not len(x) or x[-1] < left:
        return NO_POINTS
    first, end = max(0, int(np.searchsorted(x, left)) - 1), int(np.searchsorted(x, right, "right"))
    first += bool(x[first] < left and x[first + 1] == left)
    kept_x, kept_y = np.maximum(x[first:end], left), y[first:end]
    if 0 < end < len(x):
        return np.append(kept_x, right), np.append(kept_y, y[end - 1])
    return kept_x, kept_y


def joined(archived: Points, live: Points, whole_since: float) -> Points:
    """Take the archive's steps until the live ones begin, or as long as those are thinned out."""
    if not len(live[0]) or not len(archived[0]):
        return live if len(live[0]) else archived
    seam = max(live[0][0], min(archived[0][-1], whole_since))
    earlier, later = archived[0] < seam, between(live, seam, np.inf)
    return np.append(archived[0][earlier], later[0]), np.append(archived[1][earlier], later[1])


def runs(x: Numbers, is_in: NDArray[np.bool_]) -> Points:
    """Give the starts and the ends of the times for which something holds of the steps."""
    edges = np.flatnonzero(np.diff(is_in, prepend=False, append=False))
    return x[edges[::2]], x[np.minimum(edges[1::2], len(x) - 1)]
