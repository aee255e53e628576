"""Loads a facility file, and finds every mistake that can be found without running it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ska_elements.devices.element.device import ElementDevice
from ska_elements.facility.database import registered_devices
from ska_elements.facility.description import (
    ELEMENT_SERVER,
    MEMORIZED,
    Device,
    Facility,
    Property,
)
from ska_elements.facility.findings import Findings
from ska_elements.facility.naming import check_names
from ska_elements.facility.properties import (
    Reference,
    check_properties,
    check_together,
    declared_properties,
    is_required,
    unknown_properties,
)
from ska_elements.facility.reader import read_facility
from ska_elements.facility.templating import RULE_VALUES, GivenValues
from ska_elements.facility.uses import check_uses
from ska_elements.model import AdminMode
from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.parsing import names
from ska_elements.parsing.templates import Values
from ska_elements.parsing.text import FileError, suggestion
from ska_elements.parsing.tree import Text
from ska_elements.protocols.on_connect import ANY_BRIDGE
from ska_elements.runtime.aliases import look_up_alias
from ska_elements.runtime.server.classes import class_names, load_class

_MOST_NAMES_TO_SUGGEST = 500
_UNKNOWN_TARGET = "external/alias/"
"""Stands in for the device of an alias that is said to exist, but cannot be looked up here."""
_FIRST_MODE = "adminmode", FIRST_VALUE
_load = cache(load_class)  # each look-up reads every installed package's metadata


@dataclass(frozen=True, slots=True)
class Checked:
    facility: Facility | None
    """None if there are errors. Its paths are absolute."""
    findings: Findings


def check_file(
    path: Path,
    elsewhere: Collection[str] = (),
    db: Any = None,
    *,
    ask_devices: bool = False,
    leaving: Collection[str] = (),
    values: Values | None = None,
) -> Checked:
    """Check a file. Its properties may name the devices `elsewhere`, and those of `db`.

    With `ask_devices`, the running devices of `db` must have the attributes and commands it uses.
    The devices and attributes `leaving` are about to be removed, and may not be named.
    `values` are for the file, and for its rule files, if they are templates.
    """
    findings = Findings(path)
    registered = registered_devices(db) if db else ()
    elsewhere = [*elsewhere, *(name for name in registered if name not in leaving)]
    try:
        facility = read_facility(findings, values)
        given = GivenValues(values or {}, findings)
        aliases = {d.alias.text.lower(): d.name.text for d in facility.devices if d.alias}
        with names.aliases_from(cache(partial(_look_up_alias, aliases, facility.external, db))):
            facility, references = _check(facility, elsewhere, given, findings)
        given.report_unused()
        for each in references:
            if (
                (use := each.use)
                and f"{use.device}/{use.name}".lower() in leaving
                and use.kind == "attribute"
            ):
                findings.error(
                    each.line, f"{each.property}: this file takes {use.name} from {use.device}"
                )
        if db and ask_devices:
            uses = [(each.use, each.property, each.line) for each in references if each.use]
            check_uses(db, uses, facility, findings)
    except FileError as error:
        findings.error(error.line, error.cause)
    return Checked(None if findings.errors else facility, findings)


def _look_up_alias(
    in_file: dict[str, str],
    external: Collection[str],
    db: Any,
    kind: names.AliasKind,
    alias: str,
    tango_host: str,
) -> str | None:
    if kind == "device" and alias in in_file and not tango_host:
        return in_file[alias]
    if db and (
        found := look_up_alias(kind, alias, tango_host or f"{db.get_db_host()}:{db.get_db_port()}")
    ):
        return found
    if (tango_host and not db) or alias in map(str.lower, external):
        return f"{_UNKNOWN_TARGET}{alias}" + ("/state" if kind == "attribute" else "")
    return None


@cache
def installed_classes() -> dict[str, str]:
    """Give the spelling of each installed class by its name in lower case."""
    return {name.lower(): name for name in class_names()}


@cache
def declared_by(tango_class: str) -> dict[str, Any] | None:
    """List the properties of a class, if it is installed."""
    if tango_class.lower() not in installed_classes():
        return None
    return declared_properties(_load(tango_class))


def class_and_bases(tango_class: str) -> list[str]:
    """Name a class and, if it is installed, its bases."""
    if tango_class.lower() not in installed_classes():
        return [tango_class]
    return [base.__name__ for base in _load(tango_class).__mro__]


def _check(
    facility: Facility, elsewhere: Collection[str], values: GivenValues, findings: Findings
) -> tuple[Facility, list[Reference]]:
    check_names(facility, findings)
    facility = replace(facility, devices=tuple(_marked(d, facility) for d in facility.devices))
    references: list[Reference] = []
    classes = dict(facility.classes)
    used = {device.tango_class.text.lower() for device in facility.devices}
    foreign = used - {device.own_class.lower() for device in facility.devices}
    for name, given in classes.items():
        if name.lower() in foreign:
            continue
        line = given[0].line if given else None
        if (declared := _declared(name, line, findings)) is not None:
            classes[name], found = check_properties(given, name, declared, findings)
            references += found
        elif name.lower() not in used:
            hint = suggestion(name, installed_classes().values())
            report = findings.error if hint else findings.warn
            report(line, f'no device has the unknown class "{name}"{hint}')
    facility = replace(facility, classes=classes)
    devices = []
    children: dict[str, list[Reference]] = {}
    for device in facility.devices:
        checked, found = _check_device(device, facility, values, findings)
        devices.append(checked)
        references += (_of_itself(each, device) for each in found)
        children[device.name.text.lower()] = [r for r in found if r.property.lower() == "children"]
    _check_references([r for r in references if not r.use], facility, elsewhere, findings)
    _check_for_loops(children, findings)
    return replace(facility, devices=tuple(devices)), references


def _of_itself(reference: Reference, device: Device) -> Reference:
    if not reference.use or reference.device != ANY_BRIDGE:
        return reference
    return replace(reference, use=reference.use._replace(device=device.name.text.lower()))


def _marked(device: Device, facility: Facility) -> Device:
    """Tell whether another program's AlarmHandler, say, is ours or only has the same name.

    A team's own program can serve our classes, so its properties decide. In our own form of file
    a near miss is a slip. A dsconfig file is about other people's servers unless it shows that it
    is not.
    """
    if device.server.startswith(f"{ELEMENT_SERVER}/"):
        return device
    try:
        declared = declared_by(device.tango_class.text)
    except Exception:  # reported with the device
        return device
    if declared is None:
        return device
    given = (*device.properties, *facility.class_properties(device.tango_class.text))
    unknown = unknown_properties(given, declared)
    if not facility.is_dsconfig:
        own = unknown_properties((each for each in given if not each.attribute), declared)
        return replace(device, is_foreign=not all(own.values()))
    # SKA's own classes have SkaLevel and its like too.
    ours = {*declared.keys() - declared_properties(ElementDevice), "StateDirectory", FIRST_VALUE}
    has_ours = any(each.name.lower() in map(str.lower, ours) for each in given)
    return replace(device, is_foreign=bool(unknown) or not has_ours)


def _declared(tango_class: str, line: int | None, findings: Findings) -> dict[str, Any] | None:
    try:
        return declared_by(tango_class)
    except Exception as error:  # importing someone's package can raise anything
        findings.error(line, f"class {tango_class} is installed but cannot be loaded: {error!r}")
        return None


def _check_device(
    device: Device, facility: Facility, values: GivenValues, findings: Findings
) -> tuple[Device, list[Reference]]:
    kind = device.tango_class
    if device.is_foreign:
        cause = "judging by its properties, is not the installed class of that name"
        findings.warn(kind.line, f"{kind.text} of {device.server}, {cause}, so it is not checked")
        return device, []
    declared = _declared(kind.text, kind.line, findings)
    if declared is None:
        _report_unknown_class(device, findings)
        return device, []
    name = installed_classes()[kind.text.lower()]
    errors_before, tango_class = findings.errors, _load(name)
    properties, references = check_properties(device.properties, name, declared, findings)
    if RULE_VALUES in declared:
        handler, in_rules = values.hand_to(replace(device, properties=properties), facility)
        properties, references = handler.properties, references + in_rules
    inherited = facility.class_properties(name)
    # The device's own come first, and so they win.
    effective = replace(device, properties=(*properties, *inherited))
    if not effective.mode("simulationMode"):
        _report_missing(effective, declared, findings)
    elif getattr(tango_class, "simulates", True):
        findings.warn(device.name.line, f"{device.name.text} is simulated")
    else:
        findings.error(device.name.line, f"{name} has no simulator; remove simulationMode")
    if findings.errors == errors_before:
        check_together(effective.properties, tango_class, declared, device.name.line, findings)
    if effective.mode("adminMode") is AdminMode.MAINTENANCE:
        effect = "its alarms are out of service and roll-ups leave it out"
        findings.warn(device.name.line, f"{device.name.text} starts in MAINTENANCE ({effect})")
    if not any(each.key == ("adminmode", MEMORIZED) for each in properties):
        properties += _implied_mode(effective, tango_class)
    return replace(device, tango_class=replace(kind, text=name), properties=properties), references


def _report_missing(device: Device, declared: dict[str, Any], findings: Findings) -> None:
    given = {each.key for each in device.properties if "".join(each.texts).strip()}
    for wanted, descriptor in declared.items():
        if is_required(descriptor) and ("", wanted.lower()) not in given:
            text = f"{device.name.text} needs the property {wanted}. {descriptor.doc}"
            findings.error(device.name.line, text.strip())


def _report_unknown_class(device: Device, findings: Findings) -> None:
    kind, known = device.tango_class, installed_classes()
    if kind.text.lower() in ("", "dserver", *known):
        return
    if device.server.startswith(f"{ELEMENT_SERVER}/"):
        hint = suggestion(kind.text, known.values()) or f"; there are {', '.join(known.values())}"
        findings.error(kind.line, f'unknown class "{kind.text}"{hint}')
    else:
        text = f"class {kind.text} of {device.server} is not known here, so it is not checked"
        findings.warn(kind.line, text)


def _implied_mode(device: Device, tango_class: type[Any]) -> tuple[Property, ...]:
    """Give a device without an adminMode its class's, or ONLINE in place of MAINTENANCE."""
    mode = device.mode("adminMode")
    if mode is None and getattr(tango_class, "factory_admin_mode", None) is AdminMode.MAINTENANCE:
        mode = AdminMode.ONLINE
    first = [line for p in device.properties if p.key == _FIRST_MODE for line in p.texts]
    lines = first[:1] or ([] if mode is None else [str(mode.value)])
    return tuple(Property(MEMORIZED, (Text(n, 0),), 0, "adminMode", is_implied=True) for n in lines)


