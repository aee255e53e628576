"""An instrument's health, from its `device-status` and `fmeca.*` sensors."""

import itertools
from collections.abc import Container

from ska_elements.model import Health, HealthState, Point, Quality, Reading
from ska_elements.model.health import worst

INACTIVE = "the instrument reports inactive"
_MOST_REASONS = 20

_BY_VALUE = {
    "ok": HealthState.OK,
    "degraded": HealthState.DEGRADED,
    "fail": HealthState.FAILED,
    "failed": HealthState.FAILED,
}
_BY_QUALITY = {
    Quality.VALID: HealthState.OK,
    Quality.WARNING: HealthState.DEGRADED,
    Quality.ALARM: HealthState.FAILED,
}


class Faults:
    """The sensors that speak against health. Thousands cost no more for each change than a few."""

    def __init__(self) -> None:
        self._reasons: dict[HealthState, dict[bytes, str]] = {
            state: {} for state in HealthState if state is not HealthState.OK
        }

    def set(self, name: bytes, health: Health) -> None:
        """Note what one sensor says."""
        for state, reasons in self._reasons.items():
            if state is health.state:
                reasons[name] = health.reasons[0]
            else:
                reasons.pop(name, None)

    def keep_only(self, names: Container[bytes]) -> None:
        """Forget the other sensors."""
        for state, reasons in self._reasons.items():
            self._reasons[state] = {name: why for name, why in reasons.items() if name in names}

    def health(self) -> Health:
        """Sum up."""
        parts = []
        for state, reasons in self._reasons.items():
            if shown := list(itertools.islice(reasons.values(), _MOST_REASONS)):
                if more := len(reasons) - len(shown):
                    shown.append(f"{more} more sensors say {state.name}")
                parts.append(Health(state, tuple(shown)))
        return worst(parts)


def drives_health(name: str) -> bool:
    """Whether a sensor bears on health."""
    return name.lower() == "device-status" or name.lower().startswith("fmeca.")


def judge(point: Point, reading: Reading) -> Health:
    """Say what one such sensor means. Where value and status disagree, the worse counts."""
    is_summary = point.name.lower() == "device-status"
    if reading.quality is Quality.INVALID:
        if reading.reason == INACTIVE and not is_summary:
            return Health()
        return Health(HealthState.UNKNOWN, (f"{point.name} is not known: {reading.reason}",))
    if is_summary:
        label = point.labels[reading.value] if point.labels else str(reading.value)
        by_value = _BY_VALUE.get(label.lower(), HealthState.OK)
        reason = f"{point.name} is {label[:100]}"
    else:
        by_value = HealthState.DEGRADED if reading.value is True else HealthState.OK
        reason = f"{point.name}: {point.description or 'failure detected'}"
    state = worst([Health(by_value), Health(_BY_QUALITY[reading.quality])]).state
    return Health(state, () if state is HealthState.OK else (reason,))
