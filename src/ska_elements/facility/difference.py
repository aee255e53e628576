"""Works out what a changed facility file asks of the servers and devices that are running."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import tango

from ska_elements.facility.answers import hosted_devices
from ska_elements.facility.check import class_and_bases
from ska_elements.facility.database import proxy, registered_devices
from ska_elements.facility.description import MEMORIZED, MODES, Device, Facility
from ska_elements.facility.limits import FIELDS
from ska_elements.facility.registration import DatabaseKey, Plan, read_property
from ska_elements.facility.runners import Runner
from ska_elements.facility.unfinished import START, read_unfinished
from ska_elements.model import ElementError
from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.runtime.database import explain, has_timed_out
from ska_elements.runtime.parallel import fan_out

_POLLING = ("polled_attr", "polled_cmd")
_SELECTING = ("Include", "Exclude", "MibFile")
"""The properties that decide which attributes a bridge has."""


@dataclass(slots=True)
class Difference:
    """What is to be done besides writing the database. Names are in lower case."""

    start: list[str] = field(default_factory=list)
    stop: list[str] = field(default_factory=list)
    restart: dict[str, str] = field(default_factory=dict)
    """Servers, each with the reason."""
    update: dict[str, str] = field(default_factory=dict)
    """Servers that gain or lose devices as they run, each with a device that stays."""
    idle: list[str] = field(default_factory=list)
    """Servers that are not running, and are left so."""
    silent: list[str] = field(default_factory=list)
    """Servers that have changes, and may be running though they do not answer."""
    arriving: dict[str, str] = field(default_factory=dict)
    leaving: dict[str, str] = field(default_factory=dict)
    """Devices, each with its server. One that moves is in both."""
    bystanders: dict[str, str] = field(default_factory=dict)
    """Devices that stay in a server that is restarted."""
    changed: set[str] = field(default_factory=set)
    """Those of them that have changes of their own."""
    remake: list[str] = field(default_factory=list)
    """Devices that need DevRestart."""
    init: dict[str, list[str]] = field(default_factory=dict)
    reload: dict[str, list[str]] = field(default_factory=dict)
    """Devices, each with the properties that have changed."""
    configure: dict[str, list[DatabaseKey]] = field(default_factory=dict)
    bridges: dict[str, list[str]] = field(default_factory=dict)
    """The bridges among `reload`, each with the attributes that it will lose."""
    disturbed: set[str] = field(default_factory=set)
    """Those of them that keep their values, and may yet spoil an observation."""
    faulty: list[str] = field(default_factory=list)
    """Devices that an earlier run left in FAULT, and that their instruments keep there."""
    due: dict[str, list[DatabaseKey]] = field(default_factory=dict)
    """For each device that is asked, the changes that it could not name to a later run."""
    keepers: list[str] = field(default_factory=list)
    """One of our devices in each running server that stays."""

    @property
    def lost_attributes(self) -> list[str]:
        return [f"{name}/{each}".lower() for name, lost in self.bridges.items() for each in lost]

    @property
    def interrupted(self) -> set[str]:
        """The running devices that will stop, if only for a moment."""
        return {*self.leaving, *self.bystanders, *self.remake, *self.init}

    def describe(self, runners: Mapping[str, Runner]) -> list[str]:
        def named(server: str) -> str:
            return runners[server].server

        lines = [f"start {named(server)}" for server in self.start]
        lines += (f"restart {named(server)}, since {why}" for server, why in self.restart.items())
        for verb, devices in (("start", self.arriving), ("stop", self.leaving)):
            lines += (
                f"{verb} {n} in the running {named(s)}"
                for n, s in devices.items()
                if s in self.update
            )
        lines += (f"make {name} anew, for its attributes' properties" for name in self.remake)
        lines += (f"Init {name}, for {', '.join(names)}" for name, names in self.init.items())
        lines += (
            f"have {n} take up {', '.join(names)} as it runs" for n, names in self.reload.items()
        )
        for name, lost in self.bridges.items():
            more = f" and {len(lost) - 10} more" if lost[10:] else ""
            lines += [f"remove {', '.join(lost[:10])}{more} from {name}"] * bool(lost)
        lines += (f"see whether {name} is out of FAULT" for name in self.faulty)
        for name, keys in self.configure.items():
            lines.append(
                f"configure {', '.join(sorted({key.attribute for key in keys}))} of {name}"
            )
        return lines + [f"stop {named(server)}" for server in self.stop]


@dataclass(frozen=True, slots=True)
class Pending:
    """A device's answer to GetPendingProperties. Another program's device has none."""

    pending: Collection[str] = ()
    live: Collection[str] = ()
    disturbing: Collection[str] = ()
    restart: Collection[str] = ()
    is_ours: bool = False


def ask_pending(db: Any, name: str) -> Pending:
    try:
        device = proxy(db, name)
        device.set_timeout_millis(30_000)
        return Pending(**json.loads(device.command_inout("GetPendingProperties")), is_ours=True)
    except tango.DevFailed as error:
        if error.args[0].reason == "API_CommandNotFound":
            return Pending()
        text = f"{name} cannot say what it runs with: {explain(error)}; restart its server first"
        raise ElementError("NoAnswer", text) from None


def compare(db: Any, facility: Facility, plan: Plan, runners: Mapping[str, Runner]) -> Difference:
    """Compare a facility with what runs. `plan` is its difference from the database."""
    found = Difference()
    removed = {key.owner.lower() for each in plan.removals if (key := each.key) and not key.name}
    wanted = {device.name.text.lower(): device for device in facility.devices}
    answers = fan_out("a survey", {s: partial(hosted_devices, db, s) for s in runners})
    running, slow = {}, set()
    for server, answer in answers.items():
        try:
            running[server] = answer.result()
        except tango.DevFailed as error:
            if has_timed_out(error):
                slow.add(server)
    # A run that failed may have taken a device from the database, and left it running.
    removed |= {name for hosted in running.values() for name in hosted}.difference(
        wanted, registered_devices(db)
    )
    staying = {
        name: server
        for server, hosted in running.items()
        for name, kind in hosted.items()
        if _stays(wanted.get(name), server, kind) and name not in removed
    }
    questions = {name: partial(ask_pending, db, name) for name in staying}
    pending = {name: answer.result() for name, answer in fan_out("a survey", questions).items()}
    keys = [each.key for each in (*plan.changes, *plan.removals) if each.key and each.key.name]
    unfinished = read_unfinished(db)
    for server, runner in runners.items():
        listed = {device.name.text.lower(): device for device in facility.devices_of(server)}
        hosted = running.get(server, {})
        stay = [name for name in hosted if name in staying]
        found.leaving |= {name: server for name in hosted if name not in staying}
        if server in removed:
            found.stop.append(server)
        elif server in running:
            arriving = [device for name, device in listed.items() if name not in stay]
            found.arriving |= {device.name.text.lower(): server for device in arriving}
            changes = {
                name: _changes(db, listed[name], [*keys, *unfinished.get(name, ())], pending[name])
                for name in stay
                if name in listed
            }
            for name, changed in changes.items():
                found.due[name] = [k for k in changed if _is_tangos(k) or not pending[name].is_ours]
            keeper = next((name for name in stay if pending[name].is_ours), "")
            is_resized = bool(arriving) or len(stay) < len(hosted)
            why = _why_restart(runner, changes, pending)
            if is_resized and not why:
                why = _why_not_update(db, server, keeper, arriving, hosted)
            if why:
                found.restart[server] = why
                found.bystanders |= dict.fromkeys(stay, server)
                found.changed |= {name for name, changed in changes.items() if changed}
                continue
            if is_resized:
                found.update[server] = keeper
            for name, changed in changes.items():
                _note(found, name, changed, pending[name])
                if name in found.reload and "Bridge" in class_and_bases(hosted[name]):
                    _note_bridge(found, db, listed[name], plan, pending[name])
                if START in unfinished.get(name, ()):
                    _note_fault(found, db, name, pending[name])
            found.keepers += [keeper] * bool(keeper)
        elif listed and runner.is_new():
            found.start.append(server)
            found.arriving |= dict.fromkeys(listed, server)
        elif listed and server in slow and _has_changes(db, server, plan, removed, wanted):
            found.silent.append(server)
        elif listed:
            found.idle.append(server)
    return found


def _has_changes(
    db: Any, server: str, plan: Plan, removed: Collection[str], wanted: Mapping[str, Device]
) -> bool:
    changes = (*plan.changes, *plan.removals)
    registered = list(db.get_device_class_list(server))[::2]
    return any(server in map(str.lower, each.servers) for each in changes) or any(
        name in removed or (name in wanted and wanted[name].server.lower() != server)
        for name in map(str.lower, registered)
    )


def _stays(device: Device | None, server: str, kind: str) -> bool:
    """One that the file does not have may be another file's, or have been added in Jive."""
    return not device or (device.server.lower(), device.tango_class.text.lower()) == (
        server,
        kind.lower(),
    )


