"""The embedded Tango database in a backup, which no server has open."""

import contextlib
import json
import sqlite3
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from ska_elements.facility.description import Device, Facility, Property
from ska_elements.facility.embedded import erase_passwords
from ska_elements.facility.passwords import without_password
from ska_elements.facility.paths import STATE_DIRECTORY
from ska_elements.facility.registration import LIST_OWNER, DatabaseKey
from ska_elements.parsing.tree import Text
from ska_elements.storage import sqlite

_KINDS = ("device", "class")


def memorized(file: Path) -> list[object]:
    """List the modes, the bookings, and the markers by which devices know their own files."""
    with contextlib.closing(sqlite.connect_to_read(file)[0]) as db:
        columns = "device, attribute, name, count, value"
        query = f"SELECT {columns} FROM property_attribute_device ORDER BY {columns}"
        return db.execute(query).fetchall()


def registered(file: Path) -> Facility:
    """Read the devices and their properties, with all that was done in Jive."""
    with contextlib.closing(sqlite.connect(file)) as db:
        own, classes = (_properties(db, kind) for kind in _KINDS)
        devices = tuple(
            Device(Text(name, 0), Text(kind, 0), server, own.get(name.lower(), ()))
            for name, kind, server in db.execute("SELECT name, class, server FROM device")
        )
    return Facility("", devices, classes)


def _properties(db: sqlite3.Connection, kind: str) -> dict[str, tuple[Property, ...]]:
    lines: defaultdict[str, defaultdict[str, list[Text]]] = defaultdict(lambda: defaultdict(list))
    query = f"SELECT lower({kind}), name, value FROM property_{kind} ORDER BY count"
    for owner, name, value in db.execute(query):
        lines[owner][name].append(Text(str(value or ""), 0))
    return {
        owner: tuple(Property(name, tuple(values), 0) for name, values in named.items())
        for owner, named in lines.items()
    }


def listed_devices(file: Path) -> set[str]:
    """Name, in lower case, the devices that `up` has registered from a facility file."""
    with contextlib.closing(sqlite.connect(file)) as db:
        query = "SELECT value FROM property WHERE object = ? AND count > 1"
        keys = [DatabaseKey(*json.loads(line)) for (line,) in db.execute(query, [LIST_OWNER])]
    return {key.owner.lower() for key in keys if key.kind == "device"}


def detach(file: Path, folders: Mapping[str, Path]) -> None:
    """Take out the passwords, and the addresses that would lead clients to the original's servers.

    `folders` is the StateDirectory of each device that has none, so that it can be moved too.
    """
    with contextlib.closing(sqlite.connect(file)) as db:
        db.execute("UPDATE device SET exported = 0, ior = 'nada', pid = 0 WHERE exported")
        db.execute("DELETE FROM event")
        db.create_function("without_password", 1, lambda value: without_password(str(value)))
        for kind in _KINDS:
            urls = "WHERE lower(name) = 'databaseurl'"
            db.execute(f"UPDATE property_{kind} SET value = without_password(value) {urls}")
        db.executemany(
            "REPLACE INTO property_device (device, name, count, value, updated, accessed)"
            " VALUES (?, ?, 1, ?, datetime(), datetime())",
            [(name, STATE_DIRECTORY, str(folder)) for name, folder in folders.items()],
        )
    erase_passwords(file, set())


def change_values(file: Path, changes: Mapping[str, str]) -> None:
    """Replace some values in whichever property they are."""
    with contextlib.closing(sqlite.connect(file)) as db:
        db.create_function("changed", 1, lambda value: changes.get(value, value))
        for kind in _KINDS:
            db.execute(f"UPDATE property_{kind} SET value = changed(value)")
