"""A period cut into spans, in each of which an attribute has one value or is not known."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ska_elements.archive import History
from ska_elements.model import Quality

TOO_EARLY = "the archive does not reach back so far"
TOO_LATE = "the archive has not confirmed it yet"


class Period(NamedTuple):
    """Unix seconds. It includes its start, and not its end."""

    start: float
    end: float

    @property
    def seconds(self) -> float:
        return self.end - self.start


class Span(NamedTuple):
    start: float
    end: float
    value: Any
    """None if it is not known. An enum has its label."""
    why_unknown: str = ""
    quality: Quality = Quality.INVALID


Timeline = list[Span]
"""Spans in order, which cover a period exactly."""


def unknown(period: Period, why: str) -> Timeline:
    return [Span(*period, None, why)]


def timeline(history: History, period: Period) -> Timeline:
    """A value holds until the next row, and the last only as far as the archiver has heard it."""
    if not (times := history.time.tolist()):
        return unknown(period, TOO_EARLY)
    labels = dict(enumerate(history.labels))
    last = max(times[-1], history.known_until or 0)
    spans = [Span(period.start, times[0], None, TOO_EARLY)]
    rows = times, [*times[1:], last], history.value.tolist(), history.error, history.quality
    for start, end, value, error, quality in zip(*rows, strict=True):
        if value is None:
            spans.append(Span(start, end, None, error or "its quality was INVALID"))
        else:
            shown = labels.get(value, value) if isinstance(value, int) else value
            spans.append(Span(start, end, shown, "", Quality(quality)))
    spans.append(Span(last, period.end, None, spans[-1].why_unknown or TOO_LATE))
    return within(spans, period)


def within(spans: Sequence[Span], period: Period) -> Timeline:
    """Cut ordered spans down to a period."""
    first = bisect.bisect_right(spans, period.start, key=lambda span: span.end)
    last = bisect.bisect_left(spans, period.end, key=lambda span: span.start)
    cut = (
        span._replace(start=max(span.start, period.start), end=min(span.end, period.end))
        for span in spans[first:last]
    )
    return [span for span in cut if span.start < span.end]


def side_by_side(timelines: dict[str, Timeline]) -> Iterator[tuple[Period, dict[str, Span]]]:
    """Cut one period wherever any of its timelines changes, and give what each then has."""
    edges = sorted({edge for spans in timelines.values() for span in spans for edge in span[:2]})
    places = dict.fromkeys(timelines, 0)
    for start, end in itertools.pairwise(edges):
        for name, spans in timelines.items():
            places[name] += spans[places[name]].end <= start
        yield Period(start, end), {name: timelines[name][at] for name, at in places.items()}


def longest_first(texts: Sequence[tuple[str, float]]) -> list[str]:
    """Rank texts by how long they held, and drop those that only passed by.

    A state and its explanation are separate events, so an old text overlaps a new state briefly.
    """
    totals: defaultdict[str, float] = defaultdict(float)
    for text, seconds in texts:
        totals[text] += seconds
    least = min(1, max(totals.values(), default=0) / 2)
    ranked = sorted(totals, key=lambda text: -totals[text])
    return [text for text in ranked if text and totals[text] >= least]
