"""Attributes computed from other devices' attributes, by formulas in a property."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ska_elements.devices.element.device import ElementDevice
from ska_elements.formula.compiler import Formula, parse
from ska_elements.model import DataType, Point
from ska_elements.runtime.subscribe.inputs import Inputs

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
        self._aggregates = aggregates
        self._signals = master.signals.define(aggregate.point for aggregate in aggregates)
        if taken := [name for name, signal in self._signals.items() if signal.name != name]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")

    def follow(self, inputs: Inputs) -> None:
        """Keep them up to date, on the worker."""
        for aggregate in self._aggregates:
            if signal := self._signals.get(aggregate.point.name):
                inputs.follow(aggregate.formula, signal.update)

    def invalidate(self) -> None:
        """Show that they are not being computed."""
        for signal in self._signals.values():
            signal.invalidate("the master is not in service")
