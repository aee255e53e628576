"""Finds an element's own devices in its database, by their class or a class they derive from."""

from collections.abc import Iterable
from typing import Any

from ska_elements.runtime.database import own_database

_LOWEST_LEVEL = 4


def devices_by_kind(kinds: Iterable[str]) -> dict[str, list[str]]:
    """List the devices of some classes and their subclasses. It blocks, and may raise DevFailed."""
    database = own_database()
    found: dict[str, set[str]] = {kind: set() for kind in kinds}
    for tango_class in database.get_class_list("*"):
        bases = database.get_class_property(tango_class, "InheritedFrom")["InheritedFrom"]
        for kind in found.keys() & {tango_class, *bases}:
            found[kind].update(name.lower() for name in database.get_device_name("*", tango_class))
    return {kind: sorted(names) for kind, names in found.items()}


def topmost(names: list[str], near: str) -> str | None:
    """Choose among devices of one kind: in the domain of `near` if possible, and highest up."""
    database = own_database()
    properties = {
        n: database.get_device_property(n, ["SkaLevel", "SubAlarmHandlers"]) for n in names
    }
    below = {sub.lower() for given in properties.values() for sub in given["SubAlarmHandlers"]}

    def rank(name: str) -> tuple[bool, bool, int]:
        return not same_domain(name, near), name in below, _level(properties[name]["SkaLevel"])

    return min(names, key=rank, default=None)


def same_domain(first: str, second: str) -> bool:
    """Whether two device names begin alike."""
    return first.lower().split("/")[0] == second.lower().split("/")[0]


def address(name: str) -> str:
    """A device's name as other facilities can use it."""
    database = own_database()
    return f"tango://{database.get_db_host()}:{database.get_db_port()}/{name}"


def _level(lines: Any) -> int:
    return int(lines[0]) if len(lines) and lines[0].isdigit() else _LOWEST_LEVEL
