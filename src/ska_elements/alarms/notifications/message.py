"""What a message says."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import urlencode

from ska_elements.alarms.alarm import Alarm
from ska_elements.alarms.episode import ALARM, CALLS
from ska_elements.alarms.journal.store import jsonable
from ska_elements.alarms.lifecycle import NOBODY, Actor
from ska_elements.alarms.rules.rule import PRIORITIES
from ska_elements.formula.cell import Cell
from ska_elements.formula.values import Labelled, Unknown

_IN_FULL = 3
"""A message about more alarms than this is a digest, with a line for each."""
_DIGEST_LINES = 50
_VALUES = 10


class News(NamedTuple):
    """One thing that happened to an alarm, in the words for its recipients."""

    time: float
    kind: str
    remark: str
    values: Sequence[str]


class Subject(NamedTuple):
    """An alarm as a message describes it. It is stored, since its rule may go before it is sent."""

    tag: str
    priority: str
    message: str
    response: str
    url: str

    @classmethod
    def of(cls, alarm: Alarm) -> "Subject":
        rule = alarm.rule
        return cls(rule.tag, rule.priority, rule.message, rule.response, rule.url)


class Report(NamedTuple):
    """All that is still to be told of one alarm."""

    subject: Subject
    news: Sequence[News]
    omitted: int = 0
    """Changes of a chattering alarm that were left out, between the first and the latest."""

    @property
    def is_urgent(self) -> bool:
        return self.news[-1].kind in CALLS


class Message(NamedTuple):
    title: str
    body: str
    is_urgent: bool = False


class Origin(NamedTuple):
    """Where messages come from, and where their readers should go."""

    handler: str = ""
    console: str = ""

    def link(self, tag: str = "") -> str:
        view = {"page": "alarms"} | ({"show": "all", "find": tag} if tag else {})
        return f"{self.console}#{urlencode(view)}"


def news_of(
    alarm: Alarm,
    time: float,
    kind: str,
    detail: str = "",
    actor: Actor = NOBODY,
    causes: Sequence[str] = (),
) -> News:
    """Describe a change, with the values that the alarm's inputs have now, and any `causes`."""
    remarks = [f"by {actor.user or actor.host}" if actor != NOBODY else "", detail, actor.comment]
    cells = {cell.name: cell for binding in alarm.bindings for cell in binding.deciding()}
    values = [f"{name} = {_value(cell)}" for name, cell in list(cells.items())[:_VALUES]]
    if len(cells) > _VALUES:
        values.append(f"and {len(cells) - _VALUES:,} more")
    values += (_one_line(cause)[:300] for cause in causes)
    return News(time, kind, _one_line(": ".join(filter(None, remarks))), tuple(values))


def compose(reports: Sequence[Report], origin: Origin) -> Message:
    """Put the news of one or many alarms in one message, the most urgent first."""
    reports = sorted(reports, key=lambda r: (not r.is_urgent, PRIORITIES.index(r.subject.priority)))
    first = reports[0]
    title = _headline(first)
    if len(reports) > 1:
        title = f"{len(reports):,} alarms, first {title}"
    if len(reports) <= _IN_FULL:
        parts = [_in_full(report, origin) for report in reports]
    else:
        lines = [_in_brief(report) for report in reports[:_DIGEST_LINES]]
        if rest := len(reports) - len(lines):
            lines.append(f"and {rest:,} more")
        parts = [_in_full(first, origin), "\n".join([*lines[1:], f"Console: {origin.link()}"])]
    return Message(f"[{origin.handler}] {title}", "\n\n".join(parts), first.is_urgent)


def trial_message(label: str, origin: Origin) -> Message:
    body = f"This is a test of the route {label}. Nothing is wrong.\nConsole: {origin.link()}"
    return Message(f"[{origin.handler}] TEST of notifications", body)


def utc(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _headline(report: Report) -> str:
    subject = report.subject
    kinds = [news.kind for news in report.news]
    # An alarm that came and went is still announced as an alarm.
    kind = f"{ALARM}, now {kinds[-1]}" if ALARM in kinds and not report.is_urgent else kinds[-1]
    message = f": {_one_line(subject.message)[:100]}" if subject.message else ""
    return f"{kind} {subject.tag} ({subject.priority}){message}"


def _in_full(report: Report, origin: Origin) -> str:
    subject = report.subject
    lines = [": ".join(filter(None, [f"{subject.tag} ({subject.priority})", subject.message]))]
    for number, news in enumerate(report.news):
        lines.append(f"{utc(news.time)} {news.kind} {news.remark}".rstrip())
        lines += [f"  {value}" for value in news.values]
        if report.omitted and not number:
            lines.append(f"({report.omitted:,} more changes are in the journal)")
    named = {"Response": subject.response, "Help": subject.url, "Console": origin.link(subject.tag)}
    return "\n".join([*lines, *(f"{name}: {text}" for name, text in named.items() if text)])


def _in_brief(report: Report) -> str:
    news = report.news[-1]
    return "; ".join([f"{utc(news.time)} {_headline(report)}", *news.values[:1]])


def _value(cell: Cell) -> str:
    if isinstance(cell.value, Unknown):
        return f"unknown ({_one_line(cell.value.reason)[:200]})"
    value = cell.latest.label if isinstance(cell.latest, Labelled) else jsonable(cell.latest)
    return f"{value:.10g}" if isinstance(value, float) else _one_line(str(value))[:200]


def _one_line(text: str) -> str:
    """Keep an instrument's or an operator's text from passing for a line of ours, or a header."""
    return " ".join(text.split())
