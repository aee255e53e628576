"""Reads what another alarm system stores, from the files in which people export it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ska_elements.alarms.names import MAX_ALARMS
from ska_elements.parsing.text import FileError, read_text
from ska_elements.parsing.tree import Fields, Items, Node, Text
from ska_elements.parsing.yaml_reader import parse_tree

Properties = Mapping[str, Sequence[str]]
"""Lines by lower-case property name."""

FREE_PROPERTIES = ("PhoneBook", "GlobalReceivers")
"""Those for which PANIC looks at the free object PANIC before the class PyAlarm."""
_HEADER_WITHIN = 50
_COLUMNS = {
    "formula": "alarmlist",
    "description": "alarmdescriptions",
    "severity": "alarmseverities",
    "receivers": "alarmreceivers",
}


@dataclass(frozen=True, slots=True)
class Source:
    """One device of the other system."""

    properties: Properties
    name: str = ""
    attributes: Mapping[str, Properties] = field(default_factory=dict)
    """Each attribute's properties, which is where Elettra's handler keeps a rule."""
    has_settings: bool = True
    """False for a mere list of rules, in which a missing property need not have its default."""

    def lines(self, name: str) -> list[str]:
        stripped = (line.strip() for line in self.properties.get(name.lower(), ()))
        return [line for line in stripped if line and not line.startswith("#")]

    def setting(self, name: str, default: str = "") -> str:
        return next(iter(self.lines(name)), default)

    @property
    def listed(self) -> list[str]:
        return self.lines("AlarmList") or self.lines("AlarmsList")

    @property
    def stored(self) -> dict[str, Properties]:
        """The attributes that hold a rule."""
        return {name: each for name, each in self.attributes.items() if "formula" in each}


def read_sources(path: Path) -> list[Source]:
    """Read dsconfig's JSON or YAML, Jive's property file, PANIC's export, or one rule a line."""
    text = read_text(path)
    if path.suffix.lower() in (".json", ".yaml", ".yml") or text.lstrip().startswith("{"):
        root = parse_tree(text, path)
        shared = _properties(_at(root, "classes", "PyAlarm", "properties"))
        found = list(_devices(root, "", shared))
    elif re.search(r"^[^#\s>]+[ \t]*->\s*(Alarms?List|formula)\s*:", text, re.I | re.M):
        found = _jive(text)
    else:
        found = _table(text, path) or [Source({"alarmlist": text.split("\n")}, has_settings=False)]
    counts = [max(len(each.listed), len(each.stored)) for each in found]
    if sum(counts) > MAX_ALARMS:
        raise FileError(path, None, f"a handler takes at most {MAX_ALARMS:,} rules")
    if not any(counts):
        raise FileError(path, None, "holds no AlarmList and no rules")
    return [each for each, count in zip(found, counts, strict=True) if count]


def _devices(node: Node, name: str, shared: Properties) -> Iterator[Source]:
    if not isinstance(node, Fields):
        return
    stored = node.get("attribute_properties")
    if stored or node.get("properties") or node.get("AlarmList") or node.get("AlarmsList"):
        own = _properties(node.get("properties") or (None if stored else node))
        pairs = stored.pairs if isinstance(stored, Fields) else ()
        attributes = {key.text: _properties(value) for key, value in pairs}
        yield Source({**shared, **own}, name, attributes)
    else:
        for key, value in node.pairs:
            yield from _devices(value, key.text, shared)


def _at(node: Node | None, *keys: str) -> Node | None:
    for key in keys:
        node = node.get(key) if isinstance(node, Fields) else None
    return node


def _properties(node: Node | None) -> Properties:
    pairs = node.pairs if isinstance(node, Fields) else ()
    return {key.text.lower(): _texts(value) for key, value in pairs}


def _texts(node: Node) -> list[str]:
    if isinstance(node, Items):
        return [text for item in node.items for text in _texts(item)]
    if isinstance(node, Text):
        return node.text.split("\n") if node.style == "|" else [node.text]
    # YAML reads an unquoted `TAG: formula` as a mapping.
    return [f"{key.text}:{text}" for key, value in node.pairs for text in _texts(value)]


def _jive(text: str) -> list[Source]:
    """Read `device->Property: "line",\\` with its continuations, and `device/attribute->...`."""
    owners: dict[str, dict[str, list[str]]] = {}
    for line in re.sub(r"\\[ \t]*\n", " ", text).split("\n"):
        if match := re.fullmatch(r"\s*([^#\s]+?)\s*->\s*(\w+)\s*:(.*)", line):
            items = re.findall(r'"((?:[^"\\]|\\.)*)"|([^,"\s][^,]*)', match[3])
            lines = [bare or re.sub(r'\\(["\\])', r"\1", quoted) for quoted, bare in items]
            owners.setdefault(match[1].lower(), {})[match[2].lower()] = lines
    shared, free = owners.pop("class/pyalarm", {}), owners.pop("free/panic", {})
    shared |= {name: free[name] for name in map(str.lower, FREE_PROPERTIES) if name in free}
    devices: dict[str, dict[str, Properties]] = {}
    for owner, properties in owners.items():
        if owner.count("/") == 3:
            device, _, attribute = owner.rpartition("/")
            devices.setdefault(device, {})[attribute] = properties
        else:
            devices.setdefault(owner, {})
    return [Source(shared | owners.get(name, {}), name, each) for name, each in devices.items()]


def _table(text: str, path: Path) -> list[Source]:
    """Read PANIC's export, as it writes it with tabs or as a spreadsheet saves it again."""
    lines = text.split("\n")
    for start, delimiter in itertools.product(range(min(len(lines), _HEADER_WITHIN)), "\t,;"):
        header = [cell.strip('" ').lower() for cell in lines[start].split(delimiter)]
        if "formula" in header and {"tag", "alarm_name"} & set(header):
            break
    else:
        return []
    devices: dict[str, dict[str, list[str]]] = {}
    for number, cells in enumerate(_rows("\n".join(lines[start:]), delimiter, path), start + 1):
        row = dict(zip(header, map(str.strip, cells), strict=False))
        tag = row.get("tag") or row.get("alarm_name", "")
        if number == start + 1 or not any(row.values()) or cells[0].lstrip().startswith("#"):
            continue
        if any(map(str.strip, cells[len(header) :])):
            raise FileError(path, number, "has more cells than the header")
        properties = devices.setdefault(row.get("device", "").lower(), {})
        for column, name in _COLUMNS.items():
            properties.setdefault(name, []).append(f"{tag}:{row.get(column, '')}")
    if not devices:
        raise FileError(path, None, "holds no rules")
    return [Source(each, name, has_settings=False) for name, each in devices.items()]


def _rows(text: str, delimiter: str, path: Path) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True)
    try:
        return list(reader)
    except csv.Error:
        if delimiter != "\t":
            raise FileError(path, reader.line_num, "a quotation mark is not closed") from None
    # PANIC itself quotes nothing, so a description may well begin with a quotation mark.
    return [line.split("\t") for line in text.split("\n")]
