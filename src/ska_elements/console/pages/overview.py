"""The device tree, the subarrays and the most urgent alarms."""

import heapq
from collections import Counter
from typing import Any

from ska_elements.console.device import Device
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.console.standing import Alarm, Tally, element_of

_ROWS = 200
_ALARMS = 5
_FEW_ELEMENTS = 8
"""Up to this many, the tree itself shows them at a glance."""

_MAINTENANCE = ("MAINTENANCE", "ENGINEERING")
"""Our label and that of SKA's present software."""


def overview(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    abnormal = view.choice("show", ("all", "abnormal")) == "abnormal"
    rows = view.search(
        ((depth, device), f"{device.name} {device.entry.tango_class}".lower())
        for depth, device in element.tree
        if not abnormal or not device.is_well or device.admin_mode in _MAINTENANCE
        if view.get("element") in ("", element_of(device.name))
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
        "elements": _elements(devices, element.alarms()),
    }


def _elements(devices: list[Device], alarms: list[Alarm]) -> list[tuple[str, Tally, int]]:
    """Each element with its alarms and its number of abnormal devices, the troubled first."""
    unwell = Counter[str]()
    for device in devices:
        unwell[element_of(device.name)] += not device.is_well
    tallies = Tally.by(alarms, lambda alarm: alarm.elements)
    found = [(name, tallies.get(name) or Tally(), unwell[name]) for name in {*unwell, *tallies}]
    found.sort(key=lambda each: (each[1].urgency, not each[2], each[0]))
    return found if len(found) > _FEW_ELEMENTS else []


def _is_subarray(device: Device) -> bool:
    # Capabilities have an obsState too, and there are many of them.
    by_name = "subarray" in (device.entry.tango_class or device.name).lower()
    if not device.attributes:
        return by_name
    return device.has("obsState") and (by_name or device.has("assignedResources"))


def _progress(device: Device) -> int | None:
    percent = device.value("configurationProgress")
    return round(percent) if isinstance(percent, int | float) and 0 <= percent <= 100 else None
