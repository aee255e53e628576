"""An instrument's points as the attributes of its bridge."""

import contextlib
from collections.abc import Iterable, Sequence

from ska_elements.devices.bridge.host import Host
from ska_elements.model import Point, Reading
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.publish.signal import Signal


class Attributes:
    """The signal of each point that Include and Exclude let through, by the instrument's name."""

    def __init__(self, host: Host, include: Sequence[str], exclude: Sequence[str]) -> None:
        self._host = host
        self._included, self._excluded = matcher(include), matcher(exclude)
        self._signals: dict[str, Signal] = {}

    def wants(self, name: str) -> bool:
        return self._included(name) and not self._excluded(name)

    def define(self, points: Iterable[Point]) -> dict[str, Signal]:
        """Add and remove attributes to match a description. Runs on the device's worker."""
        return self._host.signals.define(tuple(each for each in points if self.wants(each.name)))

    def use(self, signals: dict[str, Signal]) -> None:
        """Switch to what `define` made. Runs on the link's loop, between two readings."""
        old, self._signals = self._signals, signals
        for name, signal in old.items():
            new = signals.get(name)
            if new and new is not signal and new.point == signal.point:
                self._host.log.warning(
                    "%s is now %s, as another point has its name", name, new.name
                )
                new.update(signal.source)

    def update(self, name: str, reading: Reading) -> bool:
        """Show a reading, and tell whether its point is bridged."""
        if signal := self._signals.get(name):
            signal.update(reading)
        return signal is not None

    def invalidate(self, reason: str) -> None:
        for signal in self._host.signals.dynamic():
            signal.invalidate(reason)

    def find(self, name: str) -> Signal:
        """Find a point by the instrument's name for it or else Tango's, or raise ValueError."""
        signals = self._signals
        with contextlib.suppress(KeyError):
            signal = signals.get(name) or self._host.signals[name]
            if signal is signals.get(signal.point.name):
                return signal
        raise ValueError(f'the instrument has no "{name[:100]}"{suggestion(name, signals)}')
