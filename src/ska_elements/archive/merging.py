"""Decides which rows a gap's filling adds and deletes. No database.

A gap starts with a failure's row and ends with the next row, which is often only the present value
read again. Both go if the element knew better, so that the two histories become the same.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import NamedTuple

from ska_elements.archive.excerpt import Excerpt, StoredEvent
from ska_elements.archive.times import MICROSECONDS
from ska_elements.model import Quality

MARGIN = 3 * MICROSECONDS
"""Events can be missing this near to a gap: on their way at the cut, or sent during subscribing."""
SAME_EVENT = 2 * MICROSECONDS
"""How differently two Archivers may date one event, when its stamp is of no use."""


class Gap(NamedTuple):
    """A row of ska_gap, with its attribute's stored name."""

    id: int
    name: str
    start: int
    end: int
    fetched_until: int


class Changes(NamedTuple):
    added: list[StoredEvent]
    deleted: list[StoredEvent]


def merge(ours: Sequence[StoredEvent], theirs: Excerpt, gap: Gap) -> Changes:
    """Work out a page's changes. Both histories begin with the row held at `fetched_until`.

    Nothing that we heard is deleted, but for rows at the gap's edges that their events replace.
    """
    assert theirs.until is not None
    their_times = {event.time for event in theirs.events}
    if has_more(theirs, gap) or any(e.time in their_times for e in ours if e.time >= gap.end):
        # A row beyond the gap and the page would pass for any of their events with its value.
        ours = [event for event in ours if event.time <= theirs.until or event.time < gap.end]
    by_time = {event.time: event for event in ours}
    mark, closing = by_time.get(gap.start), by_time.get(gap.end)
    if mark and not mark.is_failure:
        mark = None

    deleted = []
    if closing and not closing.is_failure and gap.end <= theirs.until:
        held = _holding(theirs.events, gap.end)
        if held and not held.is_failure and held.time != gap.end:
            deleted.append(closing)
    if any(event.time in their_times for event in ours):  # So both have kept the device's stamps.
        deleted += _misdated(ours, theirs, gap)
    gone = {event.time for event in deleted}
    kept = [event for event in ours if event is not mark and event.time not in gone]
    unmatched = [e for e in _beside(gap, kept) if e.time not in their_times]
    twins = _twins(unmatched, theirs.events, by_time)
    for at in [at for at in twins if gap.start <= at < gap.end]:
        held = _holding(theirs.events, twins[at].time)
        if held and held.is_failure:  # They heard nothing then, so it only has the same value.
            del twins[at]
    at_start = _holding(theirs.events, gap.start)
    if at_start and not at_start.is_failure:
        # Left before the gap, such a row would be followed by the older value that they held then.
        for at in [at for at, own in twins.items() if own.time < gap.start <= at < gap.end]:
            deleted.append(twins.pop(at))
            kept.remove(deleted[-1])
    taken = {e.time for e in kept} | twins.keys()

    added = []
    for event in theirs.events:
        if event.time <= gap.fetched_until or event.time in taken:
            continue
        if gap.start <= event.time < gap.end:
            added.append(event)
        elif not event.is_failure:
            held = _holding(ours, event.time)
            if held and not held.is_failure:  # A neighbouring gap is filled in its own turn.
                added.append(event)
    if not gap.fetched_until <= gap.start <= theirs.until:  # Its start is on another page.
        return Changes(added, deleted)

    if at_start and (not at_start.is_failure or at_start.time == gap.start):
        deleted += [mark] if mark else []
        shown = _holding(sorted(kept + added, key=_time), gap.start)
        if not shown or (shown.content != at_start.content and shown.time < gap.start):
            added.append(at_start._replace(time=gap.start))
    last = _holding(theirs.events, theirs.until)
    if theirs.until + 1 < gap.end and last and not last.is_failure:
        at = theirs.until + 1
        reason = mark.error if mark else "it has not been fetched yet"
        added.append(StoredEvent(at, at, last.kind, None, None, Quality.INVALID.value, reason))
    return Changes(added, deleted)


def has_more(page: Excerpt, gap: Gap) -> bool:
    """Whether a page was full before it reached the end of the margin."""
    return (page.until or 0) < gap.end + MARGIN


def _time(event: StoredEvent) -> int:
    return event.time


def _holding(events: Sequence[StoredEvent], moment: int) -> StoredEvent | None:
    index = bisect.bisect_right(events, moment, key=_time)
    return events[index - 1] if index else None


def _beside(gap: Gap, ours: Sequence[StoredEvent]) -> list[StoredEvent]:
    """Give the values that we heard without a break up to a gap, and from it on.

    Beyond another gap, a row with the value of a missed event is only that value read again.
    """
    failures = [event.time for event in ours if event.is_failure]
    since = max((at for at in failures if at < gap.start), default=-math.inf)
    until = min((at for at in failures if at >= gap.end), default=math.inf)
    return [event for event in ours if since < event.time < until and not event.is_failure]


def _misdated(ours: Sequence[StoredEvent], theirs: Excerpt, gap: Gap) -> list[StoredEvent]:
    """Find our rows just after a gap that they have under a better time.

    Subscribing brings reads, and the events that a read overtakes are stored behind it.
    """
    next_failure = next((e.time for e in ours if e.time >= gap.end and e.is_failure), math.inf)
    end = min(next_failure - 1, theirs.until or 0)
    alike = defaultdict(list)
    for event in theirs.events:
        if event.time <= end:
            alike[event.content].append(event.time)
    own, others = ([e for e in each if gap.end <= e.time <= end] for each in (ours, theirs.events))
    found, only_ours = _displaced(own, others), -math.inf
    displaced = set(map(_time, found))
    for event in own:
        if not (held := _holding(theirs.events, event.time)) or held.is_failure:
            continue
        if held.time == event.time:
            if held.content != event.content and event.time not in displaced:
                only_ours = event.time
        elif event.time > gap.end:
            if held.content == event.content:
                # After a value that they lack, it takes a row of ours to bring theirs back.
                is_needless = only_ours < held.time
            else:
                is_needless = any(abs(t - event.time) <= SAME_EVENT for t in alike[event.content])
            if is_needless:
                found.append(event)
            else:
                only_ours = event.time
    return found


def _displaced(ours: list[StoredEvent], theirs: list[StoredEvent]) -> list[StoredEvent]:
    """Find our rows that stand in the place of another value with the same stamp.

    Such values go a microsecond apart, and we may have heard only some of them, or one too early.
    A row is given up only if a place that they have for it is free, or is given up too.
    """
    at = {e.time: e.content for e in theirs}
    run_of: dict[int, int] = {}
    places = defaultdict(set)
    for time, content in at.items():
        run_of[time] = run_of.get(time - 1, time)
        places[run_of[time], content].add(time)
    leaving = [e for e in ours if e.time in at and at[e.time] != e.content]
    taken: set[int] = set()
    while staying := {e.time for e in leaving if places[run_of[e.time], e.content] <= taken}:
        taken |= staying
        leaving = [e for e in leaving if e.time not in staying]
    return leaving


def _twins(
    unmatched: list[StoredEvent], theirs: Sequence[StoredEvent], our_times: Container[int]
) -> dict[int, StoredEvent]:
    """Give our rows that they have under another time, by that time."""
    alike = defaultdict(list)
    for event in theirs if unmatched else ():
        if event.time not in our_times:
            alike[event.content].append(event.time)
    found = {}
    for event in unmatched:
        if times := alike[event.content]:
            distance, nearest = min((abs(time - event.time), time) for time in times)
            if distance <= SAME_EVENT:
                times.remove(nearest)
                found[nearest] = event
    return found
