"""Health with its explanation."""

from collections.abc import Iterable
from dataclasses import dataclass

from ska_elements.model.enums import HealthState

_BEST_FIRST = (HealthState.OK, HealthState.UNKNOWN, HealthState.DEGRADED, HealthState.FAILED)


@dataclass(frozen=True, slots=True)
class Health:
    """A health state and the lines that explain it to an operator."""

    state: HealthState = HealthState.OK
    reasons: tuple[str, ...] = ()


def worst(parts: Iterable[Health]) -> Health:
    """Combine the healths of one device's parts, with the gravest reasons first."""
    ordered = sorted(parts, key=lambda part: -_BEST_FIRST.index(part.state))
    reasons = tuple(dict.fromkeys(reason for part in ordered for reason in part.reasons))
    return Health(ordered[0].state if ordered else HealthState.OK, reasons)
