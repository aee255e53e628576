"""Several attributes on a common time base."""

import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ska_elements.archive.history import History, Masked, read
from ska_elements.archive.times import MICROSECONDS
from ska_elements.parsing.names import short_name
from ska_elements.parsing.times import Instant, parse_duration, parse_instant

if TYPE_CHECKING:
    from astropy.timeseries import TimeSeries

MOST_STEPS = 10_000_000
_SPELLINGS = {"degC": "deg_C", "°C": "deg_C", "degrees": "deg", "°": "deg", "ohm": "Ohm"}
_AMBIGUOUS = ("C", "F")
"""Instruments mostly mean temperatures, and Astropy reads coulombs and farads."""


def read_timeseries(
    database: str | os.PathLike[str],
    names: str | Sequence[str],
    since: Instant | None = None,
    until: Instant | None = None,
    *,
    every: float | str | None = None,
) -> "TimeSeries":
    """Read attributes as the columns of an Astropy TimeSeries, with units, and masked in gaps.

    It has a row for each change of any of them, or with `every` (seconds, or `10min`) for each
    step. Enums have their labels. Its `to_pandas()` gives a DataFrame.
    """
    from astropy.table import MaskedColumn  # Astropy is slow to load.
    from astropy.time import Time
    from astropy.timeseries import TimeSeries

    now = time.time()
    start = None if since is None else parse_instant(since, now)
    end = now if until is None else min(now, parse_instant(until, now))
    wanted = [names] if isinstance(names, str) else names
    histories = by_column([read(database, name, start, end) for name in wanted])
    if start is None:
        start = min((each.time[0] for each in histories.values() if len(each)), default=end)
    step = parse_duration(every, 1) if isinstance(every, str) else every
    times = common_times(list(histories.values()), start, end, step)
    series = TimeSeries(time=Time(times.astype("datetime64[us]"), scale="utc", precision=6))
    series.time.format = "isot"
    for name, history in histories.items():
        values = labelled(history, held_at(history, times))
        unit = _unit(history.unit) if history.unit and values.dtype.kind in "fiu" else None
        series[name] = MaskedColumn(values, unit=unit)
    return series


def by_column(histories: Sequence[History]) -> dict[str, History]:
    """Name each history, with its facility only if they have several."""
    full = {each.name: each for each in histories}
    short = {short_name(name): each for name, each in full.items()}
    return short if len(short) == len(full) else full


def common_times(
    histories: Sequence[History], since: float, until: float, every: float | None
) -> NDArray[np.int64]:
    """Give microseconds since 1970: regular ones, or else the start and each change after it."""
    start, end = round(since * MICROSECONDS), round(until * MICROSECONDS)
    if every is not None:
        check_step(since, until, every)
        return np.arange(start, end + 1, round(every * MICROSECONDS), dtype=np.int64)
    # Where knowledge of an attribute ends, the table must show that too.
    ends = [_known_until(each) + 1 for each in histories if each.value[-1:].count()]
    times = np.unique(np.concatenate([[start, *ends], *(_micro(each.time) for each in histories)]))
    return np.asarray(times[(start <= times) & (times <= end)], np.int64)


def check_step(since: float, until: float, every: float) -> None:
    if not 1 / MICROSECONDS <= every < 1e10:
        raise ValueError(f"a step must be from a microsecond to 300 years, not {every:g} s")
    if (steps := (until - since) / every) > MOST_STEPS:
        advice = f"the limit is {MOST_STEPS:,}, so take a longer step or a shorter time"
        raise ValueError(f"steps of {every:g} s would give {steps:,.0f} rows; {advice}")


def held_at(history: History, times: NDArray[np.int64]) -> Masked:
    """Give the value that held at each time. Nothing is interpolated, or carried over a gap."""
    if not len(history):
        return np.ma.MaskedArray(np.zeros(len(times), history.value.dtype), True)
    # Half a microsecond later, so that a row is found at its own time however that was rounded.
    rows = np.searchsorted(history.time, (times + 0.5) / MICROSECONDS, "right") - 1
    unknown = np.ma.getmaskarray(history.value)[rows] | (rows < 0) | (times > _known_until(history))
    values = history.value.data[rows]
    if values.dtype.kind == "f":
        values[unknown] = np.nan  # for code that ignores masks
    return np.ma.MaskedArray(values, unknown)


def labelled(history: History, values: Masked) -> Masked:
    """Put an enum's or State's labels in place of its numbers."""
    if not history.labels or values.dtype.kind not in "iu":
        return values
    labels = dict(enumerate(history.labels))
    texts = np.array([labels.get(number, str(number)) for number in values.data.tolist()], str)
    return np.ma.MaskedArray(np.where(values.mask, "", texts), values.mask)


def _known_until(history: History) -> int:
    last = history.time[-1] if len(history) else 0
    return round(float(max(last, history.known_until or 0)) * MICROSECONDS)


def _micro(seconds: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.rint(seconds * MICROSECONDS).astype(np.int64)


def _unit(text: str) -> Any:
    """A unit that Astropy does not know keeps its name, and converts to nothing."""
    from astropy import units

    if text in _AMBIGUOUS:
        return units.UnrecognizedUnit(text)
    return units.Unit(_SPELLINGS.get(text, text), parse_strict="silent")
