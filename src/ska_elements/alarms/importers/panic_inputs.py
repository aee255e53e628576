"""What a formula of PANIC's can refer to: attributes, patterns, other alarms and the time."""

import contextlib
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from ska_elements.alarms.importers import patterns, terms
from ska_elements.alarms.importers.terms import Term
from ska_elements.alarms.names import key_of

SUFFIXES = "value|quality|time|delta|exception|all|ALARM|WARNING|VALID|INVALID|OK"
_QUALITIES = {
    "ALARM": "== ATTR_ALARM",
    "WARNING": "in [ATTR_ALARM, ATTR_WARNING]",
    "VALID": "!= ATTR_INVALID",
    "INVALID": "== ATTR_INVALID",
    "OK": "== ATTR_VALID",
}
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DATES = ("%Y-%m-%d", "%y-%m-%d", "%d-%m-%Y", "%d-%m-%y", "%m-%d-%Y", "%m-%d-%y")
"""In the order in which PANIC tries them."""


@dataclass
class Inputs:
    """The inputs of one formula, and the notes on how their meaning changes."""

    tags: Mapping[str, Collection[str]]
    """The tags of all the rules that are imported, by lower-case device."""
    device: str = ""
    tag: str = ""
    window: float = 0
    """The seconds over which PANIC took `.delta`, if they are known."""
    notes: list[str] = field(default_factory=list)
    attributes: dict[str, Term] = field(default_factory=dict)
    tested: set[str] = field(default_factory=set)
    """Those whose failure the formula itself asks about."""

    def attribute(self, name: str) -> Term:
        host, name = _split_host(name)
        name += "/State" * (name.count("/") == 2)
        if name.count("/") != 3:
            raise ValueError(f"{name[:100]} is not domain/family/member/attribute")
        device, _, last = name.lower().rpartition("/")
        if not host and last in map(str.lower, self.tags.get(device, ())):
            return self.alarm(last)
        term = terms.attribute(host + name, self.notes)
        return self.attributes.setdefault(term.text.lower(), term)

    def alarm(self, tag: str) -> Term:
        self.notes.append("another alarm counted until it was reset; now only while it stands")
        return Term(key_of(tag), kind="alarm")

    def find(self, text: str) -> Term:
        """Stand for FIND(pattern) or FIND(pattern.suffix)."""
        pattern, *suffix = re.split(rf"\.({SUFFIXES})$", text.strip("'\" "))
        host, pattern = _split_host(pattern)
        found: list[Term] = []
        with contextlib.suppress(ValueError):  # It is then taken for a pattern of attributes alone.
            found = [] if host else self._alarms_like(pattern, "$")
        if pattern.rpartition("/")[0].lower() not in self.tags or not found:
            if found:
                self.notes.append(f"{pattern} matched alarms too; remove it if they were all")
            found += (
                self.attribute(host + name) for name in patterns.wildcards(pattern, self.notes)
            )
        return self.aspect(_gathered(found), suffix[0]) if suffix else _gathered(found)

    def group(self, text: str) -> Term:
        """List what GROUP(first, second) looks at."""
        found: list[Term] = []
        for pattern in (each.strip("'\" ") for each in text.split(",")):
            alarms = self._alarms_like(pattern if "/" in pattern else f"*/{pattern}", "")
            if not alarms and "/" not in pattern:
                raise ValueError(f"no imported alarm matches {pattern[:100]}")
            found += alarms or self.find(pattern).items
        return _gathered(found)

    def aspect(self, subject: Term, suffix: str) -> Term:
        """Apply a suffix such as `.quality` to an attribute, or to each of a list."""
        if suffix in ("value", "all"):
            return subject
        if suffix in _QUALITIES:
            quality = self.aspect(subject, "quality")
            return Term(f"{quality.text} {_QUALITIES[suffix]}", terms.COMPARISON, "truth")
        if subject.items:
            return _gathered([self.aspect(item, suffix) for item in subject.items])
        if subject.text.lower() not in self.attributes:
            raise ValueError(f".{suffix} is taken of {subject.text[:100]}, which is no attribute")
        if suffix == "delta" and self.window:
            self.notes.append(f".delta became the change over the last {self.window:g} s")
            return Term(f"round(rate({subject.text}, {self.window:g}) * {self.window:g}, 12)")
        if suffix == "delta":
            self.notes.append(".delta was the change between scans; now it is between events")
        elif suffix in ("not_readable", "not_accessible"):
            self.notes.append(f"PyAlarm never tripped on .{suffix}; now it does")
        elif suffix == "exception":
            self.tested.add(subject.text.lower())
            self.notes.append(".exception is now true for INVALID quality too")
        elif suffix == "time":
            self.notes.append(".time was that of the last reading; now it is of the last event")
        elif suffix != "quality":
            raise ValueError(f"there is nothing like .{suffix[:40]} here")
        kind = {"quality": "quality", "time": "", "delta": ""}.get(suffix, "truth")
        return Term(f"{subject.text}.{suffix}", kind=kind)

    def instant(self, text: str) -> Term:
        """Stand for T('...'), which is a local time or a duration."""
        if span := re.fullmatch(r"([+-]?[0-9]+\.?[0-9]*) ?([smhdw]?)", text.strip()):
            return Term(repr(float(span[1]) * _SECONDS[span[2]]), terms.SIGN)
        plain = re.sub("[T_]", " ", text.strip().replace("/", "-"))
        for date, time in itertools.product(_DATES, (" %H:%M", " %H:%M:%S", " %H", "")):
            with contextlib.suppress(ValueError, OverflowError, OSError):
                moment = datetime.strptime(plain, date + time).astimezone().isoformat(" ")
                self.notes.append(f"T() was the server's local time; it is taken as {moment}")
                return Term(f"T('{moment}')")
        raise ValueError(f"T() cannot read {text[:40]!r}")

    def failures(self, of_state: bool, of_any: bool) -> list[Term]:
        """Give the tests for the failures that PANIC took for the alarm itself.

        RethrowState does that for every input of a formula which reads some State.
        """
        if not (of_any or (of_state and any(a.kind == "state" for a in self.attributes.values()))):
            return []
        untested = [term for name, term in self.attributes.items() if name not in self.tested]
        if any(term.kind != "state" for term in untested):
            self.notes.append("it trips on a dead input as it did, and now on INVALID quality too")
        tests = (Term(f"{term.text}.exception", kind="truth") for term in untested)
        return [terms.call("any", test) if "*" in test.text else test for test in tests]

    def _alarms_like(self, pattern: str, end: str) -> list[Term]:
        device, _, tag = pattern.rpartition("/")
        is_device, is_tag = patterns.matcher(device + end), patterns.matcher(tag + end)
        tags = (tag for name, own in self.tags.items() if is_device(name) for tag in own)
        return [self.alarm(tag) for tag in tags if is_tag(tag) and tag != self.tag]


def _gathered(found: Sequence[Term]) -> Term:
    """Make a list. A pattern alone is one already, and is evaluated faster without brackets."""
    whole = terms.listed(found)
    is_pattern = len(found) == 1 and "*" in found[0].text.replace(" * ", "")
    return whole._replace(text=found[0].text) if is_pattern else whole


def _split_host(name: str) -> tuple[str, str]:
    match = re.fullmatch(r"(?:tango://)?(?:([\w.-]+:[0-9]+)/+)?(.*)", name, re.DOTALL)
    assert match
    return f"tango://{match[1]}/" if match[1] else "", match[2]
