"""Attributes computed from other devices' attributes, by formulas in a property."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ska_elements.devices.element.device import ElementDevice
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula, parse
from ska_elements.model import DataType, Point, Quality, Reading
from ska_elements.runtime.subscribe.inputs import Inputs

_HANDOVER = 3.0
"""Seconds for which a changed formula may wait for its inputs, while the old one serves."""
_DECLARATION = re.compile(
    r"([A-Za-z]\w{0,99})\s*(?:\[([^\]]*)\])?\s*=(?!=)(.*)", re.ASCII | re.DOTALL
)


@dataclass(frozen=True, slots=True)
class Aggregate:
    """One line of the Aggregates property."""

    point: Point
    formula: Formula


def parse_aggregate(text: str) -> Aggregate:
    """Read `name = formula` or `name [unit] = formula`."""
    match = _DECLARATION.fullmatch(text)
    if not match:
        raise ValueError(f'"{text}" is not of the form name = formula, or name [unit] = formula')
    name, unit, source = match[1], (match[2] or "").strip(), match[3].strip()
    try:
        formula = parse(source, alarms=False)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    dtype = DataType.BOOL if formula.boolean else DataType.FLOAT64
    return Aggregate(Point(name, dtype, source, unit), formula)


def aggregate_devices(text: str) -> Iterable[str]:
    """The devices that one line refers to."""
    return parse_aggregate(text).formula.devices


class Aggregated:
    """The attributes that a master's Aggregates declares."""

    def __init__(self, master: ElementDevice, aggregates: Sequence[Aggregate]) -> None:
        self._master = master
        self._aggregates = aggregates
        self._signals = master.signals.define(aggregate.point for aggregate in aggregates)
        if taken := [name for name, signal in self._signals.items() if signal.name != name]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")
        self._bindings: dict[str, list[Binding]] = {}
        """Each attribute's formula, after any earlier one that still gives its value."""

    def follow(self, inputs: Inputs) -> None:
        """Keep them up to date, on the worker."""
        self._inputs, self._bindings = inputs, {}
        for aggregate in self._aggregates:
            self._bind(aggregate)

    def change(self, aggregates: Sequence[Aggregate]) -> None:
        """Go over to other formulas, on the worker, with no break in an attribute that stays."""
        old = {each.point.name: each for each in self._aggregates}
        points = []
        for point in (each.point for each in aggregates):
            # A new description would make it another attribute, so it keeps the one it has.
            signal = self._signals.get(point.name)
            is_same = (
                signal and replace(point, description=signal.point.description) == signal.point
            )
            points.append(signal.point if signal and is_same else point)
        own = {
            name.lower() for name in ("State", "Status", *self._master.get_device_class().attr_list)
        }
        if taken := [point.name for point in points if point.name.lower() in own]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")
        earlier, self._signals = self._signals, self._master.signals.define(points)
        self._aggregates = aggregates
        kept = {name for name, signal in self._signals.items() if earlier.get(name) is signal}
        for name in self._bindings.keys() - kept:
            for binding in self._bindings.pop(name):
                binding.cancel()
        for each in aggregates:
            if each.point.name not in kept or each.point != old[each.point.name].point:
                self._bind(each)

    def _bind(self, aggregate: Aggregate) -> None:
        if not (signal := self._signals.get(aggregate.point.name)):
            return
        bindings = self._bindings.setdefault(aggregate.point.name, [])
        outgoing = list(bindings)
        latest: list[Reading] = []

        def take_over() -> None:
            while outgoing:
                if (binding := outgoing.pop()) in bindings:
                    bindings.remove(binding)
                    binding.cancel()
            signal.update(latest[0])

        def take(reading: Reading) -> None:
            latest[:] = [reading]
            if not outgoing or reading.quality is not Quality.INVALID:
                take_over()

        bindings.append(own := self._inputs.follow(aggregate.formula, take))
        if outgoing:
            self._inputs.later(
                _HANDOVER, lambda: take_over() if outgoing and own in bindings else None
            )

    def invalidate(self) -> None:
        """Show that they are not being computed."""
        for signal in self._signals.values():
            signal.invalidate("the master is not in service")
