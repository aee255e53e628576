"""Figures in the JSON that Plotly's script draws. Lines are grey; only what is abnormal has colour.

Plotly reads markup in every label, so all text from elsewhere passes through `plain`.
"""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ska_elements.console.plotting.past import Mark
from ska_elements.console.plotting.points import Numbers, Points, between, drawable, reduce, runs
from ska_elements.parsing.text import legible

Figure = dict[str, Any]

COLUMNS = 600
"""The intervals into which a long line is reduced."""
_LONGEST_LABEL = 80
_LETTERS_ACROSS = 110
"""About how many fit across a plot on half a screen."""
_LONGEST_SIDE = 200
_MOST_LINES, _MOST_CELLS_WITH_TEXT = 4, 100
_INK, _FAINT, _RULE, _UNKNOWN = "#1e2226", "#5b6168", "#e0e2e4", "#8b1fa9"
_BANDS = {"high": ("◆", "#c3161c"), "medium": ("▲", "#ee8a12"), "low": ("▼", "#f4d53b")}
_PENS = [
    {"color": colour, "width": width, "dash": dash}
    for dash in ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
    for colour, width in ((_INK, 1.4), ("#8f959c", 2.4))
]
_AXIS = {"gridcolor": _RULE, "zeroline": False, "automargin": True, "exponentformat": "e"}
_FRAME = {"showline": True, "linecolor": "#9ca1a7", "mirror": True}
_PANEL_PIXELS, _TITLE_PIXELS = 150, 26


@dataclass(frozen=True, slots=True)
class Line:
    name: str
    steps: Points
    unit: str = ""
    labels: tuple[str, ...] = ()
    limits: tuple[tuple[str, float], ...] = ()
    is_settled: bool = True
    """Whether a lack of values is a gap, and not just an answer that is still to come."""


def plain(text: str) -> str:
    short = text if len(text) <= _LONGEST_LABEL else f"…{text[-_LONGEST_LABEL:]}"
    return html.escape(legible(short), quote=False).replace("%", "&#37;")


def trends(
    lines: Sequence[Line], left: float, right: float, marks: Sequence[Mark], overlaid: bool
) -> Figure:
    """Give each line a panel, or lay them over each other with an axis for each unit."""
    groups: dict[object, list[Line]] = {}
    for line in lines:
        groups.setdefault((line.unit, line.labels) if overlaid else line.name, []).append(line)
    panels = 1 if overlaid else len(groups)
    height = max(380, (_PANEL_PIXELS + _TITLE_PIXELS) * panels)
    layout = _layout(height + 84 + 22 * len(lines) * overlaid)
    layout |= {"hovermode": "x unified", "hoversubplots": "axis", "showlegend": overlaid}
    layout["xaxis"] |= {
        "type": "date",
        "range": _dates(np.array([left, right])),
        "hoverformat": "%Y-%m-%d %H:%M:%S" + ".%L" * (right - left < COLUMNS) + " UTC",
        "anchor": "y" if panels == 1 else f"y{panels}",
        "showline": False,
    }
    layout["margin"]["t"] = 48  # for the alarms' tags
    data: list[Figure] = []
    pens = iter(_PENS)
    for index, group in enumerate(groups.values()):
        number = str(index + 1) if index else ""
        shown = [between(line.steps, left, right) for line in group]
        shown = [reduce(x, drawable(y), COLUMNS) for x, y in shown]
        axis = layout[f"yaxis{number}"] = {**_AXIS, "fixedrange": True, "ticklabelstandoff": 4}
        axis["title"] = {"text": plain(group[0].unit), "standoff": 6}
        states = _label_axis(axis, group[0].labels, shown) if group[0].labels else None
        if overlaid and index:
            axis |= {"overlaying": "y", "side": "right", "anchor": "free", "position": 1}
            axis |= {"autoshift": True, "showgrid": False}
            if states is None:
                axis["tickmode"] = "auto"
        elif not overlaid:
            top = 1 - index / panels - _TITLE_PIXELS / height
            axis["domain"] = [max(0, 1 - (index + 1) / panels), top]
            title = _note(plain(group[0].name), "paper", 0, "paper", top)
            layout["annotations"].append(title | {"font": {"color": _INK, "size": 13}})
        for line, (x, y) in zip(group, shown, strict=True):
            levels = y if states is None else np.where(np.isnan(y), y, np.searchsorted(states, y))
            pen = next(pens) if overlaid else _PENS[0]
            traces = [
                *_steps(x, levels, pen, right - left),
                _cursor(line, x, y, levels, left, right),
            ]
            data += [{**each, "name": plain(line.name), "yaxis": f"y{number}"} for each in traces]
            _mark_limits(layout, line, f"y{number}", named=overlaid and len(lines) > 1)
            if line.is_settled:
                _mark_gaps(layout, *runs(x, np.isnan(y)), f"y{number}")
    _mark_alarms(layout, marks, left, right)
    return {"data": data, "layout": layout}


