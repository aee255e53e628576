"""Writes a facility as plain data, in our own form or in dsconfig's."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import yaml

from ska_elements.facility.description import MEMORIZED, MODES, Device, Facility, Property
from ska_elements.facility.reader import DSCONFIG_VERSION
from ska_elements.model import ElementError
from ska_elements.model.admin_mode import FIRST_VALUE


def as_dsconfig(facility: Facility) -> dict[str, Any]:
    """Make what json2tango reads, or raise ElementError for a name that it would refuse."""
    unfit = [d.name.text for d in facility.devices if re.search(r"[^\w.@/-]", d.name.text)]
    unfit += [name for name in facility.servers if re.search(r"[^\w-]", name.partition("/")[0])]
    if unfit:
        cause = (
            "takes only letters, digits, _ and - in a server's name, and . and @ too in a device's"
        )
        advice = f"rename {', '.join(unfit[:5])}, or use `ska-elements register`"
        raise ElementError("BadName", f"json2tango {cause}; {advice}")
    key = "attribute_properties"
    servers: dict[str, Any] = {}
    for server in facility.servers:
        executable, instance = server.split("/")
        classes = servers.setdefault(executable, {}).setdefault(instance, {})
        for device in facility.devices_of(server):
            # json2tango would put an implied `__value` over the mode that an operator has written.
            own = (replace(p, name=FIRST_VALUE) if p.is_implied else p for p in device.properties)
            entry = _alias(device) | _grouped(own, key)
            classes.setdefault(device.tango_class.text, {})[device.name.text] = entry
    head = {"_title": facility.name, "_version": int(DSCONFIG_VERSION), "servers": servers}
    classes = class_entries(facility, key)
    return head | ({"classes": classes} if classes else {})


def device_entry(device: Device) -> dict[str, Any]:
    """Make a device's entry in a facility file, without its server."""
    modes = {name: mode.name for name in MODES if (mode := device.mode(name)) is not None}
    written = {(name.lower(), MEMORIZED) for name in modes}
    rest = _grouped((each for each in device.properties if each.key not in written), "attributes")
    return {"class": device.tango_class.text} | _alias(device) | modes | rest


def class_entries(facility: Facility, attributes_key: str = "attributes") -> dict[str, Any]:
    return {
        name: _grouped(properties, attributes_key)
        for name, properties in facility.classes.items()
        if properties
    }


def as_yaml(data: Any) -> str:
    """Write YAML that reads the same in versions 1.1 and 1.2, which programs mix."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # PyYAML would leave 1e-6, 08 and y bare, and Go reads them as numbers and true.
        is_doubtful = data[:1] in "0123456789+." or data.lower() in ("y", "n")
        is_doubtful |= data[:1] == "-" and data[1:2] in "0123456789."
        style = "|" if "\n" in data else '"' if is_doubtful or not data.isprintable() else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def represent_list(self, data: Iterable[Any]) -> yaml.SequenceNode:
        items = list(data)
        is_short = all(isinstance(item, str) for item in items) and len(", ".join(items)) < 70
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=is_short)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)


def _alias(device: Device) -> dict[str, Any]:
    return {"alias": device.alias.text} if device.alias else {}


def _grouped(properties: Iterable[Property], attributes_key: str) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for each in properties:
        if each.attribute:
            group = entry.setdefault(attributes_key, {}).setdefault(each.attribute, {})
        else:
            group = entry.setdefault("properties", {})
        group[each.name] = each.texts
    return entry
