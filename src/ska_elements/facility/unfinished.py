"""What an `apply` has written to the database, and has yet to bring into force.

A device can say which of its own properties it has not taken up, but not which of those that Tango
reads for it. Without this list, the run after one that failed would see no difference.
"""

import contextlib
import json
from collections.abc import Collection, Mapping
from typing import Any

import tango

from ska_elements.facility.registration import DatabaseKey
from ska_elements.runtime.changing import OWNER

_NAME = "unfinished"
START = DatabaseKey("device", "")
"""Stands for a start that has yet to be seen to end in another State than FAULT."""


def incarnation(db: Any, device: str) -> str:
    """Give something that differs after each start of a device's server."""
    server = db.get_device_info(device).ds_full_name
    return str(db.import_device(f"dserver/{server}").ior)


def read_unfinished(db: Any) -> dict[str, list[DatabaseKey]]:
    """Give each device's changes, but for those that a new start of its server has taken up."""
    found: dict[str, list[DatabaseKey]] = {}
    for device, (then, keys) in _read(db).items():
        with contextlib.suppress(tango.DevFailed):  # It has been removed.
            is_same = incarnation(db, device) == then
            found[device] = [k for each in keys if (k := DatabaseKey(*each)) == START or is_same]
    return found


def note_unfinished(db: Any, changes: Mapping[str, Collection[DatabaseKey]]) -> None:
    """Replace the entries of some devices."""
    before = _read(db)
    entries = {name: entry for name, entry in before.items() if name not in changes}
    for name, keys in changes.items():
        if keys:
            is_running = set(keys) != {START}
            entries[name] = [incarnation(db, name) if is_running else "", sorted(keys)]
    if entries:
        db.put_property(OWNER, {_NAME: [json.dumps(each) for each in entries.items()]})
    elif before:
        db.delete_property(OWNER, _NAME)


def _read(db: Any) -> dict[str, Any]:
    return dict(map(json.loads, db.get_property(OWNER, _NAME)[_NAME]))
