"""A facility as values for the chart in charts/ska-elements."""

from typing import Any

from ska_elements.facility.containers import Bundle
from ska_elements.facility.writer import class_entries, device_entry


def as_values(bundle: Bundle) -> dict[str, Any]:
    facility = bundle.facility
    servers = {
        unit.name: {
            "server": unit.server,
            "devices": {d.name.text: device_entry(d) for d in facility.devices_of(unit.server)},
            "instrumentPorts": [{"port": port, "protocol": kind} for port, kind in unit.ports],
            "files": list(unit.files),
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
    return _filled(values)


def _filled(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value}
