"""The scans of each subarray, from its archived obsState."""

import itertools
import json
from collections import defaultdict
from dataclasses import dataclass

from ska_elements.reports.sources import Device
from ska_elements.reports.timeline import Period, longest_first, within

UNKNOWN = "not known"
_IN_SCAN = ("SCANNING", "PAUSED")
_OUTCOMES: dict[str | None, str] = {
    "READY": "ended",
    "IDLE": "ended",
    "ABORTING": "aborted",
    "ABORTED": "aborted",
    "FAULT": "fault",
    None: UNKNOWN,
}


@dataclass(frozen=True, slots=True)
class Scan:
    start: float
    end: float
    is_start_seen: bool
    """False if it was under way when the period began, or a gap ended."""
    paused: float
    configuration: str
    outcome: str


@dataclass(frozen=True, slots=True)
class Observing:
    subarray: str
    seconds: dict[str, float]
    """By obsState, or UNKNOWN."""
    scans: list[Scan]


def is_subarray(device: Device) -> bool:
    """Capabilities have an obsState too, but only repeat their subarray's scans."""
    return "obsstate" in device.archived and "configuredinstances" not in device.archived


def observing(device: Device) -> Observing:
    spans = device.timeline("obsstate")
    seconds: defaultdict[str, float] = defaultdict(float)
    for span in spans:
        seconds[UNKNOWN if span.value is None else str(span.value)] += span.end - span.start
    runs = [list(run) for _, run in itertools.groupby(spans, lambda span: span.value in _IN_SCAN)]
    scans = []
    for index, run in enumerate(runs):
        if run[0].value in _IN_SCAN:
            period = Period(run[0].start, run[-1].end)
            is_start_seen = index > 0 and runs[index - 1][-1].value is not None
            paused = sum(span.end - span.start for span in run if span.value == "PAUSED")
            outcome = "under way"
            if index + 1 < len(runs):
                following = runs[index + 1][0].value
                outcome = _OUTCOMES.get(following, f"went to {following}")
            scans.append(Scan(*period, is_start_seen, paused, _identity(device, period), outcome))
    return Observing(device.name, dict(seconds), scans)


def _identity(device: Device, period: Period) -> str:
    """The `id` of the configuration that a scan ran with."""
    spans = within(device.timeline("currentconfiguration"), period)
    for text in longest_first([(str(span.value or ""), span.end - span.start) for span in spans]):
        try:
            return str(json.loads(text)["id"])
        except (ValueError, LookupError, TypeError, RecursionError):
            continue
    return ""
