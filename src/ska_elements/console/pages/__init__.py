"""Each page is a function that gathers what the template of its name shows."""

from collections.abc import Callable
from typing import Any

from ska_elements.console.element import Element
from ska_elements.console.pages import (
    alarms,
    device,
    figures,
    journal,
    logs,
    overview,
    plot,
    subarray,
    value,
)
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope

__all__: list[str] = []

PAGES: dict[str, Callable[[Element, Scope, View], dict[str, Any]]] = {
    "overview": overview.overview,
    "alarms": alarms.alarms,
    "journal": journal.journal,
    "figures": figures.figures,
    "rules": alarms.rules,
    "notifications": alarms.notifications,
    "device": device.device,
    "value": value.value,
    "subarray": subarray.subarray,
    "plot": plot.plot_page,
    "logs": logs.logs,
}
