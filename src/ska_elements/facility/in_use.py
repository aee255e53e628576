"""Finds the devices on which an observation, an upgrade or a protection depends now."""

import contextlib
import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import tango

from ska_elements.facility.database import proxy
from ska_elements.observing.upgrades import Stage, UpgradeStatus
from ska_elements.parsing.names import matcher
from ska_elements.runtime.directory import devices_by_kind, nearest
from ska_elements.runtime.parallel import fan_out

_UPGRADING = (Stage.PENDING, Stage.UPGRADING)
_AT_REST = ("IDLE", "EMPTY")
_DEVICE = re.compile(r"(?<![\w/:.*?-])[\w.*?-]+/[\w.*?-]+/[\w.*?-]+")


@dataclass(frozen=True, slots=True)
class Observation:
    """A subarray or capability that has resources or is past IDLE, or a master in an Upgrade."""

    name: str
    state: str
    depends_on: Callable[[str], bool]


def disturbed(db: Any, devices: Iterable[str]) -> list[str]:
    """Say which observations would suffer if these devices were stopped for a moment."""
    names = sorted({name.lower() for name in devices})
    return [
        f"{each.name} {each.state}" + (f", and uses {', '.join(used)}" if used else "")
        for each in (_observations(db) if names else ())
        if (used := [n for n in names if n != each.name and each.depends_on(n)])
        or each.name in names
    ]


def set_off(db: Any, devices: Collection[str], restarted: Collection[str]) -> list[str]:
    """Say which protections would act if they lost sight of these devices for a moment.

    They may be single attributes. A handler that is `restarted` with them gives its inputs time
    to start.
    """
    names, found = {name.lower() for name in devices}, []
    handlers = devices_by_kind(["AlarmHandler"], db)["AlarmHandler"] if names else ()
    for name in sorted(set(handlers).difference(map(str.lower, restarted))):
        with contextlib.suppress(tango.DevFailed):  # One that does not run protects nothing.
            handler = proxy(db, name)
            handler.set_timeout_millis(30_000)
            for row in map(json.loads, handler.read_attribute("protections").value or ()):
                tag = row["tag"]
                rule = json.loads(handler.command_inout("GetAlarmRule", tag))
                is_ready = row["state"] == "ARMED" and rule["protect_if_blind"]
                if is_ready and (used := sorted(names.intersection(_inputs(handler, tag, set())))):
                    lost = ", ".join(used)
                    found.append(
                        f"the protection {tag} of {name} would act on losing sight of {lost}"
                    )
    return found


def _inputs(handler: Any, tag: str, seen: set[str]) -> Iterator[str]:
    """Name a rule's attributes and their devices, also through the alarms that it refers to."""
    seen.add(tag.lower())
    for each in json.loads(handler.command_inout("GetAlarmData", tag))["inputs"]:
        device, _, name = each["name"].lower().rpartition("/")
        if device:
            yield from (device, f"{device}/{name}")
        elif (other := name.removesuffix(".state")) not in seen:
            yield from _inputs(handler, other, seen)


def _observations(db: Any) -> list[Observation]:
    kinds = devices_by_kind(["Subarray", "ElementSubarray", "Capability", "ElementMaster"], db)
    masters = kinds.pop("ElementMaster")
    observers = sorted({name for names in kinds.values() for name in names})
    questions = {name: partial(_read, db, name) for name in (*masters, *observers)}
    read = {name: answer.result() for name, answer in fan_out("a survey", questions).items()}
    # The master knows what is booked even while a subarray's server is down.
    booked = [line.split() for name in masters for line in read[name].get("assignedresources", ())]
    found = []
    for name in masters:
        statuses = map(UpgradeStatus.from_json, read[name].get("upgradestatus", ()))
        if used := [each.device for each in statuses if each.status in _UPGRADING]:
            used += _DEVICE.findall("\n".join(_actions(db, name, "UpgradeActions")))
            found.append(Observation(name, "is in an Upgrade", matcher(used)))
    for name in observers:
        own = read[name]
        used = [resource for resource, *owner in booked if owner == [name]]
        used += [*own.get("assignedresources", ()), *own.get("usedcomponents", ())]
        state = own.get("obsstate")
        if state and state not in _AT_REST:
            text = f"is {state}"
        elif used:
            text = "has resources"
        else:
            continue
        used += _DEVICE.findall("\n".join(_actions(db, name)))
        found.append(Observation(name, text, matcher([*used, *nearest(masters, name)])))
    return found


def _actions(db: Any, name: str, key: str = "Actions") -> list[str]:
    own = db.get_device_property(name, key)[key]
    return list(own or db.get_class_property(db.get_class_for_device(name), key)[key])


def _read(db: Any, name: str) -> dict[str, Any]:
    try:
        device = proxy(db, name)
        replies = device.read_attributes(
            ["obsState", "assignedResources", "usedComponents", "upgradeStatus"]
        )
        found = {
            r.name.lower(): r.value for r in replies if not r.has_failed and r.value is not None
        }
        if "obsstate" in found:
            labels = device.get_attribute_config("obsState").enum_labels
            found["obsstate"] = labels[int(found["obsstate"])]
    except tango.DevFailed:
        return {}
    return found
