"""Gathers the parts of a report."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from ska_elements.archive.times import to_text
from ska_elements.parsing.names import short_name
from ska_elements.reports.actions import Action, commands, journalled, mode_changes
from ska_elements.reports.alarms import Alarms, alarms
from ska_elements.reports.availability import Availability, availability
from ska_elements.reports.observations import Observing, is_subarray, observing
from ska_elements.reports.sources import Archive, Device, Journal, find_devices
from ska_elements.reports.timeline import Period, Span


@dataclass(frozen=True, slots=True)
class Report:
    facility: str
    period: Period
    problems: list[str]
    """What could not be read, and so is missing."""
    availability: list[Availability] = field(default_factory=list)
    observing: list[Observing] = field(default_factory=list)
    alarms: list[Alarms] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)


def period_between(since: float, until: float | None) -> Period:
    """End a period at the present at the latest, or raise ValueError if nothing is left of it."""
    end = time.time() if until is None else min(until, time.time())
    if since >= end:
        limit = "the end" if end == until else "the present"
        texts = to_text(since)[:19], to_text(end)[:19]
        raise ValueError(f"the start, {texts[0]}, is not before {limit}, {texts[1]}; both are UTC")
    return Period(since, end)


def gather(
    facility: str,
    period: Period,
    archives: Sequence[Archive],
    journals: Sequence[Journal] = (),
    *,
    expected: Iterable[str] = (),
    wanted: Callable[[str], bool] = lambda name: True,
    only_availability: bool = False,
) -> Report:
    """Make a report. What cannot be read is not known, and is named among its problems.

    `expected` names devices that count even if nothing of them is archived. `wanted` chooses
    among the devices, and not among the alarms.
    """
    devices, problems = find_devices(archives, expected, period)
    report = Report(facility, period, problems)
    for journal in journals:
        named = [device for device in devices if short_name(device.name) == journal.handler.lower()]
        report.alarms.append(alarms(journal, period, _disabled(named)))
        report.actions.extend(journalled(journal, period))
        if journal.failure:
            problems.append(f"A journal could not be read: {journal.failure}")
    while devices:
        device = devices.pop(0)  # so that only one device's histories are in memory
        if not (wanted(device.name) or wanted(short_name(device.name))):
            continue
        report.availability.append(availability(device))
        if not only_availability:
            if is_subarray(device):
                report.observing.append(observing(device))
            report.actions.extend([*mode_changes(device), *commands(device)])
        if device.failure:
            problems.append(f"For {device.name}, {device.failure}")
    report.actions.sort(key=lambda action: action.time)
    return report


def _disabled(handlers: Sequence[Device]) -> list[Span]:
    """A handler that is out of service checks nothing, and only the archive shows it."""
    spans = (span for device in handlers for span in device.timeline("state"))
    why = "the handler's State was DISABLE"
    return [Span(span.start, span.end, None, why) for span in spans if span.value == "DISABLE"]
