"""Carries the values of `--set` on to the rule files that servers read later."""

from functools import partial
from pathlib import Path

from ska_elements.alarms.rules.catalogue import check_template
from ska_elements.alarms.rules.rulefile import parse_rule_value
from ska_elements.alarms.wire import encoded_rule
from ska_elements.facility.description import Device, Facility
from ska_elements.facility.findings import Findings
from ska_elements.facility.properties import Reference, check_properties
from ska_elements.parsing import values
from ska_elements.parsing.templates import Values, is_template, wanted_names
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.server.settings import optional_setting

RULE_FILE, RULE_VALUES = "RuleFile", "RuleValues"
_FILE_KEY = "", RULE_FILE.lower()


class GivenValues:
    """The values of `--set`, and which of them a template has asked for."""

    def __init__(self, given: Values, findings: Findings) -> None:
        self._given, self._findings = given, findings
        self._wanted = set(findings.source.names)

    def hand_to(self, handler: Device, facility: Facility) -> tuple[Device, list[Reference]]:
        """Add to RuleValues what a handler's template needs, and check the rules that result.

        Only those values are added, since anyone can read a property.
        """
        inherited = facility.class_properties(handler.tango_class.text)
        file = next((p for p in (*handler.properties, *inherited) if p.key == _FILE_KEY), None)
        if not file or not is_template(path := Path(file.texts[0].strip())):
            return handler, []
        lines = [line for line in facility.given(handler, RULE_VALUES) if line.strip()]
        try:
            own = dict(map(parse_rule_value, lines))
        except ValueError:
            return handler, []  # reported where the value is
        try:
            wanted = wanted_names(path, {**self._given, **own}) - own.keys()
        except ValueError:
            wanted = frozenset()  # reported below
        self._wanted |= wanted
        if added := {name: self._given[name] for name in sorted(wanted & self._given.keys())}:
            lines += (encoded_rule(f"{name}={value}") for name, value in added.items())
            handler = handler.with_property(RULE_VALUES, *lines)
        check = partial(check_template, values=own | added)
        declared = {RULE_FILE: optional_setting(values.path, "", check=check)}
        return handler, check_properties([file], "", declared, self._findings)[1]

    def report_unused(self) -> None:
        """A mistyped name would otherwise leave a template's default in force."""
        for name in sorted(self._given.keys() - self._wanted):
            hint = suggestion(name, self._wanted)
            if not self._wanted and not is_template(self._findings.path):
                hint = "; a template's name ends in .j2"
            self._findings.error(None, f"--set gives {name}, which no template uses{hint}")
