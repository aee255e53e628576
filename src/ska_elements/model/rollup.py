"""The health of a whole from the health of its children."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from ska_elements.model.enums import AdminMode, HealthState
from ska_elements.model.health import Health, worst

_LINES_PER_CHILD = 10
_NOTE = re.compile(r"(\S+: )*((simulation|test|control)Mode is |adminMode is not set)")
"""A line of healthInfo that flags a mode, and is no cause of ill health."""


@dataclass(frozen=True, slots=True)
class Tolerance:
    """How many children may fail while the whole is only DEGRADED."""

    amount: float
    is_percentage: bool

    @classmethod
    def parse(cls, text: str) -> "Tolerance":
        """Read `2` or `25%`."""
        match = re.fullmatch(r"([0-9]{1,9})|([0-9]{1,3}(?:\.[0-9]+)?) ?%", text)
        if not match or float(match[2] or 0) > 100:
            raise ValueError(f'"{text}" is neither a count such as 2 nor a share such as 25%')
        return cls(float(match[1] or match[2]), match[1] is None)

    def allows(self, failed: int, total: int) -> bool:
        """Whether that many failures are within the tolerance."""
        return failed * 100 <= self.amount * total if self.is_percentage else failed <= self.amount


@dataclass(frozen=True)
class Child:
    """What a parent knows of one child."""

    name: str
    admin_mode: AdminMode = AdminMode.ONLINE
    health: HealthState = HealthState.UNKNOWN
    info: tuple[str, ...] = ()
    heard: bool = True
    """False until the first attempt to reach it has ended."""

    @cached_property
    def lines(self) -> tuple[str, ...]:
        """The child's part of its parent's healthInfo."""
        if self.admin_mode is not AdminMode.ONLINE:
            return (f"{self.name} is left out: its adminMode is {self.admin_mode.name}",)
        more = len(self.info) - _LINES_PER_CHILD
        shown = self.info[:_LINES_PER_CHILD] + ((f"and {more} more lines",) if more > 0 else ())
        if self.health is HealthState.OK:
            return tuple(f"{self.name}: {line}" for line in shown)
        subject = f"{self.name} is {self.health.name}"
        causes = [f"{subject}: {line}" for line in shown if not _NOTE.match(line)]
        notes = [f"{self.name}: {line}" for line in shown if _NOTE.match(line)]
        return (*(causes or [subject]), *notes)


def roll_up(
    children: Iterable[Child], critical: Collection[str] = (), tolerance: Tolerance | None = None
) -> Health:
    """Apply the rule that the manual describes. Only children that are ONLINE count."""
    groups: dict[HealthState | None, list[Child]] = {state: [] for state in _GRAVEST_FIRST}
    for child in children:
        groups[child.health if child.admin_mode is AdminMode.ONLINE else None].append(child)
    lines = tuple(line for group in groups.values() for child in group for line in child.lines)
    total = sum(map(len, groups.values())) - len(groups[None])
    failed = groups[HealthState.FAILED]
    if not total:
        why = "none is ONLINE" if groups[None] else "none is configured"
        return Health(HealthState.UNKNOWN, (f"no child counts: {why}", *lines))
    if names := [child.name for child in failed if child.name in critical]:
        return Health(HealthState.FAILED, (f"critical children failed: {', '.join(names)}", *lines))
    if len(failed) == total or (tolerance and not tolerance.allows(len(failed), total)):
        return Health(HealthState.FAILED, (f"{len(failed)} of {total} children failed", *lines))
    well, unknown = groups[HealthState.OK], groups[HealthState.UNKNOWN]
    if len(well) == total:
        return Health(HealthState.OK, lines)
    # Otherwise every start, and every assignment to a subarray, would be a false DEGRADED.
    if len(unknown) == total or len(well) + sum(not child.heard for child in unknown) == total:
        return Health(HealthState.UNKNOWN, lines)
    return Health(HealthState.DEGRADED, lines)


def service_health(services: Iterable[Child], starting: Collection[str] = ()) -> Health:
    """What an element's alarm handlers, archivers and the like add to its health.

    They never make it FAILED, since it can still observe. One that is `starting` gives UNKNOWN at
    worst: a handler that watches the master is blind until the master is up, and would otherwise
    make every start a DEGRADED to raise an alarm about.
    """
    parts = []
    for each in services:
        if each.admin_mode is not AdminMode.ONLINE:
            parts.append(Health(HealthState.OK, each.lines))
        elif each.health is not HealthState.OK:
            is_open = each.health is HealthState.UNKNOWN or each.name in starting
            parts.append(
                Health(HealthState.UNKNOWN if is_open else HealthState.DEGRADED, each.lines)
            )
    return worst(parts)


_GRAVEST_FIRST = (
    HealthState.FAILED,
    HealthState.DEGRADED,
    HealthState.UNKNOWN,
    None,
    HealthState.OK,
)
