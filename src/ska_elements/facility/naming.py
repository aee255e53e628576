"""Checks on a facility's names: their form, their uniqueness, and the SKA convention."""

import re

from ska_elements.facility.description import Facility
from ska_elements.facility.findings import Findings
from ska_elements.parsing.names import FIELD
from ska_elements.parsing.tree import Text

_LONGEST_FIELD = 85
_RESERVED_DOMAINS = ("dserver", "sys", "tango")


def check_facility_name(name: Text, findings: Findings) -> None:
    """Warn of a facility name that the guidelines (5.2) advise against."""
    better = re.sub(r"[^A-Z0-9]+", "-", name.text.upper()).strip("-")
    if better != name.text:
        convention = "SKA facility names are upper case with dashes"
        findings.warn(name.line, f'"{name.text}" breaks the convention: {convention}: {better}')


def check_names(facility: Facility, findings: Findings) -> None:
    """Report device names and aliases that Tango refuses or the guidelines (5.2) advise against."""
    seen: dict[str, Text] = {}
    for device in facility.devices:
        _check_form(device.name, findings)
        for name in filter(None, (device.name, device.alias)):
            if name.text.lower() in seen:
                findings.duplicate(name, seen[name.text.lower()])
            seen.setdefault(name.text.lower(), name)
        if device.name.text.lower().startswith("sys/database/") or (
            device.name.text.lower().startswith("dserver/") != _is_admin(device.tango_class.text)
        ):
            findings.error(device.name.line, f'"{device.name.text}" is a name that Tango reserves')


def _is_admin(tango_class: str) -> bool:
    return tango_class.lower() == "dserver"


def _check_form(name: Text, findings: Findings) -> None:
    fields = name.text.split("/")
    fit = all(len(field) <= _LONGEST_FIELD and re.fullmatch(FIELD, field) for field in fields)
    if len(fields) != 3 or not fit or len(name.text) > 255:
        findings.error(
            name.line,
            f'"{name.text}" is not a device name: write domain/family/member, each of at most 85'
            " letters, digits and underscores",
        )
        return
    better = re.sub(r"[^\w/]", "_", name.text.lower())
    if better != name.text and not better.startswith("dserver/"):
        convention = "SKA device names are lower case with underscores"
        findings.warn(name.line, f'"{name.text}" breaks the convention: {convention}: {better}')


def check_domains(facility: Facility, findings: Findings) -> None:
    """In an SKA element, domains begin with the facility's name, which makes names unique."""
    prefix = facility.name.lower().replace("-", "_")
    if not prefix.startswith(("mid_", "low_")):
        return
    for name in (device.name for device in facility.devices):
        domain = name.text.lower().replace("-", "_").partition("/")[0]
        if domain not in _RESERVED_DOMAINS and not f"{domain}_".startswith(f"{prefix}_"):
            convention = f"the domains of {facility.name} are {prefix} and {prefix}_*"
            findings.warn(name.line, f'"{name.text}" breaks the convention: {convention}')