def _check_references(
    references: list[Reference], facility: Facility, elsewhere: Collection[str], findings: Findings
) -> None:
    own = [device.name.text.lower() for device in facility.devices]
    known = {*own, *(name.lower() for name in elsewhere)}
    known.update(f"dserver/{server.lower()}" for server in facility.servers)
    is_external = names.matcher([*facility.external, f"{_UNKNOWN_TARGET}*"])
    for each in references:
        if each.device in known or ":" in each.device or is_external(each.device):
            continue
        hint = suggestion(each.device, own[:_MOST_NAMES_TO_SUGGEST])
        hint = hint or '; add it, or list it under "external:"'
        text = f"{each.property} names {each.device}, which is not in this file{hint}"
        findings.error(each.line, text)


def _check_for_loops(children: dict[str, list[Reference]], findings: Findings) -> None:
    unvisited = {parent: iter(listed) for parent, listed in children.items()}
    for root in children:
        path = {root: unvisited.pop(root)} if root in unvisited else {}
        while path:
            parent = next(reversed(path))
            if (child := next(path[parent], None)) is None:
                del path[parent]
            elif child.device in path:
                text = f"Children make a loop: {parent} would be under its own child {child.device}"
                findings.error(child.line, text)
            elif child.device in unvisited:
                path[child.device] = unvisited.pop(child.device)
