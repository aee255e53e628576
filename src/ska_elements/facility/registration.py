"""Writes a facility into a Tango database, changing only what differs."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import tango

from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.facility.database import registered_devices
from ska_elements.facility.description import MEMORIZED, Device, Facility, Property, mode_of
from ska_elements.facility.limits import LIMITS
from ska_elements.facility.passwords import DATABASE_URL, may_archive
from ska_elements.facility.redaction import has_password
from ska_elements.model import ElementError
from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.runtime.subscribe.stored_modes import announce_mode

# A free property lists what each facility has written. Without it, a line that was deleted from
# the file could not be told from a property that an engineer added in Jive.
LIST_OWNER = "SkaElements"
_LIST_VERSION = "version 1"
_DEEPEST_HISTORY = 100
"""A database keeps 10 earlier values of a property, unless its `historyDepth` says otherwise."""


class DatabaseKey(NamedTuple):
    """A place in the database: a property, or the device or server itself if there is no name."""

    kind: str
    """`device`, `class` or `server`, as in the names of the database's methods."""
    owner: str
    attribute: str = ""
    name: str = ""

    def __str__(self) -> str:
        where = "/".join(filter(None, (self.owner, self.attribute)))
        return f"property {self.name} of {where}" if self.name else f"{self.kind} {where}"

    def folded(self) -> "DatabaseKey":
        return DatabaseKey(*(part.lower() for part in self))


@dataclass(frozen=True, slots=True)
class Change:
    text: str
    apply: Callable[[], object]
    old: Sequence[str] = ()
    new: Sequence[str] = ()
    servers: Sequence[str] = ()
    """Those that take notice when they next start."""
    key: DatabaseKey | None = None
    lost: Sequence[str] = ()
    """The modes and limits that go with a device that is removed."""


@dataclass(slots=True)
class Plan:
    """The difference between a facility and a database."""

    changes: list[Change] = field(default_factory=list)
    removals: list[Change] = field(default_factory=list)
    """What an earlier version of the file registered, and this one lacks."""
    warnings: list[str] = field(default_factory=list)
    """Memorized values that differ from the file's, and what another file has registered too."""

    @property
    def removed_devices(self) -> list[str]:
        keys = (removal.key for removal in self.removals)
        return [key.owner.lower() for key in keys if key and key.kind == "device" and not key.name]


def register(db: Any, facility: Facility, *, prune: bool, dry_run: bool = False) -> Plan:
    """Bring a database up to date, and return the difference that there was."""
    recorded = _read_registered(db, facility.name)
    wanted = _entries(facility)
    claimed = _claimed_by_others(db, facility.name)
    stale = _stale(recorded, [*wanted, *claimed])
    plan = _plan(db, facility, stale)
    plan.warnings += (
        f"the facility {other} has registered {entry} too"
        for entry in wanted
        if (other := claimed.get(entry.folded())) and (entry.kind == "class" or not entry.name)
    )
    exposed = _exposed_urls(db, facility, stale)
    if dry_run:
        plan.warnings += (f"{entry} has held a password; change that" for entry in exposed)
        return plan
    # Written first as well as last, so that an interrupted run leaves nothing unlisted.
    if (listed := sorted([*wanted, *stale])) != recorded:
        _write_registered(db, facility.name, listed)
    for change in [*(plan.removals if prune else ()), *plan.changes]:
        change.apply()
    if prune and stale:
        _write_registered(db, facility.name, sorted(wanted))
    plan.warnings += (_erase_password(db, entry) for entry in exposed)
    return plan


def is_registered(db: Any, facility: str) -> bool:
    """Whether a facility of that name has been written into the database."""
    return bool(_read_registered(db, facility))


def merge_lists(db: Any, facility: str, into: str) -> None:
    """Count what was registered under one name as another's, so that it can be pruned."""
    if facility.lower() != into.lower() and (entries := _read_registered(db, facility)):
        _write_registered(db, into, sorted({*_read_registered(db, into), *entries}))
        db.delete_property(LIST_OWNER, facility)


def known_servers(db: Any, facility: Facility) -> list[str]:
    """List a facility's servers, with those that earlier versions of its file had."""
    earlier = (
        entry.owner for entry in _read_registered(db, facility.name) if entry.kind == "server"
    )
    return list({name.lower(): name for name in (*earlier, *facility.servers)}.values())


def revision_of(server: str) -> DatabaseKey:
    """Where the revision that a file gives a server is kept."""
    return DatabaseKey("device", f"dserver/{server}", "", "revision")


def read_property(db: Any, entry: DatabaseKey) -> list[str]:
    """Return a property's lines, which are none if it is not set."""
    if not entry.attribute:
        return list(getattr(db, f"get_{entry.kind}_property")(entry.owner, entry.name)[entry.name])
    found = getattr(db, f"get_{entry.kind}_attribute_property")(entry.owner, entry.attribute)
    for name, lines in found[entry.attribute].items():
        if name.lower() == entry.name.lower():
            return list(lines)
    return []


