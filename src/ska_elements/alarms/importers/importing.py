"""Rules from PANIC, Achtung and Elettra's AlarmHandler."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from ska_elements.alarms.importers import translation
from ska_elements.alarms.names import INPUT_FAILURE, MAX_ALARMS, key_of
from ska_elements.alarms.rules.rule import Rule, make_rule, read_fields
from ska_elements.parsing import values
from ska_elements.parsing.text import FileError, read_text
from ska_elements.parsing.tree import Fields, Items, Node, Text, parse_tree

PROPERTIES = (
    *("AlarmList", "AlarmDescriptions", "AlarmSeverities", "AlarmReceivers", "Variables"),
    *("AlarmThreshold", "PollingPeriod", "UseNewEvaluator", "Actions", "PropertySeparator"),
)
GENERAL = (
    "For every rule: it is evaluated on events instead of scans, returns without a reset, and on "
    "a dead input raises InputFailure instead of tripping."
)
_SEVERITIES = {
    "DEBUG": "log",
    "CONTROL": "log",
    "INFO": "low",
    "WARNING": "medium",
    "ALARM": "high",
    "ERROR": "highest",
}
_SCANNING = {"panic": (3, 15), "achtung": (1, 5)}
"""Each system's default AlarmThreshold and PollingPeriod."""

Properties = Mapping[str, Sequence[str]]
"""Lines by lower-case property name."""


@dataclass
class Imported:
    """What became of one rule. Without a `rule` it is unsupported, and the notes say why."""

    tag: str
    source: str
    rule: Rule | None = None
    notes: list[str] = field(default_factory=list)


def read_source(path: Path) -> list[Properties]:
    """Read each device's properties from dsconfig JSON, YAML or Jive's format, or bare rules."""
    text = read_text(path)
    if path.suffix.lower() in (".json", ".yaml", ".yml"):
        root = parse_tree(text, path)
        found = list(_mappings(root))
        shared = _class_properties(root)
    elif re.search(r"->\s*AlarmList\s*:", text, re.IGNORECASE):
        owners = _jive(text)
        shared = owners.pop("class/pyalarm", {})
        found = list(owners.values())
    else:
        found, shared = [{"alarmlist": text.split("\n")}], {}
    counts = [sum(1 for _ in _lines(each, "alarmlist")) for each in found]
    if sum(counts) > MAX_ALARMS:
        raise FileError(path, None, f"a handler takes at most {MAX_ALARMS:,} rules")
    devices = [{**shared, **each} for each, count in zip(found, counts, strict=True) if count]
    if not devices:
        raise FileError(path, None, "holds no AlarmList and no rules")
    return list(devices)


def convert(devices: Iterable[Properties], system: str) -> list[Imported]:
    results: list[Imported] = []
    for properties in devices:
        if system == "elettra":
            results += map(_elettra, _lines(properties, "alarmlist"))
        else:
            results += _scanning(properties, system)
    kept = {key_of(INPUT_FAILURE)}
    for result in results:
        if result.rule and result.rule.key in kept:
            result.rule, result.notes = None, ["its tag is already in use"]
        elif result.rule:
            kept.add(result.rule.key)
    referrers: dict[str, list[Imported]] = {}
    for result in results:
        for key in result.rule.alarms if result.rule else ():
            referrers.setdefault(key, []).append(result)
    absent = sorted(referrers.keys() - kept)
    while absent:
        for each in referrers.get(absent.pop(), ()):
            if each.rule:
                missing = ", ".join(sorted(each.rule.alarms - kept))
                kept.discard(each.rule.key)
                absent.append(each.rule.key)
                each.rule, each.notes = None, [f"{missing} is not among the imported alarms"]
    return results


def as_yaml(results: Sequence[Imported]) -> str:
    """Write a rule file, in which each note stands as a comment above its rule."""
    lines = ["version: 1", "rules:"]
    for result in results:
        remarks = result.notes if result.rule else [*result.notes, f"Left out: {result.source}"]
        lines += [f"  # {ascii(remark)[1:-1]}" for remark in remarks]
        if result.rule:
            text = yaml.safe_dump([dict(result.rule.written)], sort_keys=False, width=10_000)
            lines += [f"  {line}" for line in text.rstrip("\n").split("\n")]
    return "\n".join(lines) + "\n"


