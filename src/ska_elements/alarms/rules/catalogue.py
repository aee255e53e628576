"""Which rules hold: those configured, with the changes that operators have made since."""

import contextlib
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ska_elements.alarms.names import BUILT_IN, MAX_ALARMS, PROTECTION_FAILURE, key_of, nearest
from ska_elements.alarms.rules.rule import (
    FIELDS,
    Rule,
    RuleError,
    among,
    field_name,
    parse_rule,
    read_fields,
)
from ska_elements.alarms.rules.rulefile import RuleFile, read_rules
from ska_elements.alarms.wire import decoded
from ska_elements.model import ElementError
from ska_elements.parsing.templates import Values, is_template

_MOST_TOLD = 10
_MOST_SUGGESTIONS = 20
"""Each compares a name with every tag."""
_PROTECTION_FAILURE = key_of(PROTECTION_FAILURE)
TAKEN = f"{PROTECTION_FAILURE} is built in once there is a protection; rename your own rule"


class Notice(NamedTuple):
    """How the rules differ from the last run's, for the journal."""

    rule: Rule
    event: str
    detail: str

    @property
    def is_surprise(self) -> bool:
        """Whether it is not what whoever edited the configuration expects."""
        return self.event != "configured"


class Catalogue:
    """An operator's change to a configured rule holds until that rule's configuration changes.

    The configured rules are stored too, so that a mistake in them costs no alarm that there was.
    """

    def __init__(self, put: Callable[[str, str, Any], None] = lambda *fact: None) -> None:
        self.rules: dict[str, Rule] = {}
        self.mistakes: list[str] = []
        self.notices: list[Notice] = []
        self.places: dict[str, str] = {}
        """Where each rule came from."""
        self._configured: dict[str, str] = {}
        self._bad: list[str] = []
        """The key of each mistake that is within one rule."""
        self._texts: list[str] = []
        self._doubtful: set[str] = set()
        """Rules that could be read, but perhaps not as they were meant."""
        self._changes: dict[str, Any] = {}
        """The results of Load, Modify and Remove that hold."""
        self._put = put

    def configure(self, lines: Iterable[str], file: RuleFile | None) -> None:
        for number, line in enumerate(lines, 1):
            if not line.startswith("#"):
                self._take_text(f"Rules line {number}", decoded(line))
                self._texts.append(line)
        if file:
            self._texts.append(file.text)
            self.mistakes += map(str, file.mistakes)
            self._bad += map(key_of, file.bad_tags)
            for number, rule in file.rules:
                self._take(f"{file.path}:{number}", rule)
            if file.is_misread:
                self._doubtful.update(rule.key for _, rule in file.rules)

    def restore(self, last_good: Mapping[str, str], changes: Mapping[str, Any]) -> None:
        """Apply the last run's configured rules, and the results of Load, Modify and Remove."""
        kept = self._keep_last_good(last_good, changes)
        self._configured = {key: rule.text for key, rule in self.rules.items()}
        for key in sorted(last_good.keys() | self._configured.keys()):
            old, new = last_good.get(key), self._configured.get(key)
            if new != old:
                self._put("configured", key, new)
                if last_good and (rule := self.rules.get(key) or _parsed(old)):
                    detail = f"{'changed to' if old else 'added:'} {new}" if new else "removed"
                    self.notices.append(Notice(rule, "configured", detail))
        complete = not self.mistakes
        for key, change in changes.items():
            if self._holds(key, change, complete):
                self._changes[key] = change
                self.rules.pop(key, None)
                if change["rule"]:
                    self._take_text("loaded at run time", change["rule"])
                continue
            self._put("rule", key, None)
            rule = self.rules.get(key) or _parsed(change["rule"])
            if rule and change["rule"] != self._configured.get(key):
                self.notices.append(Notice(rule, "overridden", _undone(change)))
        why = "it stays in force as it was, since the configuration has a mistake"
        self.notices += (
            Notice(self.rules[key], "last good rule", why) for key in kept if key in self.rules
        )

    def finish(self) -> None:
        """Tell tags from aliases, and leave out rules that refer to each other."""
        self.rules.update({key: among(rule, self.rules) for key, rule in self.rules.items()})
        for cycle in list(_cycles(self.rules, self.rules)):
            self._report_cycle(cycle, cycle[0], self.rules)
            for key in cycle:
                del self.rules[key]

    def dangling(self) -> list[str]:
        """List the references to alarms that are not here. Such a rule loads, and is blind."""
        found: list[str] = []
        for key, rule in self.rules.items():
            if cause := self._dangling(rule, suggest=len(found) < _MOST_SUGGESTIONS):
                found.append(f"{self.places[key]}: {cause}")
        return found

    def check(self, rule: Rule, new: bool) -> None:
        """Refuse a rule that cannot be loaded (`new`) or be a modification."""
        if not new:
            self.check_own(rule.key)
        if cause := self._clash(rule) if new else self._takes_built_in(rule):
            raise ElementError("NOT_ALLOWED", cause)
        if cause := self._dangling(rule):
            raise ElementError("NOT_FOUND", cause)
        if cycle := next(_cycles(ChainMap({rule.key: rule}, self.rules), [rule.key]), None):
            raise ElementError("NOT_ALLOWED", f"{' and '.join(cycle)} would refer to each other")

    def check_own(self, key: str) -> None:
        if key in BUILT_IN and key not in self.rules:
            raise ElementError("NOT_ALLOWED", f"{BUILT_IN[key]} is built in")

    def set(self, key: str, rule: Rule | None, user: str) -> None:
        """Record a change made at run time. None removes the rule."""
        if rule:
            self.rules[key], self.places[key] = rule, "loaded at run time"
        else:
            del self.rules[key]
        change = {"rule": rule.text if rule else None, "over": self._configured.get(key)}
        is_configured = change["rule"] == change["over"]
        self._changes[key] = {**change, "by": user}
        if is_configured:
            del self._changes[key]
        self._put("rule", key, self._changes.get(key))

    def replace(self, earlier: "Catalogue") -> None:
        """Follow on from the catalogue in force, or raise ValueError and store nothing."""
        facts: list[tuple[str, str, Any]] = []
        self._put = lambda *fact: facts.append(fact)
        if not self.mistakes:
            self.restore(earlier._configured, earlier._changes)
            self.finish()
        if mistakes := self.mistakes or self.dangling():
            more = [f"and {len(mistakes) - _MOST_TOLD:,} more"] if mistakes[_MOST_TOLD:] else []
            raise ValueError(
                "; ".join(["the rules stay as they were", *mistakes[:_MOST_TOLD], *more])
            )
        self._put = earlier._put
        for fact in facts:
            self._put(*fact)

    def _holds(self, key: str, change: Mapping[str, Any], complete: bool) -> bool:
        """Whether an operator's change is still to the rule that is configured."""
        configured = self.rules[key].text if key in self.rules else None
        # A configured rule that is missing may only be unreadable for now.
        return configured == change["over"] or not (configured or complete)

    def _keep_last_good(
        self, last_good: Mapping[str, str], changes: Mapping[str, Any]
    ) -> list[str]:
        """Put back the rules that mistakes would cost, and give their keys."""
        missing = last_good.keys() - self.rules.keys()
        if not self.mistakes:
            missing = set()
        elif len(self._bad) == len(self.mistakes) and last_good.keys() >= {*self._bad}:
            # Each mistake is in a known rule, so one that is named nowhere was removed on purpose.
            missing &= {*re.findall(r"\w+", key_of(" ".join(self._texts)))}
        kept = [key for key in last_good if key in missing or key in self._doubtful]
        kept = [key for key in kept if self._revert(key, last_good[key])]
        changed = {
            key: rule
            for key, change in changes.items()
            if self._holds(key, change, False) and (rule := _parsed(change["rule"]))
        }
        removed = {k for k, c in changes.items() if not c["rule"] and self._holds(k, c, False)}
        in_force = {k: rule for k, rule in (self.rules | changed).items() if k not in removed}
        for cycle in list(_cycles(in_force, in_force)):
            edited = [k for k in cycle if k not in changed and in_force[k].text != last_good.get(k)]
            if edited:
                self._report_cycle(cycle, edited[0], in_force)
            for key in edited:
                del self.rules[key]
                if key in last_good and self._revert(key, last_good[key]):
                    kept.append(key)
        return kept

    def _revert(self, key: str, text: str) -> bool:
        """Put a rule back as it was, and say whether that is a change."""
        present, rule = self.rules.get(key), _parsed(text)
        if not rule or rule == present or (not present and self._clash(rule)):
            return False
        self.rules[key], self.places[key] = rule, "the last good rule"
        return True

    def _report_cycle(self, cycle: list[str], reported: str, rules: Mapping[str, Rule]) -> None:
        tags = " and ".join(rules[key].tag for key in cycle)
        self.mistakes.append(f"{self.places[reported]}: {tags} refer to each other")

    def _take_text(self, place: str, text: str) -> None:
        try:
            self._take(place, parse_rule(text))
        except ValueError as error:
            self.mistakes.append(f"{place}: {error}")
            if isinstance(error, RuleError):
                self._bad.append(key_of(error.tag))

    def _take(self, place: str, rule: Rule) -> None:
        if cause := self._clash(rule):
            self.mistakes.append(f"{place}: {cause}")
            self._doubtful.add(rule.key)
        else:
            self.rules[rule.key], self.places[rule.key] = rule, place

    def _clash(self, rule: Rule) -> str:
        if cause := self._takes_built_in(rule):
            return cause
        if other := self.rules.get(rule.key):
            return f"there is already an alarm {other.tag} ({self.places[rule.key]})"
        if len(self.rules) + 1 >= MAX_ALARMS:
            return f"a handler has at most {MAX_ALARMS:,} alarms"
        return ""

    def _takes_built_in(self, rule: Rule) -> str:
        if rule.key == _PROTECTION_FAILURE:
            return TAKEN if any(each.protect for each in (rule, *self.rules.values())) else ""
        if rule.protect and _PROTECTION_FAILURE in self.rules:
            return TAKEN
        return f"{BUILT_IN[rule.key]} is built in" if rule.key in BUILT_IN else ""

    def _dangling(self, rule: Rule, suggest: bool = True) -> str:
        for key in sorted(rule.alarms):
            if key not in self.rules and key not in BUILT_IN:
                close = nearest(key, self.rules) if suggest else ""
                return f"rule {rule.tag}: there is no alarm called {key}{close}"
        return ""


