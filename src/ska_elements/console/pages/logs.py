"""The records that a Logger keeps."""

import json
from typing import Any

from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.parsing.names import short_name
from ska_elements.runtime.proxies import device_proxy

_ROWS = 200
_LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR", "FATAL")
_TIMEOUT_MS = 15_000


def logs(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = [logger.name for logger in element.offering("logRecords", "Logger")]
    if not (name := view.choice("logger", names)):
        return {"loggers": names}
    source = view.get("source").strip().lower()
    period, mistake = view.period()
    given = {
        "level": view.choice("level", _LEVELS),
        "text": view.get("find").strip(),
        "before": int(view.number("before") or 0),
        "limit": _ROWS,
        **period,
    }
    query = {key: value for key, value in given.items() if value}
    is_paused = "before" in query or "until" in query
    # The event says when to ask; the Logger filters, since it has the records that came before.
    news = scope.watch(f"{name}/logRecords").reading
    is_device = source in element.devices
    answer = scope.ask(
        (name, view.but()),
        None if is_paused else news,
        lambda: _ask(name, short_name(source), is_device, query),
        sparing=True,
    )
    logger = element.devices[name]
    state = logger.label("State")
    return {
        "loggers": names,
        "logger": name,
        "levels": _LEVELS,
        "answer": answer.value,
        "paused": is_paused,
        "mistake": mistake,
        "failure": logger.lost
        or answer.failure
        or (f"its State is {state}" if state in ("DISABLE", "FAULT") else ""),
    }


def _ask(name: str, source: str, is_device: bool, query: dict[str, Any]) -> Any:
    proxy = device_proxy(name)
    proxy.set_timeout_millis(_TIMEOUT_MS)

    def get(**fields: Any) -> Any:
        return json.loads(proxy.GetLogs(json.dumps(fields)))

    if "*" in source or "?" in source:
        patterns = [source, f"*/{source}"]
    elif is_device or (source.count("/") == 2 and get(source=source, limit=1)["records"]):
        patterns = [source]  # A whole name, which is also the beginning of others: /1 and /10.
    else:
        patterns = [f"*{source}*"]
    return get(source=patterns, **query)
