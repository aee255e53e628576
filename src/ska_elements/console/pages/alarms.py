"""The alarm list, the journal and the ISA-18.2 figures."""

import json
import time
from collections.abc import Callable, Iterable
from typing import Any

from ska_elements.alarms import report
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.console.standing import Alarm
from ska_elements.runtime.proxies import device_proxy

_ROWS = 100
_FIGURES_PERIOD = 10
_SHOWN: dict[str, Callable[[Alarm], bool]] = {
    "current": lambda alarm: alarm.state.annunciated or alarm.blind or alarm.protecting,
    "unacknowledged": lambda alarm: alarm.unacknowledged,
    "blind": lambda alarm: alarm.blind,
    "shelved": lambda alarm: alarm.state is AlarmState.SHELVED,
    "suppressed": lambda alarm: alarm.state is AlarmState.SUPPRESSED_BY_DESIGN,
    "out of service": lambda alarm: alarm.state is AlarmState.OUT_OF_SERVICE,
    "all": lambda alarm: True,
}
_BANDS = ("low", "medium", "high")


def alarms(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    everything, shown = element.alarms(), view.choice("show", _SHOWN)
    bands = _BANDS[_BANDS.index(view.choice("priority", _BANDS)) :]
    unfiltered = list(filter(_SHOWN[shown], everything))
    found = view.search((alarm, alarm.words) for alarm in unfiltered if alarm.band in bands)
    portion = view.portion(sorted(found, key=lambda alarm: alarm.urgency), _ROWS)
    doubts = element.doubts()
    waiting = [each for each in portion.rows if each.unacknowledged and each.handler not in doubts]
    return {
        "alarms": portion,
        "shown": shown,
        "counts": {name: sum(map(test, everything)) for name, test in _SHOWN.items()},
        "filtered_out": len(unfiltered) - len(found),
        "waiting": waiting,
        "waiting_targets": _by_handler(waiting),
        "notices": {each.name: _notices(each.value("ruleNotices")) for each in element.handlers()},
    }


def journal(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = [handler.name for handler in element.handlers()]
    if not (name := view.choice("handler", names)):
        return {"handlers": names}
    before, tag = view.number("before"), view.get("tag").strip() or None
    query = json.dumps({"tag": tag, "before": before and int(before), "limit": _ROWS})
    answer = scope.ask(
        (name, query),
        scope.watch(f"{name}/lastJournalId").reading,
        lambda: json.loads(device_proxy(name).GetJournal(query))[::-1],
    )
    return {"handlers": names, "handler": name, "entries": answer, "size": _ROWS}


def figures(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    def ask(name: str) -> Any:
        rate = scope.watch(f"{name}/annunciationRate").reading
        return scope.ask(name, (rate, time.monotonic() // _FIGURES_PERIOD), lambda: _figures(name))

    return {"answers": {handler.name: ask(handler.name) for handler in element.handlers()}}


def _figures(name: str) -> dict[str, Any]:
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
    rows = [(*row, missed.get(row[0], False)) for row in report.table(summary)[1:]]
    return {"rate": summary["rate"], "flood": summary["flood"], "rows": rows}


def _notices(lines: Any) -> list[str]:
    try:
        return [str(json.loads(line)) for line in lines or ()]
    except (ValueError, TypeError):
        return ["ruleNotices cannot be read"]


def _by_handler(alarms: Iterable[Alarm]) -> dict[str, list[str]]:
    tags: dict[str, list[str]] = {}
    for alarm in alarms:
        tags.setdefault(alarm.handler, []).append(alarm.target)
    return tags
