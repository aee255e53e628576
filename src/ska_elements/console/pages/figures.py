"""The ISA-18.2 figures of a handler's last day, with what each means."""

import json
import time
from dataclasses import dataclass
from typing import Any

from ska_elements.alarms import report
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.console.words import span
from ska_elements.runtime.proxies import device_proxy

_PERIOD = 10


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    target: str
    found: str
    meaning: str
    is_missed: bool
    tags: list[tuple[str, int | None]]
    """The alarms that it names, with their counts."""


def figures(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = [handler.name for handler in element.handlers()]
    if not (name := view.choice("handler", names)):
        return {"handlers": names}
    version = scope.watch(f"{name}/annunciationRate").reading, time.monotonic() // _PERIOD
    answer = scope.ask(name, version, lambda: _ask(name))
    return {"handlers": names, "handler": name, "answer": answer}


def _ask(name: str) -> dict[str, Any]:
    summary = json.loads(device_proxy(name).GetAlarmStats())
    total, worst = summary["annunciations"], sum(summary["worst"].values())
    missed = {
        "Average per ten minutes": summary["average_rate"] > 2,
        "Peak per ten minutes": summary["peak_rate"] > 10,
        "Time in flood": summary["flood_percent"] >= 1,
        "Chattering": bool(summary["chattering"]),
        "Fleeting": bool(summary["fleeting"]),
        "Stale now": len(summary["stale"]) >= 5,
        # With fewer than 200 annunciations, ten alarms cannot have so small a share.
        "Share of the ten worst": total >= 200 and worst > 0.05 * total,
    }
    tags = {
        "Chattering": summary["chattering"],
        "Fleeting": summary["fleeting"],
        "Stale now": dict.fromkeys(summary["stale"]),
        "Ten worst": summary["worst"],
    }
    meanings = _meanings(**summary["thresholds"])
    rows = [
        Figure(
            figure,
            target,
            found,
            meanings[figure],
            missed.get(figure, False),
            list(tags.get(figure, {}).items()),
        )
        for figure, target, found in report.table(summary)
        if figure in meanings
    ]
    return {**summary, "rows": rows, "covered": span(summary["seconds"])}


def _meanings(chatter: int, fleeting: float, stale: float) -> dict[str, str]:
    return {
        "Annunciations": "The times that an alarm called for an operator.",
        "Average per ten minutes": "The steady load. One operator can act on one or two.",
        "Peak per ten minutes": "The most annunciations in any ten minutes.",
        "Time in flood": "A flood lasts from over 10 in ten minutes until there are under 5.",
        "Chattering": f"Times that it rose {chatter} times in a minute. A deadband may help.",
        "Fleeting": f"Times that it returned within {fleeting:g} s. An on-delay may help.",
        "Stale now": f"In alarm for over {span(stale)}. Mend it, or take it out of service.",
        "Share of the ten worst": "Of all annunciations. Judged once there are 200.",
        "Ten worst": "The alarms that were annunciated most. Mending these helps most.",
        "Priority mix": "Of all annunciations. If many are high, priority tells nothing.",
    }
