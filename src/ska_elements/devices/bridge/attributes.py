"""An instrument's points as the attributes of its bridge."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Sequence

from ska_elements.devices.bridge.host import Host
from ska_elements.model import Point, Reading
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.publish.signal import Signal


def selection(include: Sequence[str], exclude: Sequence[str]) -> Callable[[str], bool]:
    """Make the test of whether Include and Exclude let a point's name through."""
    included, excluded = matcher(include), matcher(exclude)
    return lambda name: included(name) and not excluded(name)


class Attributes:
    """The signal of each point that Include and Exclude let through, by the instrument's name."""

    def __init__(self, host: Host, wants: Callable[[str], bool]) -> None:
        self._host = host
        self.wants = wants
        self.amends = False
        """Whether the settings are being changed, which is no reason to doubt a value."""
        self._signals: dict[str, Signal] = {}
        self._give_way = host.signals.outbox.give_way
        """A fault's value comes with its log line and its health, and should not wait for them."""

    def define(self, points: Iterable[Point]) -> dict[str, Signal]:
        """Add and remove attributes to match a description. Runs on the device's worker."""
        wanted = [each for each in points if self.wants(each.name)]
        if self.amends:
            self._host.signals.amend(wanted)
        return self._host.signals.define(wanted)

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
            signal.update(reading, self._give_way)
        return signal is not None

    def invalidate(self, reason: str) -> None:
        for signal in self._host.signals.dynamic():
            signal.invalidate(reason)

    def invalidate_others(self, names: Collection[str], reason: str) -> None:
        for name in self._signals.keys() - names:
            self._signals[name].invalidate(reason)

    def find(self, name: str) -> Signal:
        """Find a point by the instrument's name for it or else Tango's, or raise ValueError."""
        signals = self._signals
        with contextlib.suppress(KeyError):
            signal = signals.get(name) or self._host.signals[name]
            if signal is signals.get(signal.point.name):
                return signal
        raise ValueError(f'the instrument has no "{name[:100]}"{suggestion(name, signals)}')
