"""Checks properties with the parsers that the devices themselves use."""

import contextlib
import inspect
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import tango
from tango.server import class_property, device_property

from ska_elements.facility.description import MEMORIZED, MODES, Property, mode_of
from ska_elements.facility.findings import Findings
from ska_elements.facility.uses import Use, uses_in
from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.parsing import names, values
from ska_elements.parsing.text import suggestion
from ska_elements.parsing.tree import Text
from ska_elements.runtime.server.settings import Setting

_TANGO_PROPERTIES = (
    *("Description", "doc_url", "InheritedFrom", "ProjectTitle", "AllowedAccessCmd"),
    *("cvs_tag", "cvs_location", "svn_tag", "svn_location"),
    *("logging_level", "logging_target", "logging_rft"),
    *("polled_attr", "polled_cmd", "non_auto_polled_attr", "non_auto_polled_cmd"),
    *("poll_ring_depth", "attr_poll_ring_depth", "cmd_poll_ring_depth", "poll_old_factor"),
    *("min_poll_period", "attr_min_poll_period", "cmd_min_poll_period"),
)
_LIMITS = tuple(f"{end}_{of}" for of in ("value", "alarm", "warning") for end in ("min", "max"))
_THRESHOLDS = ("abs_change", "rel_change", "archive_abs_change", "archive_rel_change")
_NUMERIC = (*_LIMITS, *_THRESHOLDS, "delta_t", "delta_val", "event_period", "archive_period")
_ATTRIBUTE_PROPERTIES = (
    *_NUMERIC,
    *("label", "description", "unit", "standard_unit", "display_unit", "format", "enum_labels"),
)
_NUMBER = values.number(-math.inf, math.inf)


@dataclass(frozen=True, slots=True)
class Reference:
    """A device that a property names."""

    device: str
    property: str
    line: int
    use: Use | None = None
    """The attribute or command that it needs there. Then `device` may be a pattern."""


def declared_properties(tango_class: type[Any]) -> dict[str, Any]:
    """List a class's property descriptors by name."""
    members = inspect.getmembers_static(tango_class)
    return {name: d for name, d in members if isinstance(d, device_property | class_property)}


def is_required(descriptor: Any) -> bool:
    if isinstance(descriptor, Setting):
        return descriptor.default is None
    return bool(getattr(descriptor, "mandatory", False))


def check_properties(
    given: Iterable[Property], tango_class: str, declared: dict[str, Any], findings: Findings
) -> tuple[tuple[Property, ...], list[Reference]]:
    """Return the properties with their paths made absolute, and the devices that they name."""
    spellings = {name.lower(): name for name in (*_TANGO_PROPERTIES, *declared)}
    resolved: list[Property] = []
    references: list[Reference] = []
    for each in given:
        descriptor = declared.get(spellings.get(each.name.lower(), ""))
        if each.attribute:
            _check_attribute_property(each, findings)
        elif isinstance(descriptor, Setting):
            if descriptor.parse is values.path:
                each = replace(each, values=tuple(_absolute(v, findings) for v in each.values))
            references += _check_setting(each, descriptor, findings)
        elif descriptor:
            _check_plain(each, descriptor.dtype, findings)
        elif each.name.lower() not in spellings and not each.name.startswith("__"):
            hint = suggestion(each.name, declared) or f"; it has {', '.join(declared)}"
            if each.name.lower() in (mode.lower() for mode in MODES):
                hint = '; a mode goes beside "class:"'
            findings.error(each.line, f'{tango_class} has no property "{each.name}"{hint}')
        resolved.append(each)
    _check_ranges(resolved, findings)
    return tuple(resolved), references


def unknown_properties(given: Iterable[Property], declared: dict[str, Any]) -> dict[str, str]:
    """Name those that neither Tango nor a class has, each with a suggestion or nothing."""
    found = {}
    for each in given:
        known = _ATTRIBUTE_PROPERTIES if each.attribute else (*_TANGO_PROPERTIES, *declared)
        if each.name.lower() not in map(str.lower, known) and not each.name.startswith("__"):
            found[each.name] = suggestion(each.name, known)
    return found


def check_together(
    given: Iterable[Property],
    tango_class: type[Any],
    declared: dict[str, Any],
    line: int,
    findings: Findings,
) -> None:
    """Report what only several values show together, such as one alarm tag on two lines.

    Of two properties with one name, the first counts.
    """
    if not hasattr(tango_class, "conflicts"):
        return
    lines: dict[str, list[Text]] = {}
    for each in given:
        if not each.attribute:
            lines.setdefault(each.name.lower(), [v for v in each.values if v.text.strip()])
    settings = SimpleNamespace()
    for name, setting in declared.items():
        if isinstance(setting, Setting):
            texts = [value.text for value in lines.get(name.lower(), ())]
            try:
                # A simulated device may lack a required one.
                is_unset = not texts and is_required(setting)
                setattr(settings, name, None if is_unset else setting.load(texts))
            except ValueError:
                return  # reported where the value is
    mistakes = *tango_class.conflicts(settings), *tango_class._unmatched_inhibits(settings)
    for name, index, text in mistakes:
        place = lines.get(name.lower(), [])[index:]
        findings.error(place[0].line if place else line, f"{name} {text}")


