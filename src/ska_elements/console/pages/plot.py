"""Plots: trends of several attributes, or one telemetry stream, spectrum or image.

The plot page and a device's page show the same panel.
"""

import contextlib
import functools
import itertools
import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tango

from ska_elements.console import words
from ska_elements.console.element import Element
from ska_elements.console.pages.attributes import Row, attribute_row, limits_of, said
from ska_elements.console.pages.view import View, link
from ska_elements.console.pages.window import SPANS, Window, window_of
from ska_elements.console.plotting import export, figures, past
from ska_elements.console.plotting.figures import Figure, Line
from ska_elements.console.plotting.points import between, joined
from ska_elements.console.plotting.traces import STREAM_SECONDS, Stream, Trend
from ska_elements.console.scope import Answer, Scope

MOST_LINES = 12
_MOST_FOUND = 24
_NOT_NUMBERS = (tango.CmdArgType.DevString, tango.CmdArgType.DevEncoded)
_ARCHIVE_LAG, _SEAM = 2, 60
"""Seconds: how far the archive is usually behind, and for how long it is waited for."""
_JOURNAL_PERIOD, _RULE_PERIOD = 2, 30

exports: dict[str, Callable[[], str]] = {}
"""For each open plot, by its secret, what makes its CSV. That may block."""


class _Drawing:
    """A tab's figure, which costs too much to be made for every frame."""

    def __init__(self) -> None:
        self.secret, self.json = secrets.token_hex(16), ""
        self._grounds: object = None
        self._made = 0.0

    def renew(
        self, view: View, grounds: object, period: float, make: Callable[[], "_Drawn"]
    ) -> None:
        """Make it again if its grounds have changed, or if it has grown old."""
        if (view, grounds) != self._grounds or time.monotonic() > self._made + period:
            figure, exports[self.secret] = make()
            asked = {key: view.get(key) for key in ("since", "until")}
            self.json = json.dumps({**figure, "asked": asked}, separators=(",", ":"))
            self._grounds, self._made = (view, grounds), time.monotonic()

    def close(self) -> None:
        exports.pop(self.secret, None)


_Drawn = tuple[Figure, Callable[[], str]]


@dataclass(slots=True)
class Plot:
    rows: dict[str, Row] = field(default_factory=dict)
    """The present value of each attribute, by its whole name."""
    notes: list[str] = field(default_factory=list)
    window: Window | None = None
    """Only trends have one."""
    is_waiting: bool = False
    drawing: _Drawing | None = None
    spans: tuple[str, ...] = SPANS


