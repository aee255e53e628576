"""A report as one HTML page, which has no script and loads nothing."""

import base64
import hashlib
import importlib.resources
import itertools
import re
import time
from collections.abc import Iterator, Mapping

import jinja2
from markupsafe import Markup

from ska_elements.parsing.text import legible
from ska_elements.reports import tables
from ska_elements.reports.availability import Availability, Condition
from ska_elements.reports.report import Report
from ska_elements.reports.timeline import Period

_STYLE = (importlib.resources.files(__package__) / "templates/report.css").read_text("utf-8")
_DIGEST = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; style-src 'sha256-{_DIGEST}'; img-src data:; base-uri 'none'; "
    "form-action 'self'"
)
"""The page's Content-Security-Policy."""
_STEPS = 300
_SEVERITY = [
    Condition.AVAILABLE,
    Condition.OUT_OF_SERVICE,
    Condition.UNKNOWN,
    Condition.DEGRADED,
    Condition.DOWN,
]
_ONE_LINE = re.compile(r"[0-9<][-0-9:.,% ]*([a-z]{1,3}[ 0-9.%]*){0,2}|out of service")
"""A time, a duration, a share, or the longest condition."""


def _bars(device: Availability, period: Period) -> Iterator[tuple[str, int, int]]:
    """Give a class, a start and a width for each bar. A step shows the worst that touches it."""
    steps = [0] * _STEPS
    for each in device.stretches:
        first, last = ((t - period.start) / period.seconds * _STEPS for t in (each.start, each.end))
        for step in range(int(first), min(_STEPS, int(last - 1e-9) + 1)):
            steps[step] = max(steps[step], _SEVERITY.index(each.condition))
    start = 0
    for severity, run in itertools.groupby(steps):
        width = len(list(run))
        yield _SEVERITY[severity].name.lower(), start, width
        start += width


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=lambda item: item if isinstance(item, Markup) else legible(str(item)),
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(utc=tables.utc, duration=tables.duration)
_templates.tests["one_line"] = _ONE_LINE.fullmatch
_templates.globals.update(style=Markup(_STYLE), policy=POLICY, bars=_bars, steps=_STEPS)


def render(report: Report | None, form: Mapping[str, str] | None = None, error: str = "") -> str:
    """`form` has the fields with which the console's page asks for another period."""
    return _templates.get_template("report.html").render(
        report=report,
        tables=tables.tables(report) if report else [],
        form=form,
        error=error,
        now=time.time(),
    )
