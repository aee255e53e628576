"""A handler's journal."""

import json
from typing import Any

from ska_elements.alarms.journal.store import KEPT_EVENTS
from ska_elements.alarms.protections.states import Event
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.runtime.proxies import device_proxy

_ROWS = 100
_TIMEOUT_MS = 30_000
_EVENTS = {
    *("rise", "return", "suppress", "unsuppress", "out of service", "in service", "shelf expired"),
    *("input failed", "input restored", "command", "command failed"),
    *("notified", "notification failed", "notification restored"),
    *(event.value for event in Event),
    *KEPT_EVENTS,
}


def journal(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = [handler.name for handler in element.handlers()]
    if not (name := view.choice("handler", names)):
        return {"handlers": names}
    period, mistake = view.period()
    given = {
        **{key: view.get(key).strip() for key in ("tag", "user", "event")},
        "text": view.get("find").strip(),
        "before": int(view.number("before") or 0),
        "limit": _ROWS + 1,  # The last tells whether there are older ones.
        **period,
    }
    query = {key: value for key, value in given.items() if value}
    news = None if "before" in query else scope.watch(f"{name}/lastJournalId").reading
    answer = scope.ask((name, view.but()), news, lambda: _ask(name, query), sparing=True)
    rows = answer.value or []
    events = {*_EVENTS, *(row["event"] for row in rows), view.get("event")} - {""}
    return {
        "handlers": names,
        "handler": name,
        "entries": answer,
        "rows": rows[:_ROWS],
        "has_older": len(rows) > _ROWS,
        "events": sorted(events),
        "mistake": mistake,
        "is_filtered": bool(query.keys() - {"before", "limit"}),
    }


def _ask(name: str, query: dict[str, Any]) -> Any:
    proxy = device_proxy(name)
    proxy.set_timeout_millis(_TIMEOUT_MS)
    return json.loads(proxy.GetJournal(json.dumps(query)))[::-1]
