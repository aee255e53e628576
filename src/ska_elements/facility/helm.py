"""A facility as values for the chart in charts/ska-elements."""

import json
import re
import zlib
from typing import Any

from ska_elements.facility.check import class_and_bases
from ska_elements.facility.containers import Bundle
from ska_elements.facility.description import ELEMENT_SERVER, Facility
from ska_elements.facility.writer import class_entries, device_entry
from ska_elements.model import ElementError

MAX_OBJECT_BYTES = 2**20
"""What Kubernetes lets a ConfigMap or a Secret hold."""

# Upper bounds of what the chart adds: to the ConfigMap, and to the compressed release.
_TEXT_PER_SERVER, _PACKED_PER_SERVER, _PACKED_CHART = 400, 400, 32 * 2**10
_ESCAPED_BY_HELM = re.compile("[<>&\u2028\u2029]")


def as_values(bundle: Bundle) -> dict[str, Any]:
    facility = bundle.facility
    servers = {
        unit.name: {
            "server": unit.server,
            "devices": {d.name.text: device_entry(d) for d in facility.devices_of(unit.server)},
            "instrumentPorts": [{"port": port, "protocol": kind} for port, kind in unit.ports],
            "files": list(unit.files),
            "healthEndpoint": _needs_to_be_told(facility, unit.server),
        }
        for unit in bundle.units
    }
    values = {
        "facility": facility.name,
        "external": list(facility.external),
        "classes": class_entries(facility),
        "servers": {name: _filled(server) for name, server in servers.items()},
        "files": bundle.files,
    }
    refuse_too_large(values := _filled(values))
    return values


def _needs_to_be_told(facility: Facility, server: str) -> bool:
    """Any program with one of our devices has the endpoint. The chart knows only ElementServer."""
    kinds = (class_and_bases(device.own_class) for device in facility.devices_of(server))
    return not server.startswith(f"{ELEMENT_SERVER}/") and any("ElementDevice" in k for k in kinds)


def refuse_too_large(values: dict[str, Any]) -> None:
    """Raise ElementError for values that Kubernetes would refuse only as they are installed.

    The chart puts the facility and its files in one ConfigMap. Helm keeps the values and all that
    it rendered in one Secret, compressed and in base64.
    """
    servers = values.get("servers", {}).values()
    devices = {
        name: entry | {"server": server["server"]}
        for server in servers
        for name, entry in server["devices"].items()
    }
    rest = {key: values.get(key) for key in ("facility", "external", "classes")}
    text = json.dumps(rest | {"devices": devices}, indent=2, ensure_ascii=False)
    facility = _ESCAPED_BY_HELM.sub(lambda found: f"\\u{ord(found[0]):04x}", text).encode()
    files = "".join(values.get("files", {}).values()).encode()
    plain = len(facility) + len(files) + _TEXT_PER_SERVER * len(servers)
    packed = 2 * len(zlib.compress(facility)) + 3 * len(zlib.compress(files))
    packed += _PACKED_CHART + _PACKED_PER_SERVER * len(servers)
    for size, holder in ((plain, "the chart's ConfigMap"), (packed * 4 // 3, "Helm's Secret")):
        if size > MAX_OBJECT_BYTES:
            largest = max(devices, key=lambda name: len(json.dumps(devices[name])))
            raise ElementError(
                "TooLarge",
                f"the facility would take {size // 2**10 + 1} KiB in {holder}, and Kubernetes"
                f" allows {MAX_OBJECT_BYTES // 2**10}. Its largest device is {largest}. Keep long"
                " lists of rules in a RuleFile in a volume, and give its absolute path there, or"
                " split the facility",
            )


def _filled(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}