def stream(name: str, unit: str, samples: Points, seconds: float) -> Figure:
    """Draw the samples against the seconds before the last of them."""
    x, y = samples
    x, y = reduce(x - x[-1], drawable(y), 2 * COLUMNS) if len(x) else samples
    layout = _layout(380, unit)
    layout["xaxis"] |= {"range": [-seconds, 0], "ticksuffix": " s"}
    return {"data": [_line(x, y, _PENS[0]) | {"name": plain(name)}], "layout": layout}


def array(values: Numbers, unit: str) -> Figure:
    """Draw a spectrum, or a long image of a few columns, as lines; any other image as shades."""
    values, layout = drawable(values), _layout(380, unit)
    if values.ndim == 2 and (
        values.shape[1] > _MOST_LINES or values.shape[0] <= 2 * values.shape[1]
    ):
        return _image(values, unit)
    columns, index = values.reshape(len(values), -1).T, np.arange(len(values), dtype=float)
    data = [
        _line(*reduce(index, column, 2 * COLUMNS), _PENS[n]) | {"name": f"column {n}"}
        for n, column in enumerate(columns)
    ]
    if len(values) <= 64:
        data = [each | {"mode": "lines+markers"} for each in data]
        layout["xaxis"]["dtick"] = len(values) // 16 + 1
    return {"data": data, "layout": layout | {"showlegend": len(data) > 1}}


def _image(values: Numbers, unit: str) -> Figure:
    layout, strides = _layout(380), [math.ceil(size / _LONGEST_SIDE) for size in values.shape]
    for axis, (name, stride) in enumerate(zip(("yaxis", "xaxis"), strides, strict=True)):
        layout[name] |= {"title": {"text": ("row", "column")[axis]}, "showgrid": False}
        layout[name] |= {"dtick": 1} if values.shape[axis] <= 16 else {}
        values = np.fmax.reduceat(values, np.arange(0, values.shape[axis], stride), axis)
    trace = {
        "type": "heatmap",
        "z": _numbers(values),
        "y0": (strides[0] - 1) / 2,
        "dy": strides[0],
        "x0": (strides[1] - 1) / 2,
        "dx": strides[1],
        "colorscale": [[0, "#e4e6e8"], [1, _INK]],
        "colorbar": {"title": {"text": plain(unit)}, "thickness": 14, "exponentformat": "e"},
        "hovertemplate": "row %{y}, column %{x}: %{z:.7~g}<extra></extra>",
    }
    if values.size <= _MOST_CELLS_WITH_TEXT:
        trace |= {"texttemplate": "%{z:.5~g}", "textfont": {"size": 14}}
    layout["yaxis"]["autorange"] = "reversed"  # as a matrix is written
    return {"data": [trace], "layout": layout}


