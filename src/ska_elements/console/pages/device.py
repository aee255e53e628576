"""One device: its attributes, a plot of one of them, and its commands."""

import time
from dataclasses import dataclass
from typing import Any

import tango

from ska_elements.console import typed, words
from ska_elements.console.actions import type_name
from ska_elements.console.element import Element
from ska_elements.console.pages.plot import plot
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Live, Scope
from ska_elements.devices.bridge.device import Bridge
from ska_elements.model import Quality
from ska_elements.parsing.arguments import form_of
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.proxies import device_proxy

_ROWS = 50
_UNSAID = ("No description", "No unit", "Not specified", "Uninitialised", "(not documented)")
_STANDARD = frozenset(("State", "Status", "Init", *dir(Bridge)))
_COMMANDS_PERIOD = 30
_MESSAGES = ("Status", "healthInfo", "ruleErrors", "alarmSummary", "alarm", "alarmDisabled")
"""Attributes that hold sentences for people. The value of any other is shown as it is."""


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    live: Live
    label: str = ""
    description: str = ""
    unit: str = ""
    text: str = ""
    can_plot: bool = False
    field: dict[str, Any] | None = None
    """The form field for writing it."""


@dataclass(frozen=True, slots=True)
class Command:
    name: str
    description: str
    field: dict[str, Any] | None


def device(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    found = element.devices.get(view.get("name").lower())
    if not found:
        return {"device": None}
    name = found.name
    version = (found.attributes, found.in_contact, time.monotonic() // _COMMANDS_PERIOD)
    offered = scope.ask(name, version, lambda: _commands(name))
    names = view.search(found.attributes.items())
    portion = view.portion(sorted(names, key=_is_housekeeping), _ROWS)
    commands = view.search((each, each.name.lower()) for each in offered.value or ())
    plotted = view.get("plot") if found.has(view.get("plot")) else ""
    return {
        "device": found,
        "attributes": portion,
        "rows": [_row(each, scope.watch(f"{name}/{each}")) for each in portion.rows],
        "commands": sorted(commands, key=lambda command: _is_housekeeping(command.name)),
        "offered": offered,
        "plotted": plotted and _row(plotted, scope.watch(f"{name}/{plotted}")),
        "plot": plotted and plot(element, scope, view, f"{name}/{plotted}"),
    }


def _is_housekeeping(name: str) -> bool:
    """Whether every bridge has it. Those come after what makes this one what it is."""
    return name in _STANDARD


def _row(name: str, live: Live) -> Row:
    info, labels = live.feed.info, live.feed.labels
    if info is None:
        return Row(name, live)
    element, rank = form_of(type_name(info.data_type), int(info.data_format))
    is_valid = live.reading and live.reading.quality is not Quality.INVALID
    field = None
    if info.writable in (tango.AttrWriteType.WRITE, tango.AttrWriteType.READ_WRITE):
        field = typed.field(element, rank, labels)
    text = words.value_text(live.value, labels, info.format) if is_valid else ""
    return Row(
        name,
        live,
        info.label if info.label.lower() != name.lower() else "",
        _said(info.description),
        _said(info.unit),
        unescaped(text) if name in _MESSAGES else text,
        element not in ("String", "Encoded"),
        field,
    )


def _commands(name: str) -> list[Command]:
    return [
        Command(
            each.cmd_name,
            _said(each.in_type_desc),
            typed.field(*form_of(type_name(each.in_type))),
        )
        for each in device_proxy(name).command_list_query()
        if each.cmd_name not in ("State", "Status")
    ]


def _said(text: str) -> str:
    return "" if text in _UNSAID or text.lower() == "none" else text
