"""The records that a Logger keeps."""

import json
from typing import Any

from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.runtime.proxies import device_proxy

_ROWS = 200
_LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR", "FATAL")


def logs(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    names = [logger.name for logger in element.offering("logRecords", "Logger")]
    if not (name := view.choice("logger", names)):
        return {"loggers": names}
    source = view.get("source").strip()
    given = {
        "level": view.choice("level", _LEVELS),
        "source": source if "*" in source or not source else f"*{source}*",
        "text": view.get("find").strip(),
        "until": view.number("until"),
        "limit": _ROWS,
    }
    query = json.dumps({key: value for key, value in given.items() if value})
    # The event says when to ask; the Logger filters, since it has the records that came before.
    news = scope.watch(f"{name}/logRecords").reading
    answer = scope.ask(
        (name, query),
        None if given["until"] else news,
        lambda: json.loads(device_proxy(name).GetLogs(query))["records"][::-1],
    )
    logger = element.devices[name]
    state = logger.label("State")
    return {
        "loggers": names,
        "logger": name,
        "levels": _LEVELS,
        "records": answer,
        "size": _ROWS,
        "paused": given["until"],
        "failure": logger.lost
        or answer.failure
        or (f"its State is {state}" if state in ("DISABLE", "FAULT") else ""),
    }
