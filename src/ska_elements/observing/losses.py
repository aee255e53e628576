"""The devices that may have lost their settings since they were configured."""

from collections.abc import Collection
from typing import NamedTuple

from ska_elements.model import Health, HealthState
from ska_elements.model.rollup import Tolerance


class Loss(NamedTuple):
    cause: str
    had_settings: bool
    """False for a device that this observation has told nothing."""


class Losses:
    """A loss stands until the device has been configured again, however well it looks by then."""

    def __init__(self, tolerance: Tolerance | None) -> None:
        self.watched: Collection[str] = ()
        self.lost: dict[str, Loss] = {}
        self.skipped: frozenset[str] = frozenset()
        """The devices that would have got settings, had they been in service."""
        self._tolerance = tolerance

    def watch(self, devices: Collection[str]) -> dict[str, Loss]:
        """Count losses afresh, for these devices only, and give the earlier ones."""
        earlier, self.lost, self.watched = self.lost, {}, devices
        if not devices:
            self.skipped = frozenset()
        return earlier

    def restore(self, earlier: dict[str, Loss]) -> None:
        """Count earlier losses again, since the Configure that was to clear them has failed."""
        self.lost = earlier | self.lost

    def forget(self, device: str) -> None:
        self.lost.pop(device, None)

    def add(self, device: str, loss: Loss) -> None:
        if device in self.watched and not (device in self.lost and self.lost[device].had_settings):
            self.lost[device] = loss

    @property
    def percent_configured(self) -> int:
        return int(100 * (1 - self._unconfigured / len(self.watched))) if self.watched else 100

    def health(self) -> Health:
        """FAILED if any had settings, unless the tolerance allows that many."""
        count, total, tolerance = self._unconfigured, len(self.watched), self._tolerance
        reasons = tuple(
            f"{device} may have lost its settings, as {loss.cause}; Configure again"
            for device, loss in sorted(self.lost.items())
        )
        if count and not (tolerance and count < total and tolerance.allows(count, total)):
            return Health(HealthState.FAILED, reasons)
        return Health(HealthState.DEGRADED if reasons else HealthState.OK, reasons)

    @property
    def _unconfigured(self) -> int:
        return sum(loss.had_settings for loss in self.lost.values())
