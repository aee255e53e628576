"""The parts of a handler's health, each as a few lines."""

from collections.abc import Callable, Sequence

from ska_elements.model import Health, HealthState

_NAMED = 20


class HealthParts:
    """Passes a part's health on when it has changed."""

    def __init__(self, show: Callable[[str, Health], None]) -> None:
        self._show = show
        self._shown: dict[str, Health] = {}

    def set(
        self,
        part: str,
        reasons: Sequence[str],
        prefix: str = "",
        state: HealthState = HealthState.DEGRADED,
    ) -> None:
        """Give a part a state, or OK if there are no reasons."""
        lines = first_few(reasons, prefix)
        health = Health(state, tuple(lines)) if lines else Health()
        if self._shown.get(part, Health()) != health:
            self._shown[part] = health
            self._show(part, health)


def first_few(items: Sequence[str], prefix: str = "") -> list[str]:
    more = [f"and {len(items) - _NAMED} more"] if len(items) > _NAMED else []
    return [prefix + item for item in items[:_NAMED]] + more
