"""Draws histories as steps, with a band for each interval's extremes and none across a gap."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ska_elements.archive import History
from ska_elements.parsing.names import short_name
from ska_elements.parsing.text import printable

_LARGEST = 1e300
"""Matplotlib overflows beyond it, where instruments put their signs for "no value"."""
_LONGEST_NAME, _LONGEST_LABEL, _LONGEST_UNIT = 100, 48, 24
_DAY = 86400
"""Matplotlib's dates are days since 1970."""


def draw(
    histories: Sequence[History], since: float, until: float, output: Path, overlay: bool = False
) -> None:
    """Give each history a panel, or with `overlay` one to all that can share an axis."""
    groups: dict[object, list[History]] = {}
    for index, history in enumerate(histories):
        key = (history.unit, _labels(history)) if overlay else index
        groups.setdefault(key, []).append(history)
    heights = [2.3 + 0.9 * (len(group) > 1) + 0.1 * len(group) for group in groups.values()]
    figure = Figure(figsize=(12, 0.7 + sum(heights)), dpi=120, layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for panel, group in zip(panels, groups.values(), strict=True):
        _draw_panel(panel, group, since, until)
    locator = AutoDateLocator(tz="UTC")  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, tz="UTC")  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set_major_formatter(formatter)
    panels[-1].set_xlim(since / _DAY, max(until, since + 0.001) / _DAY)
    panels[-1].set_xlabel("UTC. Shaded: no value is known.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(output)


def _draw_panel(panel: Axes, histories: Sequence[History], since: float, until: float) -> None:
    names = [_shortened(short_name(each.name), _LONGEST_NAME) for each in histories]
    lines = []
    for index, history in enumerate(histories):
        style = {"color": f"C{index % 10}", "linestyle": "-" if index < 10 else "--"}
        lines.append(Line2D([], [], **style))  # type: ignore[arg-type]
        gaps = _draw_steps(panel, history, since, until, style)
        # Each has a strip of the panel's height, so that one's gap is not taken for another's.
        strip = 1 - (index + 1) / len(histories), 1 / len(histories)
        shade = to_rgba(style["color"], 0.13) if len(histories) > 1 else "0.88"
        place = panel.get_xaxis_transform()
        panel.broken_barh(gaps, strip, transform=place, facecolor=shade, zorder=0)
    if len(histories) == 1:
        panel.set_title(names[0], loc="left", fontsize=10, parse_math=False)
    else:
        across = max(1, min(3, _LONGEST_NAME // (max(map(len, names)) + 8)))
        legend = panel.legend(
            lines, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=across, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    panel.set_ylabel(_shortened(histories[0].unit, _LONGEST_UNIT), parse_math=False)
    panel.grid(alpha=0.3)
    if labels := _labels(histories[0]):
        columns = (column for each in histories for column in (each.minimum, each.maximum))
        seen = np.concatenate(
            [*map(_floats, columns), *(_floats(each.value) for each in histories)]
        )
        numbers = [n for n in range(len(labels)) if n in seen]
        texts = [_shortened(labels[n], _LONGEST_LABEL) for n in numbers]
        panel.set_yticks(numbers, texts, parse_math=False)
    else:
        panel.ticklabel_format(axis="y", useOffset=False)


def _labels(history: History) -> tuple[str, ...]:
    if history.value.dtype == object:
        return ()
    return ("false", "true") if history.value.dtype == bool else history.labels


def _shortened(text: str, most: int) -> str:
    """Take out the middle of a text that would leave no room for the plot."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}"


def _draw_steps(
    panel: Axes, history: History, since: float, until: float, style: dict[str, Any]
) -> list[tuple[float, float]]:
    """Draw a history, and give the start and length of each of its gaps."""
    end = min(until, history.known_until or (history.time[-1] if len(history) else since))
    edges = np.append(history.time, max([end, *history.time[-1:]])) / _DAY
    low, high = _floats(history.minimum), _floats(history.maximum)
    if history.value.dtype == object:
        # An interval that ends in a gap has extremes too, which must not be drawn through the gap.
        lines = [np.where(history.value.mask, np.nan, extreme) for extreme in (low, high)]
    else:
        lines = [_floats(history.value)]
    if history.reduced:
        panel.vlines(edges[:-1], low, high, linewidth=1, color=style["color"])
    for line in lines:
        x, y = np.column_stack([edges[:-1], edges[1:]]).ravel(), line.repeat(2)
        panel.plot(x, y, linewidth=1, **style)
    starts = np.append(since / _DAY, edges)
    ends = np.append(edges, until / _DAY)
    unknown = np.concatenate([[True], history.value.mask, [True]]) & (starts < ends)
    return list(zip(starts[unknown], (ends - starts)[unknown], strict=True))


def _floats(column: np.ma.MaskedArray[Any, Any]) -> NDArray[np.float64]:
    floats: NDArray[np.float64] = np.ma.filled(column.astype(float), np.nan)
    return np.where(abs(floats) > _LARGEST, np.nan, floats)