def _absolute(value: Text, findings: Findings) -> Text:
    if not value.text.strip():
        return value
    try:
        path: Path = findings.path.absolute().parent / values.path(value.text.strip())
    except (RuntimeError, ValueError) as error:
        findings.error(value.line, f'"{value.text}" is not a usable path: {error}')
        return replace(value, text="")
    if max(str(path)) > "\xff":
        findings.error(value.line, f'Tango stores only Latin-1, so it cannot store "{path}"')
    return replace(value, text=str(path))


def _check_setting(
    given: Property, setting: Setting[Any], findings: Findings
) -> Iterator[Reference]:
    lines = [replace(value, text=text) for value in given.values if (text := value.text.strip())]
    if not setting.many and len(lines) > 1:
        findings.error(given.line, f"{given.name} takes one value, not {len(lines)}")
    listed: dict[str, Text] = {}
    for value in lines:
        try:
            parsed = setting.parse(value.text)
            named = list(setting.check(value.text)) if setting.check else []
        except* ValueError as errors:
            for error in errors.exceptions:
                findings.error(value.line, f"{given.name} {error}")
        else:
            if setting.parse is names.device_name:
                named.append(parsed)
                if listed.setdefault(parsed, value) is not value:
                    findings.duplicate(value, listed[parsed])
            devices = [name for name in named if isinstance(name, str)]
            yield from (Reference(name.lower(), given.name, value.line) for name in devices)
            for use in uses_in([parsed, named]):
                yield Reference(use.device, given.name, value.line, use)


def _check_plain(given: Property, kind: Any, findings: Findings) -> None:
    """Check a property that was declared with PyTango's own descriptor."""
    if tango.utils.is_scalar_type(kind) and len(given.values) > 1:
        findings.error(given.line, f"{given.name} takes one value, not {len(given.values)}")
    for value in given.values:
        try:
            if tango.utils.is_bool_type(kind, True):
                # PyTango takes any other word, such as "yes", for false.
                if value.text.lower() not in ("true", "false"):
                    raise ValueError(f'"{value.text}" is neither true nor false')
            elif tango.utils.is_int_type(kind, True):
                values.integer(-(2**63), 2**64 - 1)(value.text.strip())
            elif tango.utils.is_float_type(kind, True):
                _NUMBER(value.text)
        except ValueError as error:
            findings.error(value.line, f"{given.name} {error}")


def _check_ranges(given: list[Property], findings: Findings) -> None:
    limits = {each.key: each for each in given if each.attribute and each.key[1] in _LIMITS}
    for (attribute, name), low in limits.items():
        if name.startswith("min") and (high := limits.get((attribute, f"max{name[3:]}"))):
            with contextlib.suppress(ValueError):  # reported where the value is
                if _NUMBER(low.texts[0]) >= _NUMBER(high.texts[0]):
                    text = f"{low.name} {low.texts[0]} is not below {high.name} {high.texts[0]}"
                    findings.error(low.line, text)


def _check_attribute_property(given: Property, findings: Findings) -> None:
    attribute, name = given.key
    if name in (MEMORIZED, FIRST_VALUE) and attribute in (mode.lower() for mode in MODES):
        if mode_of(attribute, given.texts) is None:
            text = " ".join(given.texts)
            findings.error(given.line, f'"{text}" is not the number of any {given.attribute}')
    elif name in _NUMERIC:
        if name not in _THRESHOLDS and len(given.values) > 1:
            findings.error(given.line, f"{given.name} takes one value, not {len(given.values)}")
        for value in given.values:
            if value.text.lower() in ("not specified", "nan"):  # Tango's words for "unset"
                continue
            try:
                for part in value.text.split(",", 1) if name in _THRESHOLDS else [value.text]:
                    _NUMBER(part)
            except ValueError as error:
                findings.error(value.line, f"{given.name} {error}")
    elif name not in _ATTRIBUTE_PROPERTIES and not name.startswith("__"):
        hint = suggestion(name, _ATTRIBUTE_PROPERTIES)
        # A class may keep attribute properties of its own, so only a near miss is an error.
        report = findings.error if hint else findings.warn
        report(given.line, f'Tango has no attribute property "{given.name}"{hint}')
