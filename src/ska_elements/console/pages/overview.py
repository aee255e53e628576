"""The device tree, the subarrays and the most urgent alarms."""

import heapq
from typing import Any

from ska_elements.console.device import Device
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope

_ROWS = 200
_ALARMS = 5

_MAINTENANCE = ("MAINTENANCE", "ENGINEERING")
"""Our label and that of SKA's present software."""


def overview(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    abnormal = view.choice("show", ("all", "abnormal")) == "abnormal"
    rows = view.search(
        ((depth, device), f"{device.name} {device.entry.tango_class}".lower())
        for depth, device in element.tree
        if not abnormal or not device.is_well or device.admin_mode in _MAINTENANCE
    )
    devices = [device for _, device in element.tree]
    annunciated = [alarm for alarm in element.alarms() if alarm.state.annunciated]
    return {
        "tree": view.portion(rows, _ROWS),
        "abnormal": sum(not device.is_well for device in devices),
        "maintained": [device.name for device in devices if device.admin_mode in _MAINTENANCE],
        "subarrays": [(device, _progress(device)) for device in devices if _is_subarray(device)],
        # Otherwise a few acknowledged alarms would keep every new one of lower priority off it.
        "urgent": heapq.nsmallest(
            _ALARMS, annunciated, key=lambda alarm: (not alarm.unacknowledged, alarm.urgency)
        ),
        "annunciated": len(annunciated),
    }


def _is_subarray(device: Device) -> bool:
    # Capabilities have an obsState too, and there are many of them.
    by_name = "subarray" in (device.entry.tango_class or device.name).lower()
    if not device.attributes:
        return by_name
    return device.has("obsState") and (by_name or device.has("assignedResources"))


def _progress(device: Device) -> int | None:
    percent = device.value("configurationProgress")
    return round(percent) if isinstance(percent, int | float) and 0 <= percent <= 100 else None