def _elettra(line: str) -> Imported:
    result = Imported(line[:60], line)
    try:
        fields = [(key.strip().lower(), text) for key, text in read_fields(line)]
        result.tag = dict(fields).get("tag", result.tag)
        rule = make_rule(
            (key, translation.from_elettra(text) if key == "formula" else text)
            for key, text in fields
        )
        result.notes, result.rule = translation.differences(rule.formula.text, "elettra"), rule
    except ValueError as error:
        result.notes = [str(error).removeprefix(f"rule {result.tag}: ")]
    return result


def _scanning(properties: Properties, system: str) -> Iterator[Imported]:
    separator = next(_lines(properties, "propertyseparator"), ":")

    def pairs(name: str) -> dict[str, str]:
        split = (line.partition(separator) for line in _lines(properties, name))
        return {tag.strip(): text.strip() for tag, _, text in split}

    messages, severities = pairs("alarmdescriptions"), pairs("alarmseverities")
    variables, outputs = pairs("variables"), pairs("alarmreceivers") | pairs("actions")
    delay = _delay(properties, system)
    if system == "achtung" and values.boolean(next(_lines(properties, "usenewevaluator"), "no")):
        system = "achtung-new"
    for line in _lines(properties, "alarmlist"):
        tag, _, formula = (part.strip() for part in line.partition(separator))
        result = Imported(tag[:100], line)
        try:
            if not formula:
                raise ValueError(f"the line is not TAG{separator}formula")
            formula = translation.from_python(formula, variables, system == "achtung")
            severity = severities.get(tag, "WARNING").upper()
            fields = {"tag": tag, "formula": formula, "on_delay": f"{delay:g}" if delay else ""}
            fields |= {"priority": _SEVERITIES.get(severity, ""), "message": messages.get(tag, "")}
            rule = make_rule(fields.items())
            result.notes, result.rule = translation.differences(formula, system), rule
            if severity not in _SEVERITIES:
                result.notes.append(
                    f"severity {severity[:40]} is not known; the priority is medium"
                )
            if delay:
                result.notes.append(f"AlarmThreshold became a continuous on_delay of {delay:g} s")
            if outputs.get(tag):
                result.notes.append(f"its receivers and actions are left out: {outputs[tag]}")
        except ValueError as error:
            result.notes = [str(error).removeprefix(f"rule {tag}: ")]
        yield result


def _delay(properties: Properties, system: str) -> float:
    """The time that AlarmThreshold scans span. A bare list of rules says nothing of it."""
    if not properties.keys() - {"alarmlist", "variables"}:
        return 0
    found = []
    for name, default in zip(("AlarmThreshold", "PollingPeriod"), _SCANNING[system], strict=True):
        try:
            found.append(
                values.number(0, 1e6)(next(_lines(properties, name.lower()), f"{default}"))
            )
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
    return max(0, found[0] - 1) * found[1]


def _lines(properties: Properties, name: str) -> Iterator[str]:
    stripped = (line.strip() for line in properties.get(name, ()))
    return (line for line in stripped if line and not line.startswith("#"))


def _mappings(node: Node) -> Iterator[Properties]:
    if isinstance(node, Fields):
        if node.get("AlarmList"):
            yield _properties(node)
        else:
            for _, value in node.pairs:
                yield from _mappings(value)


def _class_properties(root: Node) -> Properties:
    """Find what dsconfig gives the class, which holds for each device that does not set it."""
    node: Node | None = root
    for key in ("classes", "PyAlarm", "properties"):
        node = node.get(key) if isinstance(node, Fields) else None
    return _properties(node) if isinstance(node, Fields) else {}


def _properties(node: Fields) -> Properties:
    return {key.text.lower(): _texts(value) for key, value in node.pairs}


def _texts(node: Node) -> list[str]:
    if isinstance(node, Items):
        return [text for item in node.items for text in _texts(item)]
    if isinstance(node, Text):
        return node.text.split("\n")
    # YAML reads an unquoted `TAG: formula` as a mapping.
    return [f"{key.text}:{text}" for key, value in node.pairs for text in _texts(value)]


def _jive(text: str) -> dict[str, Properties]:
    """Read `device->Property: "line",\\` and its continuations."""
    owners: dict[str, dict[str, list[str]]] = {}
    for line in re.sub(r"\\[ \t]*\n", " ", text).split("\n"):
        if match := re.fullmatch(r"\s*([^#\s]+?)\s*->\s*(\w+)\s*:(.*)", line):
            items = re.findall(r'"((?:[^"\\]|\\.)*)"|([^,"\s][^,]*)', match[3])
            lines = [bare or re.sub(r'\\(["\\])', r"\1", quoted) for quoted, bare in items]
            owners.setdefault(match[1].lower(), {})[match[2].lower()] = lines
    return dict(owners)
