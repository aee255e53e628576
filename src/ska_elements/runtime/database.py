"""Questions to a Tango database. Each call blocks, and raises DevFailed if it is down."""

from collections.abc import Iterable
from typing import Any

import tango

from ska_elements.model.names import matcher


def own_database() -> Any:
    """The database of this process's facility."""
    return tango.Database()


def find_devices(pattern: str) -> list[str]:
    """List the defined devices, running or not, that match `[tango://host:port/]a*/b/*`."""
    prefix, database = "", None
    if pattern.lower().startswith("tango://"):
        facility, pattern = pattern[len("tango://") :].split("/", 1)
        prefix, database = f"tango://{facility.lower()}/", tango.Database(*facility.rsplit(":", 1))
    matches = matcher([pattern])
    names = (database or own_database()).command_inout(
        "DbGetDeviceWideList", pattern.replace("?", "*")
    )
    # The database takes an underscore for a wildcard too.
    return sorted(prefix + name.lower() for name in names if matches(name))


def memorized(device: str, attributes: Iterable[str]) -> dict[str, str]:
    """Read the values that Tango memorized for some attributes of a device."""
    if not tango.Util._UseDb:
        return {}
    database = tango.Util.instance().get_database()
    found = database.get_device_attribute_property(device, list(attributes))
    return {name: given["__value"][0] for name, given in found.items() if given.get("__value")}


def explain(error: Any) -> str:
    """Say in one line what a DevFailed, or its stack of errors, means."""
    stack = error.args if isinstance(error, Exception) else error
    reasons = {item.reason for item in stack}
    for reason, words in _PLAIN_WORDS.items():
        if reason in reasons:
            return words
    return " ".join(str(stack[0].desc).split())


_PLAIN_WORDS = {
    "DB_DeviceNotDefined": "it is not defined in the database",
    "API_DeviceNotDefined": "it is not defined in the database",
    "API_DeviceNotExported": "it is not running",
    "API_CantConnectToDatabase": "the database does not answer",
    "API_DeviceTimedOut": "it does not answer",
    "API_CantConnectToDevice": "it cannot be reached",
    "API_CorbaException": "it cannot be reached",
}
