"""A report in words, as tables that the terminal and the page both show."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ska_elements.reports.alarms import Alarms, Annunciation, Protection
from ska_elements.reports.availability import Availability, Condition, Stretch
from ska_elements.reports.observations import UNKNOWN
from ska_elements.reports.report import Report
from ska_elements.reports.timeline import TOO_LATE

MOST_ROWS = 500
_NAMED = 4
_LONGEST_CELL = 400
_BRIEF = 1.0
_SAME_GAP = 30.0
"""Each attribute's gap starts where it was last heard, so one cause gives starts this far apart."""
_NONE = "-"


class Marked(str):
    """A cell that tells of something abnormal: `bad`, `poor` or `unknown`."""

    tone: str

    def __new__(cls, text: str, tone: str) -> "Marked":
        cell = super().__new__(cls, text)
        cell.tone = tone
        return cell


TONES = {Condition.DOWN: "bad", Condition.DEGRADED: "poor", Condition.UNKNOWN: "unknown"}


@dataclass(slots=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: list[Sequence[str]]
    if_empty: str = ""
    """Without it, an empty table is left out."""
    notes: list[str] = field(default_factory=list)


def tables(report: Report, only_availability: bool = False) -> list[Table]:
    """The first has a row for each of the report's devices."""
    words = _Words(report)
    found = [words.availability(), words.downtime(), words.gaps()]
    if not only_availability:
        found += [words.subarrays(), words.scans()]
        for each in report.alarms:
            found += words.alarms(each)
        if not report.alarms:
            why = "Not known, since no alarm handler's journal was read."
            found.append(Table("Alarms and protections", (), [], why))
        found.append(words.actions())
    for table in found[1:]:
        if (more := len(table.rows) - MOST_ROWS) > 0:
            del table.rows[MOST_ROWS:]
            table.notes.append(f"{more:,} more rows are left out; --json has all.")
    return [table for table in found if table.rows or table.if_empty]


def utc(stamp: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return time.strftime(form, time.gmtime(stamp))


def duration(seconds: float) -> str:
    """Two units at most. Only no time at all is written as a dash."""
    if seconds < 1:
        return _NONE if seconds <= 0 else "<1 s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours:,} h {minutes:02} min"
    return f"{minutes} min {whole:02} s" if minutes else f"{whole} s"


def share_available(device: Availability) -> str:
    """Its share of the period. Time that is not known makes that a range, rounded outwards."""
    seconds, total = device.seconds, sum(device.seconds.values())
    if seconds[Condition.UNKNOWN] == total:
        return Marked(UNKNOWN, "unknown")
    usable = seconds[Condition.AVAILABLE] + seconds[Condition.DEGRADED]
    least = math.floor(round(1000 * usable / total, 9)) / 10
    if not seconds[Condition.UNKNOWN]:
        return f"{least:.1f}%"
    most = math.ceil(round(1000 * (usable + seconds[Condition.UNKNOWN]) / total, 9)) / 10
    return f"{least:.1f} to {most:.1f}%"


def _marked(text: str, tone: str | None) -> str:
    return Marked(text, tone) if tone and text != _NONE else text


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_CELL else f"{text[:_LONGEST_CELL]}…"


def _elapsed(seconds: float) -> str:
    return duration(max(seconds, 1e-6))


class _Words:
    def __init__(self, report: Report) -> None:
        self._report, self._period = report, report.period

    def availability(self) -> Table:
        rows: list[Sequence[str]] = [
            (
                each.device + " (simulated)" * each.is_simulated,
                share_available(each),
                *(_marked(duration(each.seconds[c]), TONES.get(c)) for c in Condition),
            )
            for each in self._report.availability
        ]
        columns = "Device", "Availability", "Healthy", *(c.capitalize() for c in [*Condition][1:])
        note = (
            "Availability is the share of the whole period that was healthy or degraded. "
            "Time that is not known makes it a range."
        )
        return Table("Availability", columns, rows, "Not known: no device is archived.", [note])

    def downtime(self) -> Table:
        # Worst and longest first, since a long table is cut.
        order = [Condition.DOWN, Condition.DEGRADED, Condition.OUT_OF_SERVICE]
        found = [(name, each) for name, each in self._stretches() if each.condition in order]
        found.sort(key=lambda pair: (order.index(pair[1].condition), pair[1].start - pair[1].end))
        rows: list[Sequence[str]] = [
            (
                name,
                _marked(each.condition.value, TONES.get(each.condition)),
                *self._when(each.start, each.end),
                _cut("; ".join(each.causes)),
            )
            for name, each in found
        ]
        columns = "Device", "Was", "From", "For", "Cause"
        return Table("Downtime", columns, rows, "None in the time that is known.")

    def gaps(self) -> Table:
        """One row for the devices that share a gap, as all do when the Archiver is stopped."""
        by_cause: defaultdict[tuple[str, ...], list[tuple[float, float, list[str]]]]
        by_cause = defaultdict(list)
        for name, each in sorted(self._stretches(), key=lambda pair: pair[1].start):
            if each.condition is Condition.UNKNOWN and each.end - each.start >= _BRIEF:
                groups = by_cause[each.causes]
                for start, end, names in groups[-_NAMED:]:
                    is_near = max(each.start - start, abs(each.end - end)) < _SAME_GAP
                    if is_near and name not in names:
                        names.append(name)
                        break
                else:
                    groups.append((each.start, each.end, [name]))
        found = [(*group, causes) for causes, groups in by_cause.items() for group in groups]
        found.sort(key=lambda gap: (gap[3] == (TOO_LATE,), gap[0] - gap[1]))
        count = len(self._report.availability)
        rows: list[Sequence[str]] = [
            (
                f"all {count:,}" if len(names) == count > 1 else _some(sorted(names)),
                *self._when(start, end),
                _cut("; ".join(causes)),
            )
            for start, end, names, causes in found
        ]
        note = "Gaps under a second are counted but not listed. Shared ones show the first's times."
        return Table(
            "Time that is not known", ("Devices", "From", "For", "Cause"), rows, "", [note]
        )

    def subarrays(self) -> Table:
        rows: list[Sequence[str]] = []
        for each in self._report.observing:
            seconds = defaultdict(float, each.seconds)
            rows.append(
                (
                    each.subarray,
                    f"{len(each.scans):,}",
                    duration(seconds["SCANNING"]),
                    _marked(duration(seconds["ABORTED"]), "poor"),
                    _marked(duration(seconds["FAULT"]), "bad"),
                    _marked(duration(seconds[UNKNOWN]), "unknown"),
                )
            )
        columns = "Subarray", "Scans", "Scanning", "Aborted", "In fault", "Not known"
        return Table("Observations", columns, rows, "No subarray's obsState is archived.")

    def scans(self) -> Table:
        found = [(scan, each.subarray) for each in self._report.observing for scan in each.scans]
        tones = {"aborted": "poor", "fault": "bad", UNKNOWN: "unknown"}
        rows: list[Sequence[str]] = [
            (
                name,
                self._time(scan.start) + " or before" * (not scan.is_start_seen),
                duration(scan.end - scan.start),
                duration(scan.paused),
                _marked(scan.outcome, tones.get(scan.outcome)),
                _cut(scan.configuration),
            )
            for scan, name in sorted(found, key=lambda pair: pair[0].start)
        ]
        return Table("Scans", ("Subarray", "From", "For", "Paused", "End", "Configuration"), rows)

    def alarms(self, alarms: Alarms) -> Iterator[Table]:
        of = f" of {alarms.handler}" if len(self._report.alarms) > 1 else ""
        unknown = sum(span.end - span.start for span in alarms.unknown)
        nothing = "None in the time that is known." if unknown else "None."
        if math.isclose(unknown, self._period.seconds):
            nothing = "Not known."
        by_tag: defaultdict[str, list[Annunciation]] = defaultdict(list)
        for each in alarms.annunciations:
            by_tag[each.tag].append(each)
        ranked = sorted(by_tag.items(), key=lambda item: -len(item[1]))
        rows = [(tag, group[-1].priority, *self._tally(group)) for tag, group in ranked]
        if len(rows) > 1:
            rows.insert(0, ("All alarms", "", *self._tally(alarms.annunciations)))
        columns = "Alarm", "Priority", "Raised", "Unacknowledged", "Median to ack", "Longest to ack"
        notes = [f"The journal was damaged, so entries may be missing: {d}" for d in alarms.damage]
        if unknown:
            notes.append(f"For {duration(unknown)} of the period, alarms are not known.")
        yield Table(f"Alarms{of}", columns, [*rows], nothing, notes)
        yield Table(
            f"When alarms{of} are not known",
            ("From", "For", "Cause"),
            [
                (*self._when(span.start, span.end), Marked(_cut(span.why_unknown), "unknown"))
                for span in alarms.unknown
            ],
        )
        yield Table(
            f"Annunciations{of}",
            ("Raised", "Alarm", "Priority", "Returned after", "Acknowledged after", "By"),
            list(map(self._annunciation, alarms.annunciations)),
        )
        yield Table(
            f"Shelved, out of service or blind{of and f', at {alarms.handler}'}",
            ("Alarm", "Was", "From", "For", "By"),
            [
                (each.tag, each.how, *self._when(each.start, each.end), each.by)
                for each in sorted(alarms.hidden, key=lambda each: each.start - each.end)
            ],
        )
        yield Table(
            f"Protections{of}",
            ("Triggered", "Rule", "Safe after", "Ended", "Remarks"),
            list(map(self._protection, alarms.protections)),
            nothing,
        )

    def actions(self) -> Table:
        rows: list[Sequence[str]] = [
            (
                self._time(each.time),
                each.who or "not recorded",
                each.what,
                _some(each.targets),
                _cut(each.remark),
            )
            for each in self._report.actions
        ]
        note = (
            "Actions on alarms are signed. Modes and long-running commands come from the archive, "
            "which does not know who, or which device, sent them. Other commands and writes are "
            "not recorded."
        )
        columns = "Time", "Who", "Did", "To", "Remarks"
        return Table("Operators' actions", columns, rows, "None is recorded.", [note])

    def _tally(self, group: Sequence[Annunciation]) -> tuple[str, ...]:
        new = sum((each.raised or 0) >= self._period.start for each in group)
        waiting = sum(not each.handling for each in group)
        times = [
            seconds
            for each in group
            if (seconds := each.time_to_acknowledge) is not None
            and (each.handled or 0) >= self._period.start
        ]
        return (
            f"{new:,}" + f", and {len(group) - new:,} earlier" * (new < len(group)),
            _marked(f"{waiting:,}" if waiting else _NONE, "bad"),
            _elapsed(statistics.median(times)) if times else _NONE,
            _elapsed(max(times)) if times else _NONE,
        )

    def _annunciation(self, each: Annunciation) -> Sequence[str]:
        if not each.handling:
            answer: str = Marked("not acknowledged", "bad")
        else:
            answer = self._after(each.raised, each.handled)
            answer += f" ({each.handling}, not ack)" * (each.handling != "ack")
        returned = self._after(each.raised, each.returned) if each.returned else "not seen to"
        return self._time(each.raised), each.tag, each.priority, returned, answer, each.by

    def _protection(self, each: Protection) -> Sequence[str]:
        safe = self._after(each.triggered, each.confirmed)
        if not each.confirmed:
            safe = Marked("not confirmed", "bad") if each.triggered else Marked(UNKNOWN, "unknown")
        elif not each.is_safe:
            safe = Marked(f"{safe}, then lost", "bad")
        elif each.timeouts:
            safe = Marked(f"{safe}, too late", "poor")
        remarks = [each.cause]
        if each.losses:
            remarks.append(f"times that the safe state was left: {each.losses:,}")
        if each.failed_attempts:
            remarks.append(f"failed attempts: {each.failed_attempts:,} ({each.last_failure})")
        ended = self._time(each.ended) if each.ended else "not yet"
        text = _cut("; ".join(filter(None, remarks)))
        return self._time(each.triggered), each.tag, safe, ended, text

    def _stretches(self) -> Iterator[tuple[str, Stretch]]:
        return ((d.device, each) for d in self._report.availability for each in d.stretches)

    def _when(self, start: float, end: float) -> tuple[str, str]:
        return self._time(start), duration(end - start) + ", to the end" * (end == self._period.end)

    def _after(self, start: float | None, end: float | None) -> str:
        if start and end:
            return _elapsed(end - start)
        return f"at {self._time(end)}" if end else "earlier"

    def _time(self, stamp: float | None) -> str:
        return utc(stamp) if stamp else "earlier"
