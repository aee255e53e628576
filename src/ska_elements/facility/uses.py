"""Finds the attributes and commands that properties use, and asks running devices for them."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import tango

from ska_elements.actions.condition import Condition
from ska_elements.actions.language import Action
from ska_elements.alarms.rules.rule import Rule
from ska_elements.facility.database import proxy, registered_devices
from ska_elements.facility.description import Device, Facility
from ska_elements.facility.findings import Findings
from ska_elements.formula.compiler import Formula
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.parallel import fan_out
from ska_elements.telmodel.items import Forwarded

Kind = Literal["attribute", "command"]
_UNSETTLED = ("INIT", "UNKNOWN", "DISABLE", "FAULT")
"""States in which one of our bridges may lack what its instrument has."""


class Use(NamedTuple):
    """An attribute or a command of a device, or of a pattern of devices."""

    kind: Kind
    device: str
    name: str


def uses_in(value: Any) -> Iterator[Use]:
    """Search a parsed property, and whatever it holds, for formulas, actions and their like."""
    if isinstance(value, Formula):
        yield from _attributes(value.inputs)
    elif isinstance(value, Condition):
        yield from _attributes(value.attributes)
    elif isinstance(value, Forwarded):
        yield from _attributes([value.root])
    elif isinstance(value, Action) and value.name:
        yield Use("attribute" if value.writes else "command", value.devices, value.name)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from uses_in(item)
    elif isinstance(value, Rule):
        yield from uses_in([value.formulas, value.actions])
    elif dataclasses.is_dataclass(value):
        yield from uses_in([getattr(value, each.name, None) for each in dataclasses.fields(value)])


def _attributes(names: Iterable[str]) -> Iterator[Use]:
    for name in names:
        device, _, member = name.rpartition("/")
        if device and "*" not in member:
            yield Use("attribute", device, member)


@dataclass(frozen=True, slots=True)
class _Interface:
    names: dict[Kind, dict[str, str]]
    """Each name's spelling, by its lower case."""
    doubt: str
    """Why the device may yet get more."""

    def has(self, use: Use) -> bool:
        attributes, name = self.names["attribute"], use.name.lower()
        # A rule can name an element's alarms through its master.
        is_alarm = name.startswith("alarm") and "elementalarmaddress" in attributes
        return name in self.names[use.kind] or (is_alarm and use.kind == "attribute")


def check_uses(
    db: Any, uses: list[tuple[Use, str, int]], facility: Facility, findings: Findings
) -> None:
    """Report what running devices lack, of uses that each come with a property's name and line.

    A pattern is wrong if none of its devices has the name.
    """
    described = {device.name.text.lower(): device for device in facility.devices}
    known = sorted({*registered_devices(db), *described})
    known = [name for name in known if not name.startswith(("dserver/", "sys/"))]
    meant = {
        text: list(filter(matcher([text]), known)) if {"*", "?"} & set(text) else [text]
        for text in {use.device for use, _, _ in uses}
    }
    names = sorted({name for devices in meant.values() for name in devices})
    answers = fan_out("a check", {name: partial(_ask, db, described, name) for name in names})
    asked = {name: answer.result() for name, answer in answers.items()}
    for use, owner, line in uses:
        running = [found for name in meant[use.device] if (found := asked[name])]
        if not running or len(running) < len(meant[use.device]) or any(r.has(use) for r in running):
            continue
        hint = suggestion(use.name, running[0].names[use.kind].values())
        text = f"{owner}: {use.device} is running and has no {use.kind} {use.name}"
        if doubt := next((each.doubt for each in running if each.doubt), ""):
            findings.warn(line, f"{text} now, but {doubt}{hint}")
        else:
            findings.error(line, f"{text}{hint}")
    if silent := [name for name in names if not asked[name] and name in meant]:
        listed = ", ".join(silent[:5]) + (f" and {len(silent) - 5} more" if silent[5:] else "")
        findings.warn(None, f"attributes and commands were not checked for {listed}: not running")


def _ask(db: Any, described: dict[str, Device], name: str) -> _Interface | None:
    try:
        device = proxy(db, name)
        state, attributes = device.state().name, device.get_attribute_list()
        names: dict[Kind, dict[str, str]] = {
            "attribute": {each.lower(): each for each in attributes},
            "command": {each.lower(): each for each in device.get_command_list()},
        }
        if name in described and _is_changed(db, described[name]):
            return _Interface(names, "this file changes its properties")
    except tango.DevFailed:
        return None
    is_unsettled = state in _UNSETTLED and "healthinfo" in names["attribute"]
    return _Interface(names, f"it is in {state}" if is_unsettled else "")


def _is_changed(db: Any, device: Device) -> bool:
    given = {each.name: each.texts for each in device.properties if not each.attribute}
    stored = db.get_device_property(device.name.text, list(given)) if given else {}
    return any(list(stored[name]) != lines for name, lines in given.items())
