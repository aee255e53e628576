"""How each device spent a period, judged by its archived State, healthState and adminMode."""

import enum
import itertools
from dataclasses import dataclass

from ska_elements.model import AdminMode
from ska_elements.model.admin_mode import effective_mode, mode_labelled
from ska_elements.model.control import NO_CAUSE
from ska_elements.reports.sources import Device
from ska_elements.reports.timeline import Period, Span, longest_first, side_by_side, within

_MOST_CAUSES = 4


class Condition(enum.StrEnum):
    AVAILABLE = "available"
    DEGRADED = "degraded"
    DOWN = "down"
    OUT_OF_SERVICE = "out of service"
    UNKNOWN = "not known"


@dataclass(frozen=True, slots=True)
class Stretch:
    """A time in one condition."""

    start: float
    end: float
    condition: Condition
    causes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Availability:
    device: str
    stretches: list[Stretch]
    """They cover the period exactly."""
    seconds: dict[Condition, float]
    is_simulated: bool
    """Whether simulationMode was TRUE at any time."""


def availability(device: Device) -> Availability:
    names = ["state", *(name for name in ("healthstate", "adminmode") if name in device.archived)]
    pieces = [
        (period, *judge(spans))
        for period, spans in side_by_side({name: device.timeline(name) for name in names})
    ]
    stretches = []
    seconds = dict.fromkeys(Condition, 0.0)
    for (condition, _), run in itertools.groupby(pieces, _kind):
        periods, _, verdicts = zip(*run, strict=True)
        whole = Period(periods[0].start, periods[-1].end)
        causes = longest_first([(v, p.seconds) for v, p in zip(verdicts, periods, strict=True)])
        if condition in (Condition.DOWN, Condition.DEGRADED) or _UNKNOWN_HEALTH in causes:
            causes += _explanations(device, whole)
        stretches.append(Stretch(*whole, condition, tuple(causes[:_MOST_CAUSES])))
        seconds[condition] += whole.seconds
    is_simulated = any(span.value in ("TRUE", True) for span in device.timeline("simulationmode"))
    return Availability(device.name, stretches, seconds, is_simulated)


_UNKNOWN_HEALTH = "healthState is UNKNOWN"


def judge(spans: dict[str, Span]) -> tuple[Condition, str]:
    """Give the condition at one moment, and what decides it. Only State need be among the spans."""
    if (admin := spans.get("adminmode")) and (mode := mode_labelled(str(admin.value))) is not None:  # noqa: SIM102
        if effective_mode(mode, admin.quality) is not AdminMode.ONLINE:
            return Condition.OUT_OF_SERVICE, f"adminMode is {admin.value}"
    state = spans["state"].value
    health = spans["healthstate"].value if "healthstate" in spans else "OK"
    if state in ("FAULT", "INIT"):
        return Condition.DOWN, f"State is {state}"
    if health == "FAILED":
        return Condition.DOWN, "healthState is FAILED"
    for span in spans.values():
        if span.value is None:
            return Condition.UNKNOWN, span.why_unknown
    if state in ("OFF", "DISABLE"):
        return Condition.OUT_OF_SERVICE, f"State is {state}"
    if health not in ("OK", "DEGRADED"):
        return Condition.UNKNOWN, f"healthState is {health}"
    if state == "UNKNOWN" or not isinstance(state, str):
        return Condition.UNKNOWN, f"State is {state}"
    if health == "DEGRADED":
        return Condition.DEGRADED, "healthState is DEGRADED"
    if state == "ALARM" and "healthstate" not in spans:
        return Condition.DEGRADED, "State is ALARM"
    return Condition.AVAILABLE, ""


def _kind(piece: tuple[Period, Condition, str]) -> tuple[Condition, str]:
    """An outage is one while its symptoms change. Other stretches end with their cause."""
    _, condition, verdict = piece
    return condition, "" if condition is Condition.DOWN else verdict


def _explanations(device: Device, period: Period) -> list[str]:
    """What the device itself said was wrong."""
    attribute = "healthinfo" if "healthinfo" in device.archived else "status"
    said = []
    for span in within(device.timeline(attribute), period):
        items = [span.value] if isinstance(span.value, str | None) else list(span.value)
        lines = [line for item in items if item for line in str(item).splitlines()]
        lines = [line for line in lines if not NO_CAUSE.search(line)]
        said += [(line, span.end - span.start) for line in lines or [""]]
    return longest_first(said)
