"""The plot on a device's page: a trend, a telemetry stream, an array or an image."""

import json
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import tango

from ska_elements.console import charts, words
from ska_elements.console.charts import Chart, Points
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.console.traces import STREAM_SECONDS, Stream, Trend
from ska_elements.model import ElementError
from ska_elements.runtime.database import explain
from ska_elements.runtime.proxies import device_proxy

_SPANS = {"10 min": 600, "1 min": 60, "1 h": 3600, "12 h": 43200, "7 d": 7 * 86400}
_MOST_LINES = 4
_NOT_NUMBERS = (tango.CmdArgType.DevString, tango.CmdArgType.DevEncoded)
_ARCHIVE_LAG = 4
_HISTORY_TIMEOUT_MS = 60_000
"""Giving up on a week's reduction after Tango's 3 s, to ask again, would only pile them up."""


@dataclass(frozen=True, slots=True)
class Plot:
    caption: str
    chart: Chart | None = None
    picture: str = ""
    spans: tuple[str, ...] = ()
    span: str = ""


def plot(element: Element, scope: Scope, view: View, name: str) -> Plot:
    live = scope.watch(name)
    info = live.feed.info
    if info is None:
        scope.keep((Trend, name))  # The attribute is looked up anew after every loss of contact.
        return Plot("")
    if info.data_type in _NOT_NUMBERS:
        return Plot("Only numbers can be plotted.")
    if info.data_format == tango.AttrDataFormat.SCALAR:
        labels = ("false", "true") if info.data_type == tango.DevBoolean else live.feed.labels
        return _trend(element, scope, view, name, labels)
    device = name.rpartition("/")[0]
    has_rate = element.devices[device].labelled.get(f"{info.label}.rate")
    if has_rate and info.label.endswith("[]") and info.data_format == tango.AttrDataFormat.SPECTRUM:
        rate = scope.watch(f"{device}/{has_rate}").value
        if isinstance(rate, int | float) and rate > 0:
            return _stream(scope, name, rate)
    return _array(np.asarray(() if live.value is None else live.value, float))


def _trend(element: Element, scope: Scope, view: View, name: str, labels: tuple[str, ...]) -> Plot:
    span, now = view.choice("span", _SPANS), time.time()
    left = now - _SPANS[span]
    trend = scope.hold((Trend, name), lambda: Trend(scope, name, max(_SPANS.values())))
    lines = {"live": trend.points(now)}
    caption = "This facility has no archiver, so the trend starts when it is opened."
    if archivers := [each.name for each in element.offering("AttributeOkNumber", "Archiver")]:
        # Again, ever more seldom: the archive does not yet reach the first live value.
        version = int((now - trend.opened) / _ARCHIVE_LAG).bit_length()
        answer = scope.ask((name, span), version, lambda: _history(archivers, name, left))
        caption = f"No history: {answer.failure}" if answer.failure else "Asking the archive…"
        if answer.value is not None:
            archived, others = answer.value
            lines = {"archived": _up_to(archived, lines["live"][0]), **lines}
            caption = "Archived values are grey, and live ones black."
            if np.isnan(archived[1]).all():
                caption = "The archive has no values for this time."
            if others:
                caption += f" The archive has another history, {others[0]}."
    across = charts.time_ticks(left, now, words.utc)
    chart = charts.chart(lines, left, now, across, steps=True, labels=labels)
    spans = tuple(sorted(_SPANS, key=_SPANS.__getitem__))
    return Plot(f"Times are UTC. {caption}", chart, spans=spans, span=span)


def _up_to(archived: Points, live_times: charts.Numbers) -> Points:
    """End the history where the live values begin."""
    x, y = archived
    if not len(live_times):
        return x, y
    earlier = x < live_times[0]
    return np.append(x[earlier], live_times[0]), np.append(y[earlier], np.nan)


def _history(archivers: list[str], name: str, since: float) -> tuple[Points, list[str]]:
    """Ask each archiver until one has the attribute. It also names its other histories."""
    query, failures = json.dumps({"name": name, "since": since, "points": charts.COLUMNS // 2}), []
    for archiver in archivers:
        try:
            proxy = device_proxy(archiver)
            proxy.set_timeout_millis(_HISTORY_TIMEOUT_MS)
            history = json.loads(proxy.GetHistory(query))
            return archived_points(history), history.get("others", [])
        except tango.DevFailed as error:
            failures.append(f"{archiver}: {explain(error)}")
    raise ElementError("NoHistory", "; ".join(failures))


def archived_points(history: dict[str, Any]) -> Points:
    """Turn GetHistory's intervals into steps that touch each minimum and maximum."""
    points: list[tuple[float, Any]] = []
    for stamp, low, high, last in zip(
        *(history[key] for key in ("time", "minimum", "maximum", "value")), strict=True
    ):
        points += [(stamp, extreme) for extreme in (low, high) if extreme not in (None, last)]
        points.append((stamp, last if isinstance(last, int | float) else None))
    if points:
        points.append((max(points[-1][0], history["known_until"] or 0), None))
    x, y = np.array(points, float).reshape(-1, 2).T
    return x, y


def _stream(scope: Scope, name: str, rate: float) -> Plot:
    stream = scope.hold((Stream, name, rate), lambda: Stream(scope, name, rate))
    across = charts.ticks(-STREAM_SECONDS, 0, " s")
    chart = charts.chart({"live": stream.points()}, -STREAM_SECONDS, 0, across)
    return Plot(f"Sampled at {rate:g} Hz. Times count back from the latest sample.", chart)


def _array(values: charts.Numbers) -> Plot:
    if not values.size:
        return Plot("")
    if values.ndim == 2 and values.shape[1] > _MOST_LINES:
        if not (drawn := charts.picture(values)):
            return Plot("")
        address, low, high = drawn
        return Plot(f"Black is {low:g} and white {high:g}. Row 0 is the bottom.", picture=address)
    x, last = np.arange(len(values), dtype=float), max(1, len(values) - 1)
    columns = values.reshape(len(values), -1).T
    lines = {f"column{number}": (x, column) for number, column in enumerate(columns)}
    caption = "The latest values, by index."
    if len(lines) > 1:
        styles = ("solid", "dashed", "dotted", "grey")[: len(lines)]
        caption += f" The columns are, in order, {', '.join(styles)}."
    return Plot(caption, charts.chart(lines, 0, last, charts.ticks(0, last, least=1)))
