"""Rules from PANIC and from Achtung, which both keep them in a PyAlarm device's properties."""

import functools
from collections.abc import Iterator, Mapping, Sequence

from ska_elements.alarms.importers import achtung, panic_formula, terms
from ska_elements.alarms.importers.panic_inputs import Inputs
from ska_elements.alarms.importers.receivers import Receivers, Route
from ska_elements.alarms.importers.result import Import, Imported
from ska_elements.alarms.importers.sources import Source
from ska_elements.alarms.names import key_of
from ska_elements.alarms.rules.rule import make_rule
from ska_elements.formula.compiler import MAX_WINDOW, parse
from ska_elements.parsing import values

PROPERTIES = (
    *("AlarmList", "AlarmsList", "AlarmDescriptions", "AlarmSeverities", "AlarmReceivers"),
    *("AlarmThreshold", "PollingPeriod", "Enabled", "RethrowState", "RethrowAttribute"),
    *("IgnoreExceptions", "Reminder", "PhoneBook", "GlobalReceivers", "MailMethod", "FromAddress"),
    *("Variables", "UseNewEvaluator", "Actions", "HttpConsumers", "PropertySeparator"),
)
"""All that are read. Those with passwords and tokens are not among them."""

_GENERAL = (
    "For every rule: it is evaluated on events instead of scans, and returns without a reset. A "
    "dead or INVALID input raises InputFailure, and trips only a formula with .exception. An "
    "input's device whose adminMode is not ONLINE suppresses the alarm. Text that is compared "
    "with an enum is its label. The alarm's attribute is alarm<Tag>, and holds its state."
)
_SEVERITIES = {
    "DEBUG": "log",
    "CONTROL": "log",
    "INFO": "low",
    "WARNING": "medium",
    "ALARM": "high",
    "ERROR": "highest",
}
_SCANNING = {"panic": ("3", "15"), "achtung": ("1", "5")}
"""Each system's default AlarmThreshold and PollingPeriod."""
_ON = ("true", "1", "yes", "enabled")
_OFF = ("false", "0", "no", "none", "disabled")


def convert(sources: Sequence[Source], system: str) -> tuple[Import, list[list[Route]]]:
    """Give the rules, and for each of them the routes to its receivers."""
    found = Import(notes=[_GENERAL])
    routes = []
    tags: dict[str, dict[str, None]] = {}
    for source in sources:
        listed = (line.partition(":")[0].strip() for line in source.listed)
        tags.setdefault(source.name.lower(), {}).update(dict.fromkeys(listed))
    for source in sources:
        if source.stored and not any(":" in line for line in source.listed):
            raise ValueError(f"{source.name} holds its rules as Elettra does; use --from elettra")
        for result, own in _Device(source, system, tags, found.notes).rules():
            found.rules.append(result)
            routes.append(own)
    return found, routes