def _parsed(text: str | None) -> Rule | None:
    try:
        return parse_rule(text) if text else None
    except ValueError:
        return None


def _undone(change: Mapping[str, Any]) -> str:
    command = "Remove" if not change["rule"] else "Modify" if change["over"] else "Load"
    by = f" by {change['by']}" if change.get("by") else ""
    rule = f", which was {change['rule']}" if change["rule"] else ""
    return f"its configuration has changed, and that has undone the {command}{by}{rule}"


def likely_tags(lines: Iterable[str], file: RuleFile | None) -> list[str]:
    """Give the configured tags, without the work of finding out whether the lines are sound."""
    tags = []
    for line in lines:
        with contextlib.suppress(ValueError, KeyError):
            if not line.startswith("#"):
                fields = {field_name(key): text for key, text in read_fields(decoded(line))}
                tags.append(FIELDS["tag"](fields["tag"].strip()))
    return [*tags, *(rule.tag for _, rule in (file.rules if file else ()))][: MAX_ALARMS - 1]


def check_line(text: str) -> list[Rule | str]:
    """Raise if a line of Rules is bad, or give its rule and the devices that it names."""
    return [] if text.startswith("#") else _with_devices(parse_rule(decoded(text)))


def check_file(text: str) -> list[Rule | str]:
    """Do the same for a rule file, with one ValueError for each mistake."""
    return [] if is_template(Path(text)) else check_template(text, {})