def _changes(
    db: Any, device: Device, keys: list[DatabaseKey], pending: Pending
) -> list[DatabaseKey]:
    name, kind = device.name.text, device.tango_class.text
    own = [key for key in keys if (key.kind, key.owner.lower()) == ("device", name.lower())]
    own += (DatabaseKey("device", name, "", each) for each in pending.pending)
    shared = [
        key
        for key in keys
        if (key.kind, key.owner.lower()) == ("class", kind.lower())
        and not read_property(db, key._replace(kind="device", owner=name))
    ]
    return list({key.folded()[2:]: key for key in (*shared, *own)}.values())


def _is_tangos(key: DatabaseKey) -> bool:
    return bool(key.attribute) or key.name.lower() in _POLLING


def _why_restart(
    runner: Runner, changes: Mapping[str, list[DatabaseKey]], pending: Mapping[str, Pending]
) -> str:
    for name, keys in changes.items():
        for key in keys:
            at_start = (*_POLLING, *map(str.lower, pending[name].restart))
            if not key.attribute and key.name.lower() in at_start:
                return f"{key.name} of {name} is read as the server starts"
            if key.attribute and key.kind == "class":  # DevRestart does not read these again.
                return f"{key} is read as the server starts"
    return "its archive's password has changed" if runner.needs_restart() else ""


