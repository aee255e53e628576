"""Draws histories as steps, with a band for each interval's extremes and none across a gap."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ska_elements.archive import History
from ska_elements.parsing.names import short_name
from ska_elements.parsing.text import printable

_LARGEST = 1e300
"""Matplotlib overflows beyond it, where instruments put their signs for "no value"."""
_DAY = 86400
"""Matplotlib's dates are days since 1970."""


def draw(histories: Sequence[History], since: float, until: float, output: Path) -> None:
    """Give each history a panel."""
    height = 0.7 + 2.3 * len(histories)
    figure = Figure(figsize=(12, height), dpi=120)
    # Fixed margins, since a layout engine draws everything twice.
    figure.subplots_adjust(0.11, 0.6 / height, 0.98, 1 - 0.35 / height, hspace=0.25)
    panels = figure.subplots(len(histories), sharex=True, squeeze=False)[:, 0]
    for panel, history in zip(panels, histories, strict=True):
        _draw_steps(panel, history, since, until)
        panel.set_title(short_name(history.name), loc="left", fontsize=10, parse_math=False)
        panel.set_ylabel(printable(history.unit), parse_math=False)
        panel.grid(alpha=0.3)
    locator = AutoDateLocator(tz="UTC")  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, tz="UTC")  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_formatter(formatter)
    panels[-1].set_xlim(since / _DAY, max(until, since + 0.001) / _DAY)
    panels[-1].set_xlabel("UTC. Grey: no value is known.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(output)


def _draw_steps(panel: Axes, history: History, since: float, until: float) -> None:
    end = min(until, history.known_until or (history.time[-1] if len(history) else since))
    edges = np.append(history.time, max([end, *history.time[-1:]])) / _DAY
    low, high = _floats(history.minimum), _floats(history.maximum)
    if history.value.dtype == object:
        # An interval that ends in a gap has extremes too, which must not be drawn through the gap.
        lines = [np.where(history.value.mask, np.nan, extreme) for extreme in (low, high)]
    else:
        lines = [_floats(history.value)]
    if history.reduced:
        panel.vlines(edges[:-1], low, high, linewidth=1, color="C0")
    for line in lines:
        x, y = np.column_stack([edges[:-1], edges[1:]]).ravel(), line.repeat(2)
        panel.plot(x, y, linewidth=1, color="C0")
    starts = np.append(since / _DAY, edges)
    ends = np.append(edges, until / _DAY)
    unknown = np.concatenate([[True], history.value.mask, [True]]) & (starts < ends)
    spans = list(zip(starts[unknown], (ends - starts)[unknown], strict=True))
    panel.broken_barh(spans, (0, 1), transform=panel.get_xaxis_transform(), color="0.88", zorder=0)
    labels = ("false", "true") if history.value.dtype == bool else history.labels
    if labels:
        seen = np.concatenate([low, high, lines[0]])
        numbers = [n for n in range(len(labels)) if n in seen]
        panel.set_yticks(numbers, [printable(labels[n]) for n in numbers], parse_math=False)
    else:
        panel.ticklabel_format(axis="y", useOffset=False)


def _floats(column: np.ma.MaskedArray[Any, Any]) -> NDArray[np.float64]:
    floats: NDArray[np.float64] = np.ma.filled(column.astype(float), np.nan)
    return np.where(abs(floats) > _LARGEST, np.nan, floats)
