"""Reads our YAML form and dsconfig's JSON form of a facility."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from ska_elements.alarms.wire import encoded_rule
from ska_elements.facility.description import (
    ELEMENT_SERVER,
    MEMORIZED,
    MODES,
    Device,
    Facility,
    Placement,
    Property,
)
from ska_elements.facility.findings import Findings
from ska_elements.facility.naming import check_domains, check_facility_name
from ska_elements.parsing import values
from ska_elements.parsing.templates import Values, read_source, rendered_name
from ska_elements.parsing.text import FileError, suggestion
from ska_elements.parsing.tree import Fields, Items, Node, Text
from ska_elements.parsing.yaml_reader import parse_tree

VERSION = "1"
DSCONFIG_VERSION = "2"

_FILE_KEYS = ("version", "facility", "devices", "classes", "servers", "external")
_DEVICE_KEYS = ("class", "server", "alias", *MODES, "properties", "attributes")
_DSCONFIG_KEYS = ("servers", "classes", "_title", "_date", "_source", "_version")
_PLACEMENT: dict[str, Callable[[str], Any]] = {
    "host": values.host,
    "level": values.integer(1, 100),
    "revision": str,
}
_LONGEST_WORD = 200
_WORD = re.compile(rf"\w[\w.+-]{{0,{_LONGEST_WORD - 1}}}", re.ASCII)
_NOT_FOR_TANGO = re.compile(r"[^\x01-\xff]")


def read_facility(findings: Findings, given: Values | None = None) -> Facility:
    """Read as much of the file as makes sense. Raise FileError if none of it does."""
    doubts: list[FileError] = []
    findings.source = read_source(findings.path, given)
    root = parse_tree(findings.source.text, findings.path, doubts)
    if not isinstance(root, Fields):
        raise FileError(findings.path, root.line, 'this is no facility file: it has no "devices:"')
    is_dsconfig = root.get("servers") is not None and root.get("devices") is None
    key, supported = ("_version", DSCONFIG_VERSION) if is_dsconfig else ("version", VERSION)
    version = findings.text(root.get(key), key)
    readable = ("1", supported) if is_dsconfig else (supported,)
    if version and version.text.removesuffix(".0") not in readable:
        cause = f'{key} "{version.text}" is not supported; this release reads {key} {supported}'
        raise FileError(findings.path, version.line, cause)
    for doubt in doubts:
        findings.error(doubt.line, doubt.cause)
    facility = _dsconfig(root, findings) if is_dsconfig else _native(root, findings)
    if not facility.devices and not findings.errors:
        findings.error(root.line, "the file has no devices")
    return replace(facility, source=findings.source)


def _native(root: Fields, findings: Findings) -> Facility:
    top = findings.keys(root, "the file", _FILE_KEYS)
    name = _word(top.get("facility"), "facility", findings)
    devices = findings.pairs(top.get("devices"), "devices")
    facility = Facility(
        name.text if name else _default_name(findings),
        tuple(_device(key, node, findings) for key, node in devices),
        _classes(top.get("classes"), "attributes", findings),
        tuple(value.text for value in _values(top.get("external"), "external", findings)),
    )
    if name:
        check_facility_name(name, findings)
        check_domains(facility, findings)
    return replace(facility, placements=dict(_placements(top.get("servers"), facility, findings)))


def _placements(
    node: Node | None, facility: Facility, findings: Findings
) -> Iterator[tuple[str, Placement]]:
    known = {server.lower(): server for server in facility.servers}
    seen: dict[str, Text] = {}
    for name, entry in findings.pairs(node, "servers"):
        server = _server(name, findings).lower()
        if server not in known:
            short = (each.removeprefix(f"{ELEMENT_SERVER}/") for each in known.values())
            hint = suggestion(name.text, list(short))
            findings.error(name.line, f'no device is in the server "{name.text}"{hint}')
        if seen.setdefault(server, name) is not name:
            findings.duplicate(name, seen[server])
        given = {}
        for key, value in findings.keys(entry, "a server", _PLACEMENT).items():
            if text := findings.text(value, key):
                try:
                    given[key] = _PLACEMENT[key](text.text)
                except ValueError as error:
                    findings.error(text.line, f"{key} {error}")
        yield server, Placement(**given)


def _default_name(findings: Findings) -> str:
    return re.sub(r"[^A-Z0-9]+", "-", rendered_name(findings.path).stem.upper())


def _device(name: Text, node: Node, findings: Findings) -> Device:
    entry = findings.keys(node, "a device", _DEVICE_KEYS)
    if "class" not in entry:
        findings.error(name.line, f'{name.text} has no "class:"')
    properties = {each.key: each for each in _properties(entry, "attributes", findings)}
    for mode in _modes(entry, findings):
        if properties.setdefault(mode.key, mode) is not mode:
            findings.duplicate(Text(mode.attribute, mode.line), properties[mode.key].values[0])
    server = findings.text(entry.get("server"), "server")
    return Device(
        name,
        _word(entry.get("class"), "class", findings) or Text("", name.line),
        _server(server, findings) if server else _own_server(name.text),
        tuple(properties.values()),
        _word(entry.get("alias"), "alias", findings),
    )


def _own_server(device: str) -> str:
    return f"{ELEMENT_SERVER}/{re.sub(r'[^a-z0-9_]', '-', device.lower()).lstrip('-')}"


def _server(name: Text, findings: Findings) -> str:
    executable, slash, instance = name.text.rpartition("/")
    if not slash or executable.lower() == ELEMENT_SERVER.lower():
        executable = ELEMENT_SERVER
    if not (_WORD.fullmatch(executable) and _WORD.fullmatch(instance)):
        findings.error(name.line, f'server "{name.text}" is not INSTANCE or Executable/INSTANCE')
    return f"{executable}/{instance}"


def _modes(entry: dict[str, Node], findings: Findings) -> Iterator[Property]:
    for attribute, kind in MODES.items():
        if not (given := findings.text(entry.get(attribute), attribute)):
            continue
        try:
            if attribute == "simulationMode":
                mode = kind(values.boolean(given.text))
            else:
                mode = values.member(kind)(given.text)
        except ValueError as error:
            findings.error(given.line, f"{attribute} {error}")
        else:
            yield Property(MEMORIZED, (Text(str(mode.value), given.line),), given.line, attribute)


def _dsconfig(root: Fields, findings: Findings) -> Facility:
    top = findings.keys(root, "a dsconfig file", _DSCONFIG_KEYS)
    devices: list[Device] = []
    for instance, classes in _dsconfig_servers(top["servers"], findings):
        server = _server(instance, findings)
        for tango_class, members in findings.pairs(classes, f"server {server}"):
            _word(tango_class, "class", findings)
            for name, node in findings.pairs(members, f"class {tango_class.text}"):
                known = ("properties", "attribute_properties", "alias")
                entry = findings.keys(node, "a device", known)
                properties = tuple(_properties(entry, "attribute_properties", findings))
                alias = _word(entry.get("alias"), "alias", findings)
                devices.append(Device(name, tango_class, server, properties, alias))
    class_properties = _classes(top.get("classes"), "attribute_properties", findings)
    return Facility(_default_name(findings), tuple(devices), class_properties, is_dsconfig=True)


def _dsconfig_servers(servers: Node, findings: Findings) -> Iterator[tuple[Text, Node]]:
    """dsconfig's first layout has `Server/instance` as one key, and its second has two levels."""
    for name, node in findings.pairs(servers, "servers"):
        if "/" in name.text:
            yield name, node
        else:
            for instance, classes in findings.pairs(node, f"server {name.text}"):
                yield Text(f"{name.text}/{instance.text}", instance.line), classes