def _why_not_update(
    db: Any, server: str, keeper: str, arriving: list[Device], hosted: Mapping[str, str]
) -> str:
    if not keeper:
        return "its devices change"
    classes = {name.lower() for name in proxy(db, f"dserver/{server}").command_inout("QueryClass")}
    for device in arriving:
        if device.tango_class.text.lower() not in classes:
            return f"Tango cannot give a running server the class {device.tango_class.text}"
        for each in device.properties:
            is_memorized = each.name == MEMORIZED
            if each.name.lower() in _POLLING or (is_memorized and each.attribute not in MODES):
                return f"Tango sets {each.attribute or each.name} of {device.name.text} at a start"
    # Its forwarded attributes belong to the class, and work only while it is alone.
    if len(hosted) == 1 and "TelModel" in class_and_bases(hosted[keeper]):
        return f"{keeper} would no longer have it to itself"
    return ""


def _note(found: Difference, name: str, changed: list[DatabaseKey], pending: Pending) -> None:
    of_attributes = [key for key in changed if key.attribute]
    limits = [key for key in of_attributes if key.name.lower() in FIELDS]
    # Our devices read their modes at every Init. Tango reads the rest as it makes a device.
    modes = [
        key for key in of_attributes if pending.is_ours and key.name in (MEMORIZED, FIRST_VALUE)
    ]
    if len(limits) + len(modes) < len(of_attributes):
        found.remake.append(name)
        return
    if limits:
        found.configure[name] = limits
    names = [key.name for key in changed if not key.attribute]
    names += (key.attribute for key in modes if key.name == MEMORIZED)
    if names:
        is_live = {each.lower() for each in names} <= {each.lower() for each in pending.live}
        (found.reload if is_live else found.init)[name] = names


def _note_bridge(found: Difference, db: Any, device: Device, plan: Plan, pending: Pending) -> None:
    name = device.name.text.lower()
    changed, lost = set(map(str.lower, found.reload[name])), []
    if given := {n: _planned(db, device, n, plan) for n in _SELECTING if n.lower() in changed}:
        try:
            bridge = proxy(db, name)
            bridge.set_timeout_millis(30_000)
            lost = list(bridge.command_inout("PreviewProperties", json.dumps(given)))
        except tango.DevFailed as error:
            raise ElementError("NoAnswer", f"{name}: {explain(error)}") from None
    found.bridges[name] = lost
    if lost or changed & set(map(str.lower, pending.disturbing)):
        found.disturbed.add(name)


def _planned(db: Any, device: Device, name: str, plan: Plan) -> list[str]:
    """Give the lines that a property will have."""
    new = {c.key.folded(): c.new for c in (*plan.removals, *plan.changes) if c.key}
    for kind, owner in (("device", device.name.text), ("class", device.tango_class.text)):
        key = DatabaseKey(kind, owner, "", name)
        if lines := new[key.folded()] if key.folded() in new else read_property(db, key):
            return list(lines)
    return []


def _note_fault(found: Difference, db: Any, name: str, pending: Pending) -> None:
    """The cause of a FAULT may have been mended outside the file, as when a folder was missing."""
    if name in found.init or name in found.remake or not is_in_fault(db, name):
        return
    if pending.live:  # It is in service, and an Init would only blind its alarms.
        found.faulty.append(name)
    else:
        found.init[name] = ["the FAULT in which it was left"]


def is_in_fault(db: Any, name: str) -> bool:
    try:
        return bool(proxy(db, name).state() == tango.DevState.FAULT)
    except tango.DevFailed:
        return False
