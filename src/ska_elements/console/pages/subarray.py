"""One subarray: its resources, its configuration, and the commands that its state allows."""

import json
from dataclasses import replace
from typing import Any

from ska_elements.console.device import Device
from ska_elements.console.element import Element
from ska_elements.console.pages import commands
from ska_elements.console.pages.commands import Command
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.observing.table import EMPTY, GUIDELINES, IDLE, SKA

_WATCHED = (
    *("obsState", "obsModes", "assignedResources", "configuredCapabilities", "devicesToStop"),
    *("currentConfiguration", "configureSchema", "scanSchema", "waitingFor"),
)
_SCHEMAS = {"Configure": "configureSchema", "Reconfigure": "configureSchema", "Scan": "scanSchema"}
_NEED_ON = ("AssignResources", "Configure", "Scan")
"""Under SKA's table."""


def subarray(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    device = element.devices.get(view.get("name").lower())
    if not device:
        return {"device": None}
    lives = {name: scope.watch(f"{device.name}/{name}") for name in _WATCHED if device.has(name)}
    values = {name: lives[name].value if name in lives else None for name in _WATCHED}
    is_ska = "obsState" in lives and EMPTY in lives["obsState"].feed.labels
    pools = [each for _, each in element.tree if each.has("availableResources")]
    free = [scope.watch(f"{each.name}/availableResources").value or () for each in pools]
    choices = {
        "AssignResources": [name for names in free for name in names],
        "ReleaseResources": values["assignedResources"],
        "ReleaseAllResources": values["assignedResources"],
        "Abandon": values["devicesToStop"],
    }
    offered = {each.name: each for each in commands.offered(scope, device).value or ()}
    allowed = [
        _with_form(offered[name], values, choices.get(name))
        for name in _allowed(device, is_ska)
        # Nothing to release or abandon. What can be assigned may be known to a master out of sight.
        if name in offered and (choices.get(name, True) or name == "AssignResources")
    ]
    configuration = _object(values["currentConfiguration"])
    return {
        "device": device,
        "facts": values,
        "configuration": json.dumps(configuration, indent=2, ensure_ascii=False),
        "commands": allowed,
        "can_cancel": "CancelCommand" in offered,
        "recent": commands.recent(scope, device, view),
    }


def _allowed(device: Device, is_ska: bool) -> list[str]:
    state, observing = device.label("State"), device.label("obsState")
    if state in ("", "FAULT", "INIT"):
        return []
    rows = (SKA if is_ska else GUIDELINES).rows
    names = [name for name, row in rows.items() if observing in row.allowed_in]
    if state == "DISABLE":
        return [name for name in names if name == "Abandon"]
    if is_ska and state not in ("ON", "ALARM"):
        return ["On", *(name for name in names if name not in _NEED_ON)]
    return names + ["Standby", "Off"] * (is_ska and observing in (EMPTY, IDLE))


def _with_form(command: Command, values: dict[str, Any], choices: Any) -> Command:
    """Put a form made from a schema, or a list to pick from, in place of the field for text."""
    if command.field is None:
        return command
    if command.name in _SCHEMAS and (schema := _object(values[_SCHEMAS[command.name]])):
        is_patch = command.name == "Reconfigure"
        start = values["currentConfiguration"] if command.name == "Configure" else ""
        return replace(command, field={"schema": schema, "start": start, "isPatch": is_patch})
    if choices:
        is_json = not command.field.get("lines")
        return replace(command, field={"pick": list(choices), "key": "resources" * is_json})
    return replace(command, field={**command.field, "required": True})


def _object(text: Any) -> dict[str, Any]:
    try:
        parsed = json.loads(text)
    except (ValueError, TypeError, RecursionError):
        return {}
    return parsed if isinstance(parsed, dict) else {}
