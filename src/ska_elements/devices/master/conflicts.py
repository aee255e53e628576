"""The mistakes in a master's properties that only several values show together."""

from collections.abc import Iterator
from typing import Any

from ska_elements.devices.master.children import Roster
from ska_elements.observing.pool import MAX_TYPES
from ska_elements.parsing.names import matcher

MAX_DEVICES = 4096


def conflicts(settings: Any) -> Iterator[tuple[str, int, str]]:
    """Give the property, the index of its value, and the cause of each."""
    roster = Roster.of(settings.Children, settings.MonitorOnly)
    children = set(roster.watched)
    for index, name in enumerate(settings.CriticalChildren):
        if name not in children:
            yield "CriticalChildren", index, f"names {name}, but Children does not"
    for key in ("PowerOrder", "MonitorOnly"):
        for index, line in enumerate(getattr(settings, key)):
            for pattern in line:
                if pattern not in children and not any(map(matcher([pattern]), children)):
                    yield key, index, f"names {pattern}, but Children does not"
                elif (
                    key == "PowerOrder" and pattern in children and roster.is_monitor_only(pattern)
                ):
                    yield key, index, f"names {pattern}, which is MonitorOnly"
    for index, name in enumerate(settings.Resources):
        if roster.is_monitor_only(name):
            yield "Resources", index, f"names {name}, which is MonitorOnly"
    declared = {
        "Aggregates": [aggregate.point.name.lower() for aggregate in settings.Aggregates],
        "MaxCapabilities": [kind.lower() for kind, _ in settings.MaxCapabilities],
    }
    for key, names in declared.items():
        first: dict[str, int] = {}
        for index, name in enumerate(names):
            if first.setdefault(name, index) != index:
                yield key, index, f"declares {name} twice"
    limits = dict.fromkeys(("Children", "MonitorOnly", "Resources"), MAX_DEVICES)
    for key, most in (limits | {"MaxCapabilities": MAX_TYPES}).items():
        if len(getattr(settings, key)) > most:
            yield key, most, f"has more than {most:,} lines"