class _Device:
    def __init__(
        self, source: Source, system: str, tags: Mapping[str, Mapping[str, None]], notes: list[str]
    ) -> None:
        self._source, self._is_panic, self._tags = source, system == "panic", tags
        self._separator = source.setting("PropertySeparator", ":")
        self._messages = self._pairs("AlarmDescriptions")
        self._severities = self._pairs("AlarmSeverities")
        self._variables = self._pairs("Variables")
        self._addressed, self._actions = self._pairs("AlarmReceivers"), self._pairs("Actions")
        self._receivers = Receivers(source, notes)
        self._delay = self._window = 0.0
        if source.has_settings:
            scans, period = map(
                self._number, ("AlarmThreshold", "PollingPeriod"), _SCANNING[system]
            )
            self._delay = max(0, scans - 1) * period
            self._window = scans * period if 0.01 <= scans * period <= MAX_WINDOW else 0
        else:
            notes.append(
                "The file has rules and none of their devices' settings, so no rule gets a delay "
                "and all are enabled. Import with --device to carry the settings over."
            )
        known = {line.partition(self._separator)[0].strip() for line in source.listed}
        if strays := [tag[:100] for tag in self._addressed if tag not in known]:
            notes.append(f"{source.name}: AlarmReceivers names no rule in {', '.join(strays)}.")
        if source.lines("HttpConsumers"):
            notes.append(f"{source.name}: HttpConsumers is left out; see Notify.")

    def rules(self) -> Iterator[tuple[Imported, list[Route]]]:
        for line in self._source.listed:
            tag, _, formula = (part.strip() for part in line.partition(self._separator))
            result = Imported(tag[:100], line)
            try:
                if not formula:
                    raise ValueError(f"the line is not TAG{self._separator}formula")
                fields = self._fields(tag, formula, result.notes)
                own = self._addressed.get(tag, "")
                routes = (
                    [*self._receivers.of(tag, own, fields, result.notes)] if self._is_panic else []
                )
                result.rule = make_rule(fields.items())
            except ValueError as error:
                result.leave_out(error)
                routes = []
            yield result, routes

    def _fields(self, tag: str, formula: str, notes: list[str]) -> dict[str, str]:
        severity = self._severities.get(tag, "").upper() or "WARNING"
        fields = {"tag": tag, "priority": _SEVERITIES.get(severity, "medium")}
        fields["message"] = message = self._messages.get(tag, "")
        delay = f"{self._delay:g}" if self._delay else ""
        if self._is_panic:
            fields["formula"] = self._panic_formula(tag, formula, notes)
            fields["message"] = message.replace("$TAG", tag).replace("$NAME", self._source.name)
            # PANIC's count of scans goes down as slowly as it goes up.
            fields |= {"off_delay": delay, **self._service(tag, notes)}
        else:
            is_new = self._flag("UseNewEvaluator", "false")
            fields["formula"] = achtung.translate(formula, self._variables, is_new, notes)
            if outputs := self._actions.get(tag) or self._addressed.get(tag):
                notes.append(f"its receivers and actions are left out: {outputs}")
        terms.note_renumbered(fields["formula"], notes)
        if severity not in _SEVERITIES:
            notes.append(f"severity {severity[:40]} is not known; the priority is medium")
        if delay:
            notes.append(f"AlarmThreshold became a continuous delay of {delay} s")
        return fields | {"on_delay": delay}

    def _panic_formula(self, tag: str, formula: str, notes: list[str]) -> str:
        inputs = Inputs(self._tags, self._source.name, tag, self._window, notes)
        text = achtung.expand(formula.partition("#")[0].strip(), self._variables)
        condition = panic_formula.translate(text, inputs)
        of_any = self._source.setting("IgnoreExceptions").lower() in _OFF
        failures = inputs.failures(
            self._flag("RethrowState", "true"), of_any or self._flag("RethrowAttribute", "false")
        )
        return functools.reduce(lambda a, b: terms.binary(a, "or", b), failures, condition).text

    def _service(self, tag: str, notes: list[str]) -> dict[str, str]:
        """Carry over Enabled, which is a truth, seconds of quiet after a start, or a formula."""
        text = self._source.setting("Enabled", "true")
        if text.lower() in _OFF:
            notes.append(f"its device has Enabled={text}, so it is out of service")
            return {"enabled": "0"}
        if text.lower() in _ON:
            return {}
        if text.isdigit():
            notes.append(f"it was kept quiet for {text} s after a start, and no longer is")
            return {}
        inputs = Inputs(self._tags, self._source.name, window=self._window)
        try:
            suppress = terms.negation(panic_formula.translate(text, inputs)).text
            if key_of(tag) in parse(suppress, alarms=True).alarms:
                raise ValueError("it depends on this alarm")
        except ValueError as error:
            notes.append(f"Enabled is left out, so nothing suppresses this rule: {error}")
            return {}
        terms.note_renumbered(suppress, inputs.notes)
        notes += ["Enabled became suppress, which hides nothing while it fails", *inputs.notes]
        return {"suppress": suppress}

    def _pairs(self, name: str) -> dict[str, str]:
        """Read `TAG:text` lines. Of two for one tag, PANIC takes the first and Achtung the last."""
        lines = self._source.lines(name)[:: -1 if self._is_panic else 1]
        split = (line.partition(self._separator) for line in lines)
        return {tag.strip(): text.strip() for tag, _, text in split}

    def _number(self, name: str, default: str) -> float:
        try:
            return values.number(0, 1e6)(self._source.setting(name, default))
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None

    def _flag(self, name: str, default: str) -> bool:
        try:
            return values.boolean(self._source.setting(name, default))
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