def _layout(height: int, unit: str = "") -> Figure:
    return {
        "height": height,
        "margin": {"l": 64, "r": 24, "t": 28, "b": 36},
        "font": {
            "family": '"Segoe UI", "Noto Sans", "Liberation Sans", sans-serif',
            "color": _FAINT,
        },
        "paper_bgcolor": "#eff0f1",
        "plot_bgcolor": "#fafafa",
        "hovermode": "x",
        "hoverlabel": {"namelength": -1, "bgcolor": "#fafafa", "font": {"color": _INK}},
        "modebar": {"activecolor": _INK, "color": "#8f959c"},
        "showlegend": False,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "xaxis": {**_AXIS, **_FRAME, "spikecolor": _FAINT, "spikethickness": -1},
        "yaxis": {**_AXIS, **_FRAME, "title": {"text": plain(unit)}},
        "shapes": [],
        "annotations": [],
    }


def _line(x: Numbers, y: Numbers, pen: Figure) -> Figure:
    line = {"x": x.round(7).tolist(), "y": _numbers(y), "mode": "lines", "line": pen}
    return line | {"hovertemplate": "%{y:.7~g}<extra></extra>"}


def _label_axis(axis: Figure, labels: Sequence[str], shown: list[Points]) -> Numbers:
    """Give each state that occurs a level of its own, evenly spaced and labelled."""
    states: Numbers = np.unique(np.concatenate([y[~np.isnan(y)] for _, y in shown]))
    axis |= {"tickmode": "array", "tickvals": list(range(len(states)))}
    axis["ticktext"] = [plain(_word(state, labels)) for state in states.tolist()]
    axis["range"] = [-0.5, max(1, len(states)) - 0.5]
    return states


def _steps(x: Numbers, y: Numbers, pen: Figure, span: float) -> list[Figure]:
    """The line, and dots for values that lie between two gaps too briefly to be seen."""
    starts, ends = runs(x, ~np.isnan(y))
    piece = np.maximum(np.searchsorted(starts, x, "right") - 1, 0)
    brief = ~np.isnan(y) & ((ends - starts < span / COLUMNS)[piece] if len(starts) else False)
    dots = {"x": _dates(x[brief]), "y": _numbers(y[brief]), "mode": "markers", "showlegend": False}
    # Plotly would end a step where it begins if a gap follows.
    last = np.flatnonzero(np.isnan(y[1:]) & ~np.isnan(y[:-1]))
    x, y = np.insert(x, last + 1, x[last + 1]), np.insert(y, last + 1, y[last])
    line = {"x": _dates(x), "y": _numbers(y), "mode": "lines", "line": {**pen, "shape": "hv"}}
    dots["marker"] = {"color": pen["color"], "size": 4}
    return [{**line, "hoverinfo": "skip", "meta": "steps"}, {**dots, "hoverinfo": "skip"}]


def _cursor(
    line: Line, x: Numbers, y: Numbers, levels: Numbers, left: float, right: float
) -> Figure:
    """An unseen line with a point in each column. Plotly would tell of the nearest step instead."""
    edges = np.linspace(left, right, COLUMNS + 1)
    counts = np.searchsorted(x, edges, "right").tolist()
    values, texts = [math.nan, *y.tolist()], []
    for start, end, edge in zip(counts, counts[1:], edges.tolist(), strict=False):
        column = values[start : end + 1] if len(x) and edge <= x[-1] else []
        known = [value for value in column if not math.isnan(value)]
        if not known:
            texts.append("no value")
            continue
        words = dict.fromkeys(_word(value, line.labels) for value in (min(known), max(known)))
        partly = ", with a gap" if len(known) < len(column) else ""
        texts.append(f"{' … '.join(words)} {line.unit}".strip() + partly)
    anywhere = next((level for level in levels.tolist() if not math.isnan(level)), 0)
    escaped = {text: plain(text) for text in set(texts)}
    return {
        "x0": _dates((edges[:1] + edges[1:2]) / 2)[0],
        "dx": 1000 * (right - left) / COLUMNS,
        "y": [anywhere] * COLUMNS,
        "text": [escaped[text] for text in texts],
        "hovertemplate": "%{text}",
        "mode": "lines",
        "line": {"width": 0, "color": _INK},
        "showlegend": False,
    }


