"""Questions to a Tango database. Each call blocks, and raises DevFailed if it is down."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import tango

from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.parsing.names import databases, facility_of, matcher, short_name

# A new database lists these, although nobody has asked for them.
STOCK_DEVICES = ("sys/tg_test/1", "sys/access_control/1", "sys/rest/0")
NOT_RUNNING = "it is not running"

_idle: dict[tuple[str, str | None], list[Any]] = {}


def own_database() -> Any:
    """The database of this process's facility."""
    return open_database()


def open_database(tango_host: str = "") -> Any:
    """Connect to the first server of a TANGO_HOST that answers. By default it is this process's."""
    *others, last = databases(tango_host) if tango_host else [()]
    for address in others:
        with contextlib.suppress(tango.DevFailed, RuntimeError):
            database = tango.Database(*address)
            database.get_info()
            return database
    try:
        return tango.Database(*last)
    except RuntimeError:  # PyTango's word for a database that dies while it connects
        text = "the database went away"
        return tango.Except.throw_exception("API_CantConnectToDatabase", text, "Database")


@contextlib.contextmanager
def borrowed_database(tango_host: str = "") -> Iterator[Any]:
    """As `open_database`, for questions that recur: a connection that works is used again.

    No two threads have one at a time, since each would wait for the other's time-outs.
    """
    idle = _idle.setdefault((tango_host, os.environ.get("TANGO_HOST")), [])
    try:
        database = idle.pop()
    except IndexError:
        database = open_database(tango_host)
    try:
        yield database
    except tango.DevFailed as error:
        if not is_unreachable(error):
            idle.append(database)
        raise
    idle.append(database)


def find_devices(pattern: str) -> list[str]:
    """List the defined devices, running or not, that match `[tango://host:port/]a*/b/*`."""
    prefix, pattern = facility_of(pattern).lower(), short_name(pattern)
    matches = matcher([pattern])
    # A connection that is kept stays with one of several servers, which may have died.
    lent = (
        contextlib.nullcontext(open_database(prefix))
        if "," in prefix
        else borrowed_database(prefix)
    )
    with lent as database:
        names = database.command_inout("DbGetDeviceWideList", pattern.replace("?", "*"))
    # The database takes an underscore for a wildcard too.
    return sorted(prefix + name.lower() for name in names if matches(name))


def idle_stock_devices(database: Any) -> set[str]:
    """Name those of a new database's own entries that are not running, which wildcards skip."""
    return set(STOCK_DEVICES) - {name.lower() for name in database.get_device_exported("sys/*")}


def memorized(device: str, attributes: Iterable[str]) -> dict[str, str]:
    """Read the values that Tango memorized for some attributes, or else their first values."""
    if not tango.Util._UseDb:
        return {}
    database = tango.Util.instance().get_database()
    found = database.get_device_attribute_property(device, list(attributes))
    lines = {name: given.get("__value") or given.get(FIRST_VALUE) for name, given in found.items()}
    return {name: value[0] for name, value in lines.items() if value}


def configured_attributes(device: str) -> set[str]:
    """Name, in lower case, the attributes of a device that have properties in the database."""
    if not tango.Util._UseDb or tango.Util._FileDb:
        return set()
    database = tango.Util.instance().get_database()
    return set(map(str.lower, database.command_inout("DbGetDeviceAttributeList", [device, "*"])))


def attribute_properties(device: str, attribute: str) -> set[str]:
    """Name, in lower case, the properties that one attribute has in the database."""
    database = tango.Util.instance().get_database()
    given = database.get_device_attribute_property(device, [attribute])[attribute]
    return set(map(str.lower, given))


def delete_attribute_properties(device: str, attribute: str, names: list[str]) -> None:
    if names:
        database = tango.Util.instance().get_database()
        database.delete_device_attribute_property(device, {attribute: names})


def delete_numeric_properties(device: str, attribute: str) -> dict[str, str]:
    """Delete an attribute's limits and thresholds, and return what they were."""
    database = tango.Util.instance().get_database()
    given = database.get_device_attribute_property(device, [attribute])[attribute]
    numeric = {name: ",".join(lines) for name, lines in given.items() if _NUMERIC.fullmatch(name)}
    if numeric:
        database.delete_device_attribute_property(device, {attribute: list(numeric)})
    return numeric


def is_unreachable(error: Any) -> bool:
    """Whether a DevFailed comes from a peer that does not answer, and not from its answer."""
    return any(item.reason in _NO_ANSWER for item in error.args)


def is_overdue(error: Any) -> bool:
    """Whether a DevFailed says that no answer came in time."""
    return any(e.reason == "API_DeviceTimedOut" or "CallTimedout" in e.desc for e in error.args)


def is_undefined(error: Any) -> bool:
    """Whether a DevFailed is a database's answer that it has no such device."""
    return any(item.reason.endswith("_DeviceNotDefined") for item in error.args)


def has_timed_out(error: Any) -> bool:
    """Whether a DevFailed says that no answer came in time, as opposed to a refusal."""
    return explain(error) == _PLAIN_WORDS["API_DeviceTimedOut"]


def explain(error: Any) -> str:
    """Say in one line what a DevFailed, or its stack of errors, means."""
    stack = error.args if isinstance(error, Exception) else error
    reasons = {item.reason for item in stack}
    if any("CallTimedout" in item.desc for item in stack):
        reasons.add("API_DeviceTimedOut")
    for reason, words in _PLAIN_WORDS.items():
        if reason in reasons:
            return words
    return " ".join(str(stack[0].desc).split())


_NUMERIC = re.compile(r"m(in|ax)_(value|alarm|warning)|delta_(t|val)|(archive_)?(abs|rel)_change")
_NO_ANSWER = ("API_CorbaException", "API_CantConnectToDatabase", "API_CantConnectToDevice")
_PLAIN_WORDS = {
    "DB_DeviceNotDefined": "it is not defined in the database",
    "API_DeviceNotDefined": "it is not defined in the database",
    "API_DeviceNotExported": NOT_RUNNING,
    "API_CantConnectToDatabase": "the database does not answer",
    "API_DeviceTimedOut": "it does not answer",
    "API_CantConnectToDevice": "it cannot be reached",
    "API_CorbaException": "it cannot be reached",
}
