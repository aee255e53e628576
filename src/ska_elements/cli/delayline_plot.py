"""Draws a log's items. Each is reduced to its extremes in every pixel, so no spike is lost."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ska_elements.parsing.text import printable
from ska_elements.protocols.delayline.fits.cards import timestamp
from ska_elements.protocols.delayline.fits.series import Extent, Piece

_BINS = 1500


def draw(series: Iterable[Piece], items: dict[str, Extent], title: str, output: Path) -> None:
    """Give each item a panel. An image is drawn as the range of its pixels."""
    start = min(extent.start for extent in items.values())
    span = max(extent.end for extent in items.values()) - start or 1.0
    envelopes = {name: np.full((2, _BINS + 1), np.nan) for name in items}
    for piece in series:
        if piece.name in envelopes:
            bins = ((piece.utc - start + piece.offsets()) * (_BINS / span)).astype(int)
            values = piece.values.reshape(len(bins), -1).astype(float)
            values[np.isinf(values)] = np.nan
            for extreme, envelope in zip((np.fmin, np.fmax), envelopes[piece.name], strict=True):
                extreme.at(envelope, bins.clip(0, _BINS), extreme.reduce(values, axis=1))
    figure = Figure(figsize=(12, 1 + 1.9 * len(items)), dpi=120, layout="constrained")
    panels = figure.subplots(len(items), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, sorted(items), strict=True):
        _draw_envelope(panel, envelopes[name], span)
        panel.set_title(printable(name), loc="left", fontsize=10, parse_math=False)
        panel.set_ylabel(printable(items[name].unit), parse_math=False)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel(f"seconds after {timestamp(start)} UTC")
    figure.suptitle(printable(title), parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(output, format="png")


def _draw_envelope(panel: Axes, envelope: NDArray[Any], span: float) -> None:
    filled = np.flatnonzero(~np.isnan(envelope[0]))
    steps = np.diff(filled)
    # No line is drawn across a gap, which would look like data.
    breaks = np.flatnonzero(steps > 3 * np.median(steps)) + 1 if steps.size else steps
    times = np.insert(filled * (span / _BINS), breaks, np.nan)
    extremes = np.insert(envelope[:, filled], breaks, np.nan, axis=1)
    marker = "." if filled.size < 100 else ""
    panel.plot(times.repeat(2), extremes.T.ravel(), linewidth=0.8, marker=marker, markersize=3)