def _mark_limits(layout: Figure, line: Line, axis: str, named: bool) -> None:
    for title, level in line.limits:
        place = {"xref": "paper", "x0": 0, "x1": 1, "yref": axis, "y0": level, "y1": level}
        pen = {"color": _FAINT, "width": 1, "dash": "dot"}
        layout["shapes"].append({"type": "line", **place, "line": pen})
        text = f"{line.name.rpartition('/')[2] if named else ''} {title} {level:g}".strip()
        side = {"xanchor": "right" if "alarm" in title else "left"}
        side["yanchor"] = "top" if title.startswith("max") else "bottom"
        note = _note(plain(text), "paper", int("alarm" in title), axis, level)
        layout["annotations"].append(note | side)


def _mark_gaps(layout: Figure, starts: Numbers, ends: Numbers, axis: str) -> None:
    # One shape for all, with an outline, so that the briefest gap is a pixel wide.
    lasting = ends > starts
    pairs = zip(_dates(starts[lasting]), _dates(ends[lasting]), strict=True)
    if path := "".join(f"M{a},0H{b}V1H{a}Z" for a, b in pairs).replace("T", "_"):
        shade = {"fillcolor": _UNKNOWN, "opacity": 0.16, "line": {"color": _UNKNOWN, "width": 1}}
        place = {"xref": "x", "yref": f"{axis} domain", "layer": "below"}
        layout["shapes"].append({"type": "path", "name": "gaps", "path": path, **place, **shade})


def _mark_alarms(layout: Figure, marks: Sequence[Mark], left: float, right: float) -> None:
    """Later marks matter more: they lie on top, and have the first claim to room for a tag."""
    taken: list[tuple[float, float]] = []
    shapes: list[Figure] = []
    symbols: list[Figure] = []
    tags: list[Figure] = []
    for mark in reversed(marks):
        (symbol, colour), (date,) = _BANDS[mark.band], _dates(np.array([mark.time]))
        place = {"xref": "x", "x0": date, "x1": date, "yref": "paper", "y0": 0, "y1": 1}
        shapes.append({"type": "line", **place, "line": {"color": colour, "width": 1.5}})
        width = (right - left) * (len(mark.tag) + 4) / _LETTERS_ACROSS
        is_leftmost = mark.time - width < left
        start = mark.time if is_leftmost else mark.time - width
        # Where tags would cover each other, the pointer brings them up.
        has_room = all(start + width < low or start > high for low, high in taken)
        taken.append((start, start + width) if has_room else (mark.time, mark.time))
        note = _note(f"{symbol} {plain(mark.tag)}" if has_room else symbol, "x", date, "paper", 1)
        note |= {"bgcolor": colour, "font": {"color": "white" if mark.band == "high" else _INK}}
        note["hovertext"] = f"{plain(mark.tag)} rose at {date[11:]} UTC"
        note["xanchor"] = "left" if is_leftmost else "right"
        (tags if has_room else symbols).append(note)
    layout["shapes"] += reversed(shapes)
    layout["annotations"] += [*reversed(symbols), *tags]


def _note(text: str, across: str, x: object, up: str, y: float) -> Figure:
    place = {"xref": across, "x": x, "yref": up, "y": y, "xanchor": "left", "yanchor": "bottom"}
    return {"text": text, "showarrow": False, **place}


def _word(value: float, labels: Sequence[str]) -> str:
    if value.is_integer() and abs(value) < 2**53:
        return labels[int(value)] if 0 <= value < len(labels) else str(int(value))
    return f"{value:.7g}"


def _dates(seconds: Numbers) -> list[str]:
    """As text, since Plotly would show a number in the browser's time zone."""
    instants = (seconds * 1000).round().astype("int64").astype("datetime64[ms]")
    return list(np.datetime_as_string(instants).tolist())


def _numbers(values: Numbers) -> Any:
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    return cells.tolist()
