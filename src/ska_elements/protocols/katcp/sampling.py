"""Sampling strategies, and the rules that choose one for each sensor."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal

from ska_elements.parsing import values
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion
from ska_elements.protocols.katcp.sensors import Sensor

STRATEGIES = {
    "auto": (),
    "none": (),
    "event": (),
    "period": ("PERIOD",),
    "differential": ("DIFFERENCE",),
    "event-rate": ("SHORTEST", "LONGEST"),
    "differential-rate": ("DIFFERENCE", "SHORTEST", "LONGEST"),
}

_PARSERS = {
    "PERIOD": values.seconds,
    "DIFFERENCE": values.number(0, 1e18),
    "SHORTEST": values.duration(0, 1e9),
    "LONGEST": values.duration(0.001, 1e9),
}


@dataclass(frozen=True, slots=True)
class Rule:
    """A strategy for the sensors whose names match. Its times are in seconds."""

    matches: Callable[[str], bool] = field(compare=False)
    strategy: str
    parameters: tuple[float, ...]


def parse_rule(line: str) -> Rule:
    """Read `PATTERN STRATEGY [PARAMETER...]`."""
    if len(words := line.split()) < 2:
        raise ValueError(f'"{line}" is not PATTERN STRATEGY, such as "rx.* period 2"')
    pattern, strategy, given = words[0], words[1].lower(), words[2:]
    if strategy not in STRATEGIES:
        hint = suggestion(strategy, STRATEGIES) or f"; use one of {', '.join(STRATEGIES)}"
        raise ValueError(f'"{line}": "{words[1]}" is not a strategy{hint}')
    roles = STRATEGIES[strategy]
    if len(given) != len(roles):
        raise ValueError(f'"{line}" is not {" ".join(("PATTERN", strategy, *roles))}')
    try:
        parameters = tuple(_PARSERS[role](word) for role, word in zip(roles, given, strict=True))
    except ValueError as error:
        raise ValueError(f'"{line}": {error}') from None
    if "SHORTEST" in roles and parameters[-2] > parameters[-1]:
        raise ValueError(f'"{line}": the shortest period is longer than the longest')
    return Rule(matcher([pattern]), strategy, parameters)


def strategy_for(sensor: Sensor, rules: Iterable[Rule], ticks: int) -> tuple[bytes, ...]:
    """Give the arguments of `?sensor-sampling` from the first rule that fits a sensor."""
    strategy, parameters = _choose(sensor, rules)
    numbers = (_on_wire(role, value, sensor, ticks) for role, value in parameters.items())
    return (strategy.encode(), *numbers)


def leeway(sensor: Sensor, rules: Iterable[Rule]) -> tuple[float, float]:
    """Give the change that a sensor's strategy need not report, and how long it may take."""
    parameters = _choose(sensor, rules)[1]
    return parameters.get("DIFFERENCE", 0), parameters.get("PERIOD", parameters.get("SHORTEST", 0))


def _choose(sensor: Sensor, rules: Iterable[Rule]) -> tuple[str, dict[str, float]]:
    for rule in rules:
        roles = STRATEGIES[rule.strategy]
        if rule.matches(sensor.point.name) and (sensor.numeric or "DIFFERENCE" not in roles):
            return rule.strategy, dict(zip(roles, rule.parameters, strict=True))
    return "auto", {}


def _on_wire(role: str, value: float, sensor: Sensor, ticks: int) -> bytes:
    if role == "DIFFERENCE" and sensor.kind == b"integer":
        return b"%d" % math.floor(value)
    if role != "DIFFERENCE" and ticks != 1:
        return b"%d" % round(value * ticks)
    return format(Decimal(repr(value)).normalize(), "f").encode()