def check_template(text: str, values: Values) -> list[Rule | str]:
    """Do the same for one that may be a template, which only its values make checkable."""
    file = read_rules(Path(text).expanduser(), values)
    if file.mistakes:
        raise ExceptionGroup("the rule file has mistakes", file.mistakes)
    return [each for _, rule in file.rules for each in _with_devices(rule)]


def _with_devices(rule: Rule) -> list[Rule | str]:
    return [rule, *rule.devices]


def conflicts(
    lines: Iterable[str], path: Path | None, values: Values | None = None
) -> Iterator[tuple[str, int, str]]:
    """Find the mistakes that no rule shows alone, each with its property and line from 0."""
    catalogue = Catalogue()
    catalogue.configure(lines, read_rules(path, values) if path else None)
    catalogue.finish()
    for mistake in catalogue.mistakes + catalogue.dangling():
        if match := re.fullmatch(r"Rules line ([0-9]+): (.*)", mistake, re.DOTALL):
            yield "Rules", int(match[1]) - 1, match[2]
        else:
            yield "RuleFile", 0, mistake


def _cycles(rules: Mapping[str, Rule], starts: Iterable[str]) -> Iterator[list[str]]:
    """Find circles that share no rule, and without which there is none. It takes one pass."""
    seen: set[str] = set()
    roots = iter(starts)
    path: dict[str, Iterator[str]] = {}
    while (key := next(path[next(reversed(path))] if path else roots, None)) or path:
        if key is None:
            path.popitem()
        elif key in path:
            cycle = []
            while key in path:
                cycle.append(path.popitem()[0])
            yield sorted(cycle)
        elif key in rules and key not in seen:
            seen.add(key)
            path[key] = iter(sorted(rules[key].alarms))