def _exposed_urls(db: Any, facility: Facility, stale: list[DatabaseKey]) -> list[DatabaseKey]:
    """Find each DatabaseUrl that holds a password, now or in its history."""
    archivers = [d for d in facility.devices if may_archive(d.tango_class.text)]
    owners = {("device", device.name.text) for device in archivers}
    owners |= {("class", device.tango_class.text) for device in archivers}
    owners |= {(e.kind, e.owner) for e in stale if e.name.lower() == DATABASE_URL.lower()}
    entries = (DatabaseKey(kind, owner, "", DATABASE_URL) for kind, owner in sorted(owners))
    return [e for e in entries if any(map(has_password, [*read_property(db, e), *_history(db, e)]))]


def _history(db: Any, entry: DatabaseKey) -> list[str]:
    versions = getattr(db, f"get_{entry.kind}_property_history")(entry.owner, entry.name)
    return [line for version in versions for line in version.get_value().value_string]


def _erase_password(db: Any, entry: DatabaseKey) -> str:
    """Clear a password from a property's history, and say what is left to do.

    A database has no command for that, but each write pushes the oldest value out.
    """
    lines = read_property(db, entry)
    if any(map(has_password, lines)):
        return f"anyone can read the password in {entry}; move it to {PASSWORD_VARIABLE}"
    for _ in range(_DEEPEST_HISTORY):
        if is_erased := not any(map(has_password, _history(db, entry))):
            break
        _write_property(db, entry, lines or [" "])
    if not lines:
        _remove(db, entry)
    fate = "is erased, but anyone could read it" if is_erased else "is still in its history"
    return f"the password that was in {entry} {fate}; change it"


def _write_property(db: Any, entry: DatabaseKey, lines: list[str]) -> None:
    if entry.attribute:
        put = getattr(db, f"put_{entry.kind}_attribute_property")
        put(entry.owner, {entry.attribute: {entry.name: lines}})
        if entry.kind == "device" and entry.attribute.lower() == "adminmode":
            announce_mode(db, entry.owner)
    else:
        getattr(db, f"put_{entry.kind}_property")(entry.owner, {entry.name: lines})


def _remove(db: Any, entry: DatabaseKey) -> None:
    if entry.attribute:
        delete = getattr(db, f"delete_{entry.kind}_attribute_property")
        delete(entry.owner, {entry.attribute: [entry.name]})
    elif entry.name:
        getattr(db, f"delete_{entry.kind}_property")(entry.owner, entry.name)
    elif entry.kind == "server":
        # Not delete_server, which would take the limits of a device that is about to move out.
        db.delete_device(f"dserver/{entry.owner}")
        db.delete_server_info(entry.owner)
    else:
        db.delete_device(entry.owner)


def _properties(facility: Facility) -> Iterator[tuple[DatabaseKey, Property]]:
    owners = [("class", name, properties) for name, properties in facility.classes.items()]
    owners += [("device", device.name.text, device.properties) for device in facility.devices]
    for kind, owner, properties in owners:
        for each in properties:
            yield DatabaseKey(kind, owner, each.attribute, each.name), each


def _entries(facility: Facility) -> list[DatabaseKey]:
    devices = [DatabaseKey("device", device.name.text) for device in facility.devices]
    servers = [DatabaseKey("server", server) for server in facility.servers]
    properties = [entry for entry, _ in _properties(facility) if entry.name != MEMORIZED]
    return devices + servers + properties


def _claimed_by_others(db: Any, facility: str) -> dict[DatabaseKey, str]:
    """Say which other file has registered what, such as a device that has moved to it."""
    names = db.get_object_property_list(LIST_OWNER, "*").value_string
    others = (name for name in names if name.lower() != facility.lower())
    return {entry.folded(): name for name in others for entry in _read_registered(db, name)}


def _stale(recorded: list[DatabaseKey], wanted: list[DatabaseKey]) -> list[DatabaseKey]:
    still = {entry.folded() for entry in wanted}
    return [entry for entry in recorded if entry.folded() not in still]


