"""One device: its attributes, a plot of some of them, and its commands."""

from typing import Any

from ska_elements.console.element import Element
from ska_elements.console.pages import commands
from ska_elements.console.pages.attributes import attribute_row
from ska_elements.console.pages.plot import listed, page_link, plot
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.devices.bridge.device import Bridge

_ROWS = 50
_STANDARD = frozenset(("State", "Status", "Init", *dir(Bridge)))


def device(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    found = element.devices.get(view.get("name").lower())
    if not found:
        return {"device": None}
    name, offered = found.name, commands.offered(scope, found)
    names = view.search(found.attributes.items())
    portion = view.portion(sorted(names, key=_is_housekeeping), _ROWS)
    matching = view.search((each, each.name.lower()) for each in offered.value or ())
    plotted = [f"{name}/{each}" for each in listed(view.get("plot"))]
    shown = plot(element, scope, view, plotted) if plotted else None
    return {
        "device": found,
        "attributes": portion,
        "rows": [attribute_row(each, scope.watch(f"{name}/{each}")) for each in portion.rows],
        "commands": sorted(matching, key=lambda command: _is_housekeeping(command.name)),
        "offered": offered,
        "recent": commands.recent(scope, found, view),
        "plot": shown,
        "plot_page": page_link(view, plotted),
        "figure": shown.drawing.json if shown and shown.drawing else "",
    }


def _is_housekeeping(name: str) -> bool:
    """Whether every bridge has it. Those come after what makes this one what it is."""
    return name in _STANDARD
