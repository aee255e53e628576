"""What the status of its modules says about a node."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ska_elements.model import Health, HealthState, Quality, State
from ska_elements.model.health import worst
from ska_elements.protocols.secop.codec import excerpt
from ska_elements.protocols.secop.datatypes import Int, Kind, Record, StatusCode

_STANDBY = 130
_LONGEST_TEXT = 500

# By the code's hundreds: the name, the quality of the module's value, and the node's health.
_GROUPS = {
    0: ("DISABLED", Quality.INVALID, HealthState.OK),
    1: ("IDLE", Quality.VALID, HealthState.OK),
    2: ("WARN", Quality.WARNING, HealthState.DEGRADED),
    3: ("BUSY", Quality.CHANGING, HealthState.OK),
    4: ("ERROR", Quality.ALARM, HealthState.FAILED),
}


@dataclass(frozen=True, slots=True)
class Status:
    """One module's status, in the control model's terms."""

    quality: Quality
    """That of the module's `value`."""
    health: Health
    resting: bool = False
    """Whether the module is disabled or in standby."""


def interpret(module: str, kind: Kind, wire: Any) -> Status:
    """Read the value of a `status` parameter. Only its number has meaning."""
    declared = kind.members.get(0) if isinstance(kind, Record) else None
    try:
        if type(wire) is not list or not wire:
            raise ValueError(f"{excerpt(wire)} is not a code and a text")
        code = (
            declared.number(wire[0]) if isinstance(declared, StatusCode) else Int().decode(wire[0])
        )
    except ValueError as error:
        return unknown(module, str(error))
    text = f": {wire[1][:_LONGEST_TEXT]}" if wire[1:] and wire[1] and type(wire[1]) is str else ""
    if code // 100 not in _GROUPS:
        return unknown(module, f"code {excerpt(code)}{text}")
    name, quality, state = _GROUPS[code // 100]
    reasons = () if state is HealthState.OK else (f"{module} is in {name} ({code}){text}",)
    return Status(quality, Health(state, reasons), code < 100 or code - code % 10 == _STANDBY)


def unknown(module: str, why: str) -> Status:
    """A module whose status cannot be had must not look well."""
    reason = f"the status of {module} is unknown: {why[:_LONGEST_TEXT]}"
    return Status(Quality.WARNING, Health(HealthState.DEGRADED, (reason,)))


def condition(modules: Collection[Status]) -> tuple[Health, State]:
    """The worst module gives the health. A node whose modules all rest is in STANDBY."""
    resting = bool(modules) and all(module.resting for module in modules)
    return worst(module.health for module in modules), State.STANDBY if resting else State.ON
