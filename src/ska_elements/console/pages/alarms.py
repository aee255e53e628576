"""The alarm list, and where its alarms are sent."""

import json
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.rules.rule import BANDS
from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Scope
from ska_elements.console.standing import Alarm, Tally
from ska_elements.parsing.names import short_name

_ROWS = 100
_TILES = 400
_SHOWN: dict[str, Callable[[Alarm], bool]] = {
    "current": lambda alarm: alarm.state.annunciated or alarm.blind or alarm.protecting,
    "annunciated": lambda alarm: alarm.state.annunciated,
    "unacknowledged": lambda alarm: alarm.unacknowledged,
    "blind": lambda alarm: alarm.blind,
    "shelved": lambda alarm: alarm.state is AlarmState.SHELVED,
    "suppressed": lambda alarm: alarm.state is AlarmState.SUPPRESSED_BY_DESIGN,
    "out of service": lambda alarm: alarm.state is AlarmState.OUT_OF_SERVICE,
    "all": lambda alarm: True,
}
_GROUPINGS: dict[str, Callable[[Alarm], Iterable[str]]] = {
    "element": lambda alarm: alarm.elements,
    "group": lambda alarm: alarm.details["groups"] or ["(no group)"],
}


def alarms(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    everything, shown = element.alarms(), view.choice("show", _SHOWN)
    band, by = view.choice("band", ("", *BANDS.values())), view.choice("by", ("", *_GROUPINGS))
    within = {kind: name for kind in (*_GROUPINGS, "device") if (name := view.get(kind))}
    unfiltered = list(filter(_SHOWN[shown], everything))
    found = view.search(
        (alarm, alarm.words)
        for alarm in unfiltered
        if band in ("", alarm.band)
        and all(_belongs(alarm, kind, name) for kind, name in within.items())
    )
    portion = view.portion([] if by else sorted(found, key=lambda alarm: alarm.urgency), _ROWS)
    doubts = element.doubts()
    waiting = [each for each in portion.rows if each.unacknowledged and each.handler not in doubts]
    tallies = Tally.by(found, _GROUPINGS[by]) if by else {}
    tiles = sorted(tallies.items(), key=lambda item: (item[1].urgency, item[0]))
    handlers = element.handlers()
    return {
        "alarms": portion,
        "tiles": view.portion(tiles, _TILES),
        "shown": shown,
        "band": band,
        "by": by,
        "within": within,
        "counts": {name: sum(map(test, everything)) for name, test in _SHOWN.items()},
        "filtered_out": len(unfiltered) - len(found),
        "waiting": waiting,
        "waiting_targets": _by_handler(waiting),
        "handlers": handlers,
        "notices": [(h.name, line) for h in handlers for line in _notices(h.value("ruleNotices"))],
    }


def rules(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    errors = [(each.name, error) for each in element.handlers() for error in each.rule_errors]
    return {"errors": view.portion(errors, _ROWS)}


def notifications(element: Element, scope: Scope, view: View) -> dict[str, Any]:
    handlers = sorted(element.handlers(), key=lambda h: (not h.failing_routes, not h.muted_until))
    return {"handlers": view.portion(handlers, _ROWS)}


def _belongs(alarm: Alarm, kind: str, name: str) -> bool:
    """A device's alarms are those whose formula names it or has a pattern for it, or its rules."""
    if kind != "device":
        return name in _GROUPINGS[kind](alarm)
    sources = (alarm.handler, *alarm.details["sources"])
    return any(fnmatchcase(name.lower(), short_name(each).lower()) for each in sources)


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
