"""Numbers as the geometry of an SVG chart, or as a picture. NaN stands for no value."""

import base64
import math
import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Points = tuple[Numbers, Numbers]
Tick = tuple[float, str]
"""A place along an axis, in percent, and its label."""

COLUMNS = 1000
"""The side of a chart's square coordinate system."""
_LARGEST = 1e300
_LONGEST_SIDE = 256
_TIME_STEPS = (10, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 86400, 7 * 86400)


@dataclass(frozen=True, slots=True)
class Chart:
    paths: dict[str, str]
    """By the name of their style."""
    across: list[Tick]
    up: list[Tick]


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


def chart(
    lines: dict[str, Points],
    left: float,
    right: float,
    across: list[Tick],
    steps: bool = False,
    labels: Sequence[str] = (),
) -> Chart | None:
    """Lay lines out between two values of x. With `steps`, a value lasts until the next."""
    shown = {name: _between(*line, left, right, steps) for name, line in lines.items()}
    every = np.concatenate([y[~np.isnan(y)] for _, y in shown.values()])
    if not len(every):
        return None
    low, high = float(every.min()), float(every.max())
    margin = max((high - low) * 0.08, max(abs(low), abs(high)) * (0.01 if low == high else 1e-12))
    margin = 0.5 if labels else margin or 1
    low, high = low - margin, high + margin
    up = ticks(low, high)
    if labels:
        inside = [(n, label) for n, label in enumerate(labels) if low < n < high]
        up = [(100 * (n - low) / (high - low), label) for n, label in inside]
        up = up[:: len(up) // 10 + 1]
    paths = {
        name: _path((x - left) / (right - left), (high - y) / (high - low), steps)
        for name, (x, y) in shown.items()
    }
    return Chart(paths, across, up)


def ticks(low: float, high: float, unit: str = "", least: float = 1e-300) -> list[Tick]:
    rough = max((high - low) / 6, least)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power >= rough)
    digits = min(15, max(6, math.ceil(math.log10(max(abs(low), abs(high), step) / step)) + 1))
    return _marks(low, high, step, lambda value: f"{value:.{digits}g}{unit}")


def time_ticks(low: float, high: float, text: Callable[[float, str], str]) -> list[Tick]:
    step = next((step for step in _TIME_STEPS if (high - low) / step <= 8), _TIME_STEPS[-1])
    form = "%H:%M:%S" if step < 60 else "%H:%M" if step < 86400 else "%d %b"
    return _marks(low, high, step, lambda value: text(value, form))


def picture(image: Numbers) -> tuple[str, float, float] | None:
    """Give a grey PNG as a data address, and the values of black and of white."""
    finite = np.abs(image) < _LARGEST
    if not finite.any():
        return None
    low, high = float(image[finite].min()), float(image[finite].max())
    image = np.where(finite, image, low)
    for axis, size in enumerate(image.shape):
        starts = np.arange(0, size, math.ceil(size / _LONGEST_SIDE))
        image = np.maximum.reduceat(image, starts, axis)
    grey = ((image - low) / (high - low or 1) * 255).astype(np.uint8)
    rows = np.pad(grey[::-1], ((0, 0), (1, 0)))  # each starts with PNG's filter type, 0
    header = struct.pack(">2I5B", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n"
    for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes(), 1), b"IEND"):
        png += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return f"data:image/png;base64,{base64.b64encode(png).decode()}", low, high


def _marks(low: float, high: float, step: float, text: Callable[[float], str]) -> list[Tick]:
    places = (n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return [(round(100 * (place - low) / (high - low), 2), text(place)) for place in places]


def _between(x: Numbers, y: Numbers, left: float, right: float, steps: bool) -> Points:
    # The last step before the left edge still holds at that edge.
    first = max(0, np.searchsorted(x, left, "right") - 1) if steps else np.searchsorted(x, left)
    x, y = np.clip(x[first:], left, right), y[first:]
    return reduce(x, np.where(np.abs(y) < _LARGEST, y, np.nan), COLUMNS // 2)


def _path(x: Numbers, y: Numbers, steps: bool) -> str:
    moves, is_down = [], False
    for across, down in zip((x * COLUMNS).tolist(), (y * COLUMNS).tolist(), strict=True):
        if steps and is_down:
            moves.append(f"H{across:.1f}")
        if math.isnan(down):
            is_down = False
        elif is_down:
            moves.append(f"V{down:.0f}" if steps else f"L{across:.1f} {down:.0f}")
        else:
            moves.append(f"M{across:.1f} {down:.0f}h0")
            is_down = True
    return "".join(moves)
