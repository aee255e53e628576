"""Which rules hold: those configured, with the changes that operators have made since."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ska_elements.alarms.names import INPUT_FAILURE, MAX_ALARMS, key_of, nearest
from ska_elements.alarms.rule import Rule, parse_rule
from ska_elements.alarms.rulefile import RuleFile, read_rules
from ska_elements.model import ElementError

_BUILT_IN = key_of(INPUT_FAILURE)
_MOST_SUGGESTIONS = 20
"""Each compares a name with every tag."""


class Catalogue:
    """An operator's change to a configured rule holds until that rule's configuration changes."""

    def __init__(self, put: Callable[[str, str, Any], None] = lambda *fact: None) -> None:
        self.rules: dict[str, Rule] = {}
        self.mistakes: list[str] = []
        self.places: dict[str, str] = {}
        """Where each rule came from."""
        self._configured: dict[str, str] = {}
        self._put = put

    def configure(self, lines: Iterable[str], file: RuleFile | None) -> None:
        for number, line in enumerate(lines, 1):
            if not line.startswith("#"):
                self._take_text(f"Rules line {number}", line)
        if file:
            self.mistakes += map(str, file.mistakes)
            for number, rule in file.rules:
                self._take(f"{file.path}:{number}", rule)
        self._configured = {key: rule.text for key, rule in self.rules.items()}

    def restore(self, changes: Mapping[str, Any]) -> None:
        """Apply the saved results of Load, Modify and Remove."""
        complete = not self.mistakes
        for key, change in changes.items():
            configured = self._configured.get(key)
            # A configured rule that is missing may only be unreadable for now.
            if configured != change["over"] and (configured or complete):
                self._put("rule", key, None)
                continue
            self.rules.pop(key, None)
            if change["rule"]:
                self._take_text("loaded at run time", change["rule"])

    def finish(self) -> None:
        """Leave out rules that refer to each other."""
        for cycle in list(_cycles(self.rules, self.rules)):
            tags = " and ".join(self.rules[key].tag for key in cycle)
            self.mistakes.append(f"{self.places[cycle[0]]}: {tags} refer to each other")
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
        elif cause := self._clash(rule):
            raise ElementError("NOT_ALLOWED", cause)
        if cause := self._dangling(rule):
            raise ElementError("NOT_FOUND", cause)
        if cycle := next(_cycles(ChainMap({rule.key: rule}, self.rules), [rule.key]), None):
            raise ElementError("NOT_ALLOWED", f"{' and '.join(cycle)} would refer to each other")

    def check_own(self, key: str) -> None:
        if key == _BUILT_IN:
            raise ElementError("NOT_ALLOWED", f"{INPUT_FAILURE} is built in")

    def set(self, key: str, rule: Rule | None) -> None:
        """Record a change made at run time. None removes the rule."""
        if rule:
            self.rules[key], self.places[key] = rule, "loaded at run time"
        else:
            del self.rules[key]
        change = {"rule": rule.text if rule else None, "over": self._configured.get(key)}
        self._put("rule", key, None if change["rule"] == change["over"] else change)

    def _take_text(self, place: str, text: str) -> None:
        try:
            self._take(place, parse_rule(text))
        except ValueError as error:
            self.mistakes.append(f"{place}: {error}")

    def _take(self, place: str, rule: Rule) -> None:
        if cause := self._clash(rule):
            self.mistakes.append(f"{place}: {cause}")
        else:
            self.rules[rule.key], self.places[rule.key] = rule, place

    def _clash(self, rule: Rule) -> str:
        if rule.key == _BUILT_IN:
            return f"{INPUT_FAILURE} is built in"
        if other := self.rules.get(rule.key):
            return f"there is already an alarm {other.tag} ({self.places[rule.key]})"
        if len(self.rules) + 1 >= MAX_ALARMS:
            return f"a handler has at most {MAX_ALARMS:,} alarms"
        return ""

    def _dangling(self, rule: Rule, suggest: bool = True) -> str:
        for key in sorted(rule.alarms):
            if key not in self.rules and key != _BUILT_IN:
                close = nearest(key, self.rules) if suggest else ""
                return f"rule {rule.tag}: there is no alarm called {key}{close}"
        return ""


def check_line(text: str) -> list[str]:
    """Raise if a line of the Rules property is bad, and list the devices that it names."""
    return [] if text.startswith("#") else parse_rule(text).devices


def check_file(text: str) -> list[str]:
    """Do the same for a rule file, with one ValueError for each mistake."""
    file = read_rules(Path(text).expanduser())
    if file.mistakes:
        raise ExceptionGroup("the rule file has mistakes", file.mistakes)
    return list(dict.fromkeys(name for _, rule in file.rules for name in rule.devices))


def conflicts(lines: Iterable[str], path: Path | None) -> Iterator[tuple[str, int, str]]:
    """Find the mistakes that no rule shows alone, each with its property and line from 0."""
    catalogue = Catalogue()
    catalogue.configure(lines, read_rules(path) if path else None)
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
