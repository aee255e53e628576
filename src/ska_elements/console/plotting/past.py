"""What archivers and alarm handlers know of a range of time. The calls block."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tango

from ska_elements.alarms.rules.rule import BANDS
from ska_elements.console.plotting.points import Points
from ska_elements.formula.parser import parse_tree
from ska_elements.formula.tree import thresholds
from ska_elements.model import ElementError
from ska_elements.parsing.names import matcher, short_name
from ska_elements.runtime.database import explain, is_unreachable
from ska_elements.runtime.proxies import device_proxy

MOST_MARKS = 40
_ENTRIES = 2000
_HISTORY_TIMEOUT_MS = 60_000
"""Giving up on a week's reduction after Tango's 3 s, to ask again, would only pile them up."""

Limits = tuple[tuple[str, float], ...]
"""Levels, each with its title."""


class NotArchived(ElementError):
    """Every archiver has answered, and none has the attribute."""


@dataclass(frozen=True, slots=True)
class Archived:
    steps: Points
    unit: str
    labels: tuple[str, ...]
    others: list[str]
    """The names of its histories in other facilities."""


@dataclass(frozen=True, slots=True)
class Mark:
    """The rise of an alarm."""

    time: float
    tag: str
    band: str


def history(
    archivers: Sequence[str], name: str, since: float, until: float, points: int | None
) -> Archived:
    """Ask each archiver until one has the attribute. Without `points` it gives every row."""
    query = {"name": name, "since": since, "until": until, **({"points": points} if points else {})}
    failures = {}
    for archiver in archivers:
        try:
            proxy = device_proxy(archiver)
            proxy.set_timeout_millis(_HISTORY_TIMEOUT_MS)
            found = json.loads(proxy.command_inout("GetHistory", json.dumps(query)))
        except tango.DevFailed as error:
            failures[archiver] = explain(error)
            continue
        labels = ("false", "true") if "boolean" in found["types"][0] else tuple(found["labels"])
        return Archived(archived_steps(found), found["unit"], labels, found.get("others", []))
    is_absent = all("is not in the archive" in text for text in failures.values())
    reasons = "; ".join(f"{archiver}: {text}" for archiver, text in failures.items())
    raise (NotArchived if is_absent else ElementError)("NoHistory", reasons)


def archived_steps(found: dict[str, Any]) -> Points:
    """Turn GetHistory's intervals into steps that touch each minimum and maximum."""
    points: list[tuple[float, Any]] = []
    for stamp, low, high, last in zip(
        *(found[key] for key in ("time", "minimum", "maximum", "value")), strict=True
    ):
        points += [(stamp, extreme) for extreme in (low, high) if extreme not in (None, last)]
        points.append((stamp, last if isinstance(last, int | float) else None))
    if points:
        points.append((max(points[-1][0], found["known_until"] or 0), None))
    x, y = np.array(points, float).reshape(-1, 2).T
    return x, y


def rises(
    handler: str, names: Collection[str], tag: str, since: float, until: float
) -> tuple[list[Mark], bool]:
    """Find the alarms that these attributes raised, or that have a tag, and whether that is all."""
    proxy, query = device_proxy(handler), {"since": since, "until": until, "limit": _ENTRIES}
    entries = json.loads(proxy.command_inout("GetJournal", json.dumps(query)))
    is_all = len(entries) < _ENTRIES
    if tag and not is_all:  # A flood must not hide the alarm that the plot was opened for.
        entries += json.loads(proxy.command_inout("GetJournal", json.dumps({**query, "tag": tag})))
    marks = {
        Mark(entry["time"], entry["tag"], BANDS.get(entry["priority"], "high"))
        for entry in entries
        if entry["event"] == "rise"
        and (
            entry["tag"].lower() == tag.lower()
            or any(short_name(name).lower() in names for name in entry["inputs"])
        )
    }
    return list(marks), is_all


def rule_limits(handler: str, tag: str, names: Collection[str]) -> dict[str, Limits]:
    """The levels with which a rule compares each attribute now; none if the handler lacks it."""
    try:
        rule = json.loads(device_proxy(handler).command_inout("GetAlarmRule", tag))
    except tango.DevFailed as error:
        if is_unreachable(error):
            raise
        return {}
    found = dict.fromkeys(thresholds(parse_tree(rule["formula"])))
    return {
        name: tuple(
            (f"{rule['tag']} {operator}", level)
            for pattern, operator, level in found
            if matcher([short_name(pattern)])(name)
        )
        for name in names
    }
