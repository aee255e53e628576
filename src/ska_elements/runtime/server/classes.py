"""The device classes that installed packages offer to ElementServer."""

from importlib.metadata import entry_points
from typing import Any

GROUP = "ska_elements.devices"


def class_names() -> list[str]:
    """List the classes, without importing any."""
    return sorted(entry_points(group=GROUP).names)


def program_names() -> set[str]:
    """List the programs of the packages that offer classes."""
    offers = (entry.dist.entry_points for entry in entry_points(group=GROUP) if entry.dist)
    return {name for each in offers for name in each.select(group="console_scripts").names}


def load_class(name: str) -> type[Any]:
    """Import one class. Tango ignores the case of its name, and so does this."""
    for entry in entry_points(group=GROUP):
        if entry.name.lower() == name.lower():
            loaded: type[Any] = entry.load()
            return loaded
    raise LookupError(
        f'no installed class is called "{name}"; there are {", ".join(class_names())}'
    )