def _classes(
    node: Node | None, attributes_key: str, findings: Findings
) -> dict[str, tuple[Property, ...]]:
    classes = {}
    for name, value in findings.pairs(node, "classes"):
        _word(name, "class", findings)
        entry = findings.keys(value, "a class", ("properties", attributes_key))
        classes[name.text] = tuple(_properties(entry, attributes_key, findings))
    return classes


def _properties(
    entry: dict[str, Node], attributes_key: str, findings: Findings
) -> Iterator[Property]:
    groups = [("", entry.get("properties"))]
    for attribute, node in findings.pairs(entry.get(attributes_key), attributes_key):
        if _word(attribute, "attribute", findings):
            groups.append((attribute.text, node))
    for owner, group in groups:
        for name, node in findings.pairs(group, f"attribute {owner}" if owner else "properties"):
            given = _values(node, name.text, findings)
            if _word(name, "property", findings) and given:
                yield Property(name.text, given, name.line, owner)


def _values(node: Node | None, name: str, findings: Findings) -> tuple[Text, ...]:
    """Read one value, a list of them, or a block with one on each line."""
    found: list[Text] = []
    for item in node.items if isinstance(node, Items) else [node] if node else []:
        if not isinstance(item, Text):
            findings.error(item.line, f"{name} takes text or a list; quote text that holds ': '")
        elif item.is_null:
            if item.text:
                findings.warn(
                    item.line, f"{item.text} gives {name} no value; quote it if it is text"
                )
        else:
            found += item.lines() if "\n" in item.text else [item]
    if name.lower() == "rules":  # An AlarmHandler reads them as UTF-8.
        found = [replace(value, text=encoded_rule(value.text)) for value in found]
    for value in found:
        if odd := _NOT_FOR_TANGO.search(value.text):
            findings.error(value.line, f'{name} holds "{odd[0]}", and Tango stores only Latin-1')
    return tuple(found)


def _word(node: Node | None, what: str, findings: Findings) -> Text | None:
    word = findings.text(node, what)
    if word and not _WORD.fullmatch(word.text):
        findings.error(word.line, f'{what} "{word.text}" is not a name of letters, digits, _ and -')
        return None
    return word