def _plan(db: Any, facility: Facility, stale: list[DatabaseKey]) -> Plan:
    plan = Plan()
    existing = set(registered_devices(db))
    gone = {entry.owner for entry in stale if not entry.name}
    own = {device.name.text.lower() for device in facility.devices}
    servers: dict[str, list[str]] = {}
    for device in facility.devices:
        for owner in (device.name.text, device.tango_class.text):
            servers.setdefault(owner.lower(), []).append(device.server)
    for entry in stale:
        old = read_property(db, entry) if entry.name and entry.owner not in gone else []
        if entry.kind == "server":
            # Starter would go on starting an empty server. One with a device from Jive stays.
            is_due = _is_left_empty(db, entry.owner, {*own, *map(str.lower, gone)})
        else:
            is_due = bool(old) if entry.name else entry.owner.lower() in existing
        if is_due:
            affected = servers.get(entry.owner.lower(), ())
            lost = _kept_for(db, entry.owner) if entry.kind == "device" and not entry.name else ()
            remove = partial(_remove, db, entry)
            plan.removals.append(Change(str(entry), remove, old, (), affected, entry, lost))
    for device in facility.devices:
        plan.changes += _device_changes(db, device, device.name.text.lower() in existing)
    for entry, wanted in _properties(facility):
        present = read_property(db, entry)
        if present == wanted.texts:
            continue
        if wanted.is_implied and (present or read_property(db, entry._replace(name=FIRST_VALUE))):
            continue
        if present and entry.name == MEMORIZED:
            kept, first = (_label(entry.attribute, lines) for lines in (present, wanted.texts))
            is_admin = entry.attribute.lower() == "adminmode"
            plan.warnings.append(
                f"{entry.owner} keeps its memorized {entry.attribute} {kept}, not the file's"
                f" {first}; write the attribute to change it"
                + (", or use `ska-elements admin-mode`" if is_admin else "")
            )
        else:
            apply = partial(_write_property, db, entry, wanted.texts)
            text, new = f"set {entry}", wanted.texts
            if entry.name == MEMORIZED:
                text = f"set the first {entry.attribute} of {entry.owner}"
                new = [_label(entry.attribute, new)]
            affected = servers.get(entry.owner.lower(), ())
            plan.changes.append(Change(text, apply, present, new, affected, entry))
    for server in facility.servers:
        revision, entry = facility.placement(server).revision, revision_of(server)
        if revision and read_property(db, entry) != [revision]:
            apply = partial(_write_property, db, entry, [revision])
            plan.changes.append(Change(f"mark {server} as revision {revision}", apply))
    return plan


def _kept_for(db: Any, device: str) -> list[str]:
    """List a device's memorized values and limits, whoever set them."""
    attributes = list(db.command_inout("DbGetDeviceAttributeList", [device, "*"]))
    found = db.get_device_attribute_property(device, attributes) if attributes else {}
    return [
        f"{attribute} {_label(attribute, list(lines))}"
        if name == MEMORIZED
        else f"{attribute} {name} {','.join(lines)}"
        for attribute, properties in sorted(found.items())
        for name, lines in sorted(properties.items())
        if name == MEMORIZED or name.lower() in LIMITS
    ]


def _is_left_empty(db: Any, server: str, leaving: set[str]) -> bool:
    listed = {name.lower() for name in list(db.get_device_class_list(server))[::2]}
    return bool(listed) and listed <= {*leaving, f"dserver/{server}".lower()}


def _device_changes(db: Any, device: Device, exists: bool) -> Iterator[Change]:
    name = device.name.text
    info = tango.DbDevInfo()
    info.name, info._class, info.server = name, device.tango_class.text, device.server
    old = db.get_device_info(name) if exists else None
    old_alias = _alias(db, name) if exists else ""
    # Adding a device again would unexport it and drop its alias.
    is_new = not old or (old.class_name.lower(), old.ds_full_name.lower()) != (
        info._class.lower(),
        info.server.lower(),
    )
    if is_new:
        text = f"put {name} in {device.server}"
        was = [f"{old.class_name} in {old.ds_full_name}"] if old else []
        now = [f"{info._class} in {device.server}"] if old else []
        yield Change(text, partial(db.add_device, info), was, now, [device.server])
    alias = device.alias.text if device.alias else old_alias
    if alias and (is_new or alias.lower() != old_alias.lower()):
        yield Change(f"give {name} the alias {alias}", partial(db.put_device_alias, name, alias))


def _alias(db: Any, device: str) -> str:
    try:
        return str(db.get_alias_from_device(device))
    except tango.DevFailed as error:  # which is how the database says that there is none
        if isinstance(error, tango.ConnectionFailed | tango.CommunicationFailed):
            raise
        return ""


def _label(attribute: str, memorized: list[str]) -> str:
    mode = mode_of(attribute, memorized)
    return " ".join(memorized) if mode is None else mode.name


def _read_registered(db: Any, facility: str) -> list[DatabaseKey]:
    version, *lines = list(db.get_property(LIST_OWNER, facility)[facility]) or [_LIST_VERSION]
    try:
        if version != _LIST_VERSION:
            raise ValueError(f'"{version}" is not "{_LIST_VERSION}"')
        return [DatabaseKey(*json.loads(line)) for line in lines]
    except (TypeError, ValueError) as error:
        what = f"the free property {LIST_OWNER}/{facility}"
        text = f"{what} is damaged or from a later release ({error}); delete it to start afresh"
        raise ElementError("BadLedger", text) from None


def _write_registered(db: Any, facility: str, entries: list[DatabaseKey]) -> None:
    db.put_property(LIST_OWNER, {facility: [_LIST_VERSION, *map(json.dumps, entries)]})