def plot_page(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = listed(view.get("names"))
    shown = plot(element, scope, view, names)
    return {
        "plot": shown,
        "figure": shown.drawing.json if shown.drawing else "",
        "without": {
            name: view.but(names=",".join(each for each in names if each != name)) for name in names
        },
        "found": {
            name: view.but(names=",".join([*names, name]), find="")
            for name in _search(element, scope, view)
            if name.lower() not in map(str.lower, names)
        },
    }


def listed(text: str) -> list[str]:
    """Read names with commas between them. Tango's are the same in any case."""
    names = filter(None, map(str.strip, text.split(",")))
    return list({name.lower(): name for name in names}.values())


def page_link(view: View, names: Sequence[str]) -> str:
    """The address of the plot page with the same picture."""
    kept = {key: view.get(key) for key in ("since", "until", "span", "layout", "limits")}
    return link(page="plot", names=",".join(names), **kept)


def plot(element: Element, scope: Scope, view: View, names: Sequence[str]) -> Plot:
    made, trends = Plot(), {}
    if len(names) > MOST_LINES:
        made.notes.append(f"A plot has at most {MOST_LINES} attributes, so the rest are left out.")
    for name in names[:MOST_LINES]:
        own = name.lower().removeprefix(f"tango://{element.tango_host.lower()}/")
        device, _, attribute = own.rpartition("/")
        if device not in element.devices or not attribute:
            if element.listed:
                made.notes.append(f"{name} is not an attribute of this console's devices.")
            continue
        trend = scope.hold((Trend, own), functools.partial(Trend, scope, own))
        made.rows[name], info = attribute_row(attribute, trend), trend.info
        if info is not None and info.data_type in _NOT_NUMBERS:
            made.notes.append(f"{name} is not a number, so it cannot be plotted.")
        elif info is None or info.data_format == tango.AttrDataFormat.SCALAR:
            trends[own] = trend
        elif len(names) == 1:
            _plot_array(made, element, scope, view, own, trend)
        else:
            made.notes.append(f"{name} is an array, which can only be plotted by itself.")
    if trends:
        _plot_trends(made, element, scope, view, trends)
    return made


def _plot_trends(
    made: Plot, element: Element, scope: Scope, view: View, trends: dict[str, Trend]
) -> None:
    now = time.time()
    window = made.window = window_of(view, now)
    if window.mistake:
        made.notes.append(f"The range cannot be used: {window.mistake}.")
    archivers = [each.name for each in element.offering("AttributeOkNumber", "Archiver")]
    if not archivers:
        made.notes.append("This facility has no archiver, so a trend starts when it is opened.")
    answers: dict[str, tuple[past.Archived | None, bool]] = {}
    for name, trend in trends.items():
        answers[name] = None, True
        if archivers and window.left < now:
            answers[name] = _archived(made, scope, archivers, name, trend, window)
    marks = _marks(made, element, scope, view, trends, window)
    ruled = _rule_limits(element, scope, view, trends)

    def make() -> _Drawn:
        live = [_live_line(name, trend, view, ruled[name]) for name, trend in trends.items()]
        seams = [trend.whole_since for trend in trends.values()]
        lines = [
            replace(_with_past(line, archived, seam), is_settled=is_settled)
            for line, (archived, is_settled), seam in zip(
                live, answers.values(), seams, strict=True
            )
        ]
        overlaid = view.get("layout") == "overlaid"
        figure = figures.trends(lines, window.left, window.right, marks, overlaid)
        return figure, lambda: _csv(archivers, live, seams, window)

    # Answers that come one after another are drawn together.
    settled = [(archived is None, is_settled) for archived, is_settled in answers.values()]
    states = [(bool(trend.reading), trend.failure) for trend in trends.values()]
    grounds = None if made.is_waiting else (settled, states, marks, ruled)
    period = 2 if made.is_waiting else min(max(1, (window.right - window.left) / 3600), 10)
    made.drawing = scope.hold(_Drawing, _Drawing)
    made.drawing.renew(view, grounds, period, make)


def _archived(
    made: Plot, scope: Scope, archivers: list[str], name: str, trend: Trend, window: Window
) -> tuple[past.Archived | None, bool]:
    """Give the latest answer, which may be for the range before, and whether it is for this one."""
    if not trend.reading:  # It may yet turn out to be an array.
        made.is_waiting = True
        return None, False

    def ask() -> tuple[object, past.Archived | str]:
        try:
            found = past.history(archivers, name, window.left, window.right, figures.COLUMNS)
        except past.NotArchived as error:
            return window.key, str(error)
        return window.key, found

    answer = scope.ask((past.Archived, name), window.key, ask)
    key, found = answer.value or (None, answer.failure)
    is_settled = key == window.key or bool(answer.failure)
    made.is_waiting |= not is_settled
    if isinstance(found, str):
        made.notes += [f"No history of {name}: {found}"] * bool(found)
        return None, is_settled
    if is_settled:
        found = _with_seam(scope, archivers, name, trend, window, found)
    if is_settled and np.isnan(found.steps[1]).all():
        made.notes.append(f"The archive has no values of {name} for this time.")
    made.notes += [f"The archive has another history, {other}." for other in found.others[:1]]
    return found, is_settled


def _with_seam(
    scope: Scope,
    archivers: list[str],
    name: str,
    trend: Trend,
    window: Window,
    found: past.Archived,
) -> past.Archived:
    """The archive does not at first reach the first live value, so ask again for that time only."""
    end = max(found.steps[0][-1:], default=0)
    waited = min(time.time() - trend.opened, _SEAM)
    if end >= min(trend.opened + _ARCHIVE_LAG, window.right - 0.001) or waited < _ARCHIVE_LAG:
        return found
    around = trend.opened - _SEAM, trend.opened + _SEAM
    seam = scope.ask(
        ("seam", name),
        int(waited / _ARCHIVE_LAG).bit_length(),
        lambda: past.history(archivers, name, *around, figures.COLUMNS),
    ).value
    if seam is None:
        return found
    return replace(found, steps=joined(found.steps, between(seam.steps, end, np.inf), 0))


def _marks(
    made: Plot, element: Element, scope: Scope, view: View, trends: dict[str, Trend], window: Window
) -> list[past.Mark]:
    names, tag, now = frozenset(trends), view.get("alarm"), time.time()
    marks = []
    for handler in element.handlers():
        latest = scope.watch(f"{handler.name}/lastJournalId").reading
        # In a flood the journal grows all the time, and the handler has better things to do.
        is_busy = latest is not None and 0 <= now - latest.time < _JOURNAL_PERIOD
        news = (now // _JOURNAL_PERIOD if is_busy else latest) if window.right > now - 60 else None
        answer: Answer[tuple[list[past.Mark], bool]] = scope.ask(
            (past.Mark, handler.name),
            (window.key, names, tag, news),
            functools.partial(past.rises, handler.name, names, tag, window.left, window.right),
        )
        found, is_all = answer.value or ([], True)
        marks += [mark for mark in found if window.left <= mark.time <= window.right]
        if answer.failure:
            made.notes.append(f"The alarms of {handler.name} are not marked: {answer.failure}")
        elif not is_all:
            made.notes.append(f"Only the later alarms of {handler.name} are marked; zoom in.")
    if len(marks) > past.MOST_MARKS:
        made.notes.append(f"{past.MOST_MARKS} of {len(marks):,} alarms are marked; zoom in.")
    gravity = ("low", "medium", "high").index
    marks.sort(key=lambda m: (m.tag.lower() == tag.lower(), gravity(m.band), m.time, m.tag))
    return marks[-past.MOST_MARKS :]


def _rule_limits(
    element: Element, scope: Scope, view: View, trends: dict[str, Trend]
) -> dict[str, past.Limits]:
    """The thresholds of the alarm that the plot was opened for, by attribute."""
    names, tag = frozenset(trends), view.get("alarm")
    limits: dict[str, past.Limits] = dict.fromkeys(names, ())
    for handler in element.handlers() if tag and view.get("limits") != "hidden" else ():
        answer: Answer[dict[str, past.Limits]] = scope.ask(
            ("rule", handler.name, tag, names),
            time.monotonic() // _RULE_PERIOD,
            functools.partial(past.rule_limits, handler.name, tag, names),
        )
        for name, found in (answer.value or {}).items():
            limits[name] += tuple(each for each in found if each not in limits[name])
    return limits


def _live_line(name: str, trend: Trend, view: View, ruled: past.Limits) -> Line:
    if (info := trend.info) is None:
        return Line(name, trend.points(), limits=ruled)
    labels = ("false", "true") if info.data_type == tango.DevBoolean else trend.labels
    limits = () if labels or view.get("limits") == "hidden" else limits_of(info) + ruled
    shown = f"{name.rpartition('/')[0]}/{info.name}"
    return Line(shown, trend.points(), said(info.unit), labels, limits)


def _with_past(line: Line, archived: past.Archived | None, seam: float) -> Line:
    if archived is None:
        return line
    steps = joined(archived.steps, line.steps, seam)
    unit, labels = line.unit or said(archived.unit), line.labels or archived.labels
    return replace(line, steps=steps, unit=unit, labels=labels)


def _csv(archivers: list[str], live: list[Line], seams: list[float], window: Window) -> str:
    """Every row in the window, and not only those that are drawn."""
    lines = []
    for line, seam in zip(live, seams, strict=True):
        archived = None
        if archivers and window.left < time.time():
            with contextlib.suppress(past.NotArchived):
                archived = past.history(archivers, line.name, window.left, window.right, None)
        whole = _with_past(line, archived, seam)
        x, y = between(whole.steps, window.left, window.right)
        # The archive's steps are closed by a gap, which at the window's end is none.
        kept = ~(np.isnan(y) & (x >= window.right - 1e-6))
        lines.append(replace(whole, steps=(x[kept], y[kept])))
    return export.lines_as_csv(lines)


def _plot_array(
    made: Plot, element: Element, scope: Scope, view: View, name: str, live: Trend
) -> None:
    device, info, unit = name.rpartition("/")[0], live.info, said(live.info.unit)
    if info.label.endswith("[]") and info.data_format == tango.AttrDataFormat.SPECTRUM:
        has_rate = element.devices[device].labelled.get(f"{info.label}.rate")
        rate = scope.watch(f"{device}/{has_rate}").value if has_rate else None
        is_known = isinstance(rate, int | float) and rate > 0
        if is_known or scope.has((Stream, name)):
            stream = scope.hold((Stream, name), lambda: Stream(scope, name, rate or 1))
            stream.rate = rate if is_known and rate else stream.rate
            _plot_stream(made, scope, view, name, unit, stream)
            return
    if live.value is not None and (values := np.asarray(live.value, float)).size:
        made.drawing = scope.hold(_Drawing, _Drawing)
        made.drawing.renew(
            view,
            name,
            1,
            lambda: (figures.array(values, unit), lambda: export.array_as_csv(values)),
        )


def _plot_stream(
    made: Plot, scope: Scope, view: View, name: str, unit: str, stream: Stream
) -> None:
    def make() -> _Drawn:
        line = Line(name, stream.points(), unit)
        figure = figures.stream(name, unit, line.steps, STREAM_SECONDS)
        return figure, lambda: export.lines_as_csv([line])

    note = f"Sampled at {stream.rate:g} Hz."
    if np.isfinite(stream.end):
        last = "Its last sample, at 0 s, was" if stream.failure else "The sample at 0 s is"
        note += f" {last} of {words.utc(stream.end)} UTC."
    made.notes.append(note)
    made.drawing = scope.hold(_Drawing, _Drawing)
    made.drawing.renew(view, (name, stream.failure), 0.5, make)


def _search(element: Element, scope: Scope, view: View) -> list[str]:
    """Off the worker, since a facility may have a million attributes."""
    if not view.get("find").strip():
        return []
    devices = [(device.name, device.attributes) for _, device in element.tree]

    def search() -> list[str]:
        found = itertools.chain.from_iterable(
            view.search((f"{device}/{name}", f"{device}/{text}") for name, text in names.items())
            for device, names in devices
        )
        return list(itertools.islice(found, _MOST_FOUND))

    version = view.get("find"), sum(len(names) for _, names in devices)
    return scope.ask("search", version, search).value or []
