"""Attributes computed from other devices' attributes, by formulas in a property."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ska_elements.devices.element.device import ElementDevice
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula, parse
from ska_elements.model import DataType, Point
from ska_elements.runtime.subscribe.inputs import NEW_INPUTS_TIME, Inputs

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
        self._bindings: dict[str, Binding] = {}

    def follow(self, inputs: Inputs) -> None:
        """Keep them up to date, on the worker."""
        self._inputs, self._bindings = inputs, {}
        for aggregate in self._aggregates:
            self._bind(aggregate)

    def change(self, aggregates: Sequence[Aggregate]) -> None:
        """Go over to other formulas, with no break in an attribute that stays. This blocks."""
        master = self._master
        own = {name.lower() for name in ("State", "Status", *master.get_device_class().attr_list)}
        if taken := [each.point.name for each in aggregates if each.point.name.lower() in own]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")
        master.worker.submit(bool).result()  # `follow` may be in the queue.
        names = (name for each in aggregates for name in each.formula.inputs)
        with self._inputs.prepared(names, NEW_INPUTS_TIME):
            master.worker.submit(self._change, aggregates).result()

    def _change(self, aggregates: Sequence[Aggregate]) -> None:
        same = {each.point for each in aggregates} & {each.point for each in self._aggregates}
        points = [each.point for each in aggregates]
        self._master.signals.amend(points)
        earlier, self._signals = self._signals, self._master.signals.define(points)
        self._aggregates = aggregates
        kept = {p.name for p in same if earlier.get(p.name) is self._signals.get(p.name)}
        for name in self._bindings.keys() - kept:
            self._bindings.pop(name).cancel()
        for each in aggregates:
            if each.point.name not in kept:
                self._bind(each)

    def _bind(self, aggregate: Aggregate) -> None:
        name = aggregate.point.name
        if signal := self._signals.get(name):
            self._bindings[name] = self._inputs.follow(aggregate.formula, signal.update)

    def invalidate(self) -> None:
        """Show that they are not being computed."""
        for signal in self._signals.values():
            signal.invalidate("the master is not in service")
