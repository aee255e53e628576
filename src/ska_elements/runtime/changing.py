"""What `ska-elements apply` is adding or removing, which wildcards leave out.

A device is in the database before it runs and after it has stopped. A rule with a wildcard would
take it for a failed input. A line names a device, an attribute that is about to go, or with
`DEVICE/+` the attributes that a device is about to get. The list expires, in case whoever wrote it
dies.
"""

import time
from collections.abc import Iterable
from typing import Any

LEASE = 60.0
NEW_ATTRIBUTES = "+"
OWNER, _NAME = "SkaElementsApply", "changing"


def announce_changing(database: Any, devices: Iterable[str]) -> None:
    """Write the list, which holds for LEASE seconds."""
    database.put_property(OWNER, {_NAME: [str(round(time.time() + LEASE)), *devices]})


def end_changing(database: Any) -> None:
    database.delete_property(OWNER, _NAME)


def changing(database: Any) -> set[str] | None:
    """Read the list, or give None if no change is under way."""
    until, *devices = list(database.get_property(OWNER, _NAME)[_NAME]) or [""]
    is_current = until.isdecimal() and 0 < int(until) - time.time() < 2 * LEASE
    return set(devices) if is_current else None
