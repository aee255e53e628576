"""What a bridge shows of its instrument's clock."""

from ska_elements.devices.bridge.host import Host
from ska_elements.model import Health, HealthState
from ska_elements.protocols.clock_meter import Bounds

_LOOKS = 3
"""An instrument that sends a backlog seems behind at first, so the fault has to last."""
_DEADBAND = 0.05
_NAMED_IN_HEALTH = 10


class ClockDisplay:
    """Turns a meter's bounds into `clockOffset` and a part of the device's health."""

    def __init__(self, device: Host, tolerance: float) -> None:
        self._device, self.tolerance = device, tolerance
        self._looks: dict[str, int] = {}
        """For each clock, how many times running it has been wrong."""
        self._told: dict[str, float] = {}

    def show(self, bounds: dict[str, Bounds]) -> None:
        """Take the present bounds, about once a second."""
        signal = self._device.signals["clockOffset"]
        offsets = {clock: each.offset for clock, each in bounds.items()}
        if offsets:
            worst, shown = max(offsets.values(), key=abs), signal.source.value
            if shown is None or abs(worst - shown) > _DEADBAND:
                signal.set(round(worst, 3))
        else:
            signal.invalidate("the instrument has sent no fresh timestamp")
        self._looks = {
            clock: self._looks.get(clock, 0) + 1
            for clock, (low, high) in bounds.items()
            if low > self.tolerance or high < -self.tolerance
        }
        wrong = {clock: offsets[clock] for clock, looks in self._looks.items() if looks >= _LOOKS}
        # The figure wanders a little, and each new text would be an event for every master.
        if wrong.keys() != self._told.keys() or any(
            abs(offset - self._told[clock]) > _LOOKS for clock, offset in wrong.items()
        ):
            self._told = wrong
            reasons = [_reason(*each) for each in sorted(wrong.items())[:_NAMED_IN_HEALTH]]
            if more := len(wrong) - len(reasons):
                reasons.append(f"{more} more clocks are wrong")
            state = HealthState.DEGRADED if wrong else HealthState.OK
            self._device.set_health("clock", Health(state, tuple(reasons)))


def _reason(clock: str, offset: float) -> str:
    way = "ahead of" if offset > 0 else "behind"
    size = f"{abs(offset):.0f}" if abs(offset) >= 10 else f"{abs(offset):.2g}"
    return f"the clock of {clock or 'the instrument'} is {size} s {way} this host's"
