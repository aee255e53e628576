"""Compares the archive, as a user reads it, with the instruments' own records of their values."""

import collections
import itertools
import json
import math
import time
from typing import NamedTuple

from ska_elements import archive

DELIVERY = 2.0
"""Seconds by which the archive may be late with a value, or early."""
COMPARED = ("tick", "level")

_KEPT = 600.0
_MISSED_HEARTBEAT = "its events may have stopped"
_HEARTBEAT_CHECK = 20.0
"""Tango reports a missed heartbeat up to this late, and drops events while it reconnects."""


class Span(NamedTuple):
    """What the archive holds for a time, by the monotonic clock. A gap's value is None."""

    start: float
    end: float
    value: float | None
    reason: str = ""


def spans(rows, known_until):
    """Each row holds until the next, and the last for as long as the archive claims to know.

    A row is a time, a value and an error.
    """
    times = [row[0] for row in rows]
    ends = [*times[1:], max([known_until, *times[-1:]])]
    return [Span(start, end, *rest) for (start, *rest), end in zip(rows, ends, strict=False)]


def first_wrong(span, moments, late=DELIVERY):
    """The first instant of a span at which the instrument did not have its value, or None.

    `moments` are those, in order, at which the instrument noted that it had this value. Each
    stands for the time from DELIVERY before it until `late` after it.
    """
    instant = span.start
    for moment in moments:
        if moment - DELIVERY > instant:
            break
        if moment + late >= span.end:
            return None
        instant = max(instant, moment + late)
    return instant


class Record:
    """Follows the file in which an instrument notes its values, four times a second."""

    def __init__(self, path):
        self._path, self._position = path, 0
        self._lines = collections.deque()

    def moments(self, name):
        """Give each value of a point with the moments at which it was noted."""
        with self._path.open("rb") as file:
            file.seek(self._position)
            whole, end, _ = file.read().rpartition(b"\n")
        self._position += len(whole + end)
        self._lines.extend(map(json.loads, whole.splitlines()))
        while self._lines and self._lines[0]["at"] < time.monotonic() - _KEPT:
            self._lines.popleft()
        found = collections.defaultdict(list)
        for line in self._lines:
            found[line[name]].append(line["at"])
        return found


class Audit:
    """`points` gives the attribute for each source and name in COMPARED, and `records` its file."""

    def __init__(self, url, points, records):
        self._url, self._points = url, points
        self._records = {source: Record(path) for source, path in records.items()}
        self._late = []
        """(source, seconds, end): until then its bridge could not know sooner of a change."""
        self._may_lose = set()
        self._cut_off_until = dict.fromkeys(records, -math.inf)
        self.begin()

    def begin(self):
        """Leave out all that came before."""
        self._since = time.monotonic()
        self._compared_until = dict.fromkeys(self._points, self._since)
        self._late.clear()
        self._may_lose.clear()

    def allow_gaps(self, sources):
        """Until the next `conclude`. Without this, a gap fails too."""
        self._may_lose.update(sources)

    def allow_late(self, sources, seconds):
        self._late += [(source, seconds, math.inf) for source in sources]

    def unfinished(self, since):
        """Say which attributes end in a gap, or in a tick that was made before some time."""
        for (_, name), attribute in self._points.items():
            value = self.latest(attribute)
            if value is None or (name == "tick" and value < since):
                yield f"archive: {attribute} ends in {'a gap' if value is None else 'an old value'}"

    def latest(self, attribute):
        values = archive.read(self._url, attribute, time.time()).value.tolist()
        return values[-1] if values else None

    def misstated(self):
        """Say where the archive now claims a value that the instrument did not have."""
        for point in self._points:
            yield from self._misstated(point, self._spans(point))

    def conclude(self, step=0):
        """Say what is wrong or needlessly missing since the last time, and go on from here.

        `step` is the number of seconds by which the Archiver's own clock was wrong for a while.
        """
        now, found = time.monotonic(), []
        for point, attribute in self._points.items():
            held = self._spans(point, step)
            found += self._misstated(point, held)
            gaps = [x for x in held if x.value is None and x.end > self._since]
            aftermath = self._cut_off_until[point[0]] + _HEARTBEAT_CHECK
            gaps = [x for x in gaps if x.reason != _MISSED_HEARTBEAT or x.start > aftermath]
            if not held:
                found.append(f"archive: {attribute} has no rows")
            elif gaps and point[0] not in self._may_lose:
                seconds = sum(x.end - x.start for x in gaps)
                first = f"the first at {gaps[0].start - self._since:.1f} s: {gaps[0].reason}"
                found.append(f"archive: {attribute} has needless gaps of {seconds:.1f} s, {first}")
            self._compared_until[point] = min(now, held[-1].end) if held else now
        oldest = min(self._compared_until.values())
        self._late = [(x, seconds, min(end, now)) for x, seconds, end in self._late if end > oldest]
        self._since = now
        self._cut_off_until |= dict.fromkeys(self._may_lose, now)
        self._may_lose.clear()
        return found

    def _misstated(self, point, held):
        source, name = point
        moments = self._records[source].moments(name)
        for span in (x for x in held if x.value is not None):
            allowed = (s for x, s, end in self._late if x == source and end > span.start)
            late = DELIVERY + max(allowed, default=0)
            if (instant := first_wrong(span, moments[span.value], late)) is not None:
                off = min((abs(span.end - x) for x in moments[span.value]), default=None)
                truth = "never had" if off is None else f"had {off:.1f} s from the end of that"
                yield (
                    f"archive: {self._points[point]} holds {span.value} for "
                    f"{span.end - span.start:.3f} s, wrongly from {instant - self._since:.1f} s "
                    f"into the fault; a value that the instrument {truth}"
                )
                return

    def _spans(self, point, step=0):
        since, epoch = self._compared_until[point], time.time() - time.monotonic()
        history = archive.read(self._url, self._points[point], since + epoch - abs(step))
        times, values = (history.time - epoch).tolist(), history.value.tolist()
        known_until = (history.known_until or 0) - epoch
        if step:
            # Rows cannot be placed by a wrong clock. Its readings at their receipt can be mended.
            def mended(moment):
                return moment - step * (abs(moment - step - since) < abs(moment - since))

            # A gap is received only when it is noticed, which is after it began.
            rows = zip(times, (history.received - epoch).tolist(), values, strict=True)
            times = [mended(began if x is None else received) for began, received, x in rows]
            times, known_until = itertools.accumulate(times, max), -math.inf
        found = spans(list(zip(times, values, history.error, strict=True)), known_until)
        return [x._replace(start=max(x.start, since)) for x in found if x.end >= since] or [
            x._replace(start=since, end=since) for x in found[-1:]
        ]
