"""What was done in a period. A journal knows by whom; an archive knows only what and when."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from ska_elements.reports.alarms import actor
from ska_elements.reports.sources import Device, Journal
from ska_elements.reports.timeline import Period

_MODES = ("adminMode", "controlMode", "simulationMode", "testMode")
_ONE_REQUEST = 1.0
"""Like entries this close in time came from one request for several alarms."""


@dataclass(frozen=True, slots=True)
class Action:
    time: float
    who: str
    """Empty if that is not recorded."""
    what: str
    targets: list[str]
    remark: str


def journalled(journal: Journal, period: Period) -> list[Action]:
    found: list[Action] = []
    for entry in journal.entries:
        if actor(entry) and period.start <= entry["time"] < period.end:
            remark = "; ".join(filter(None, (entry["detail"], entry["comment"])))
            target = entry["tag"] or journal.handler
            new = Action(entry["time"], actor(entry), entry["event"], [target], remark)
            last = found[-1] if found else None
            if (
                last
                and (last.who, last.what, last.remark) == (new.who, new.what, new.remark)
                and new.time - last.time < _ONE_REQUEST
            ):
                last.targets.append(target)
            else:
                found.append(new)
    return found


def mode_changes(device: Device) -> Iterator[Action]:
    for mode in _MODES:
        known = [span for span in device.timeline(mode.lower()) if span.value is not None]
        for old, new in itertools.pairwise(known):
            if old.value != new.value:
                remark = f"it was {old.value}" + ", before a gap" * (old.end != new.start)
                yield Action(new.start, "", f"{mode} {new.value}", [device.name], remark)


def commands(device: Device) -> Iterator[Action]:
    """The long-running commands that were sent in the period, and ended in it."""
    lists = (span.value for span in device.timeline("lrcfinished") if span.value is not None)
    for text in dict.fromkeys(itertools.chain.from_iterable(lists)):
        try:
            entry = json.loads(text)
            sent = datetime.fromisoformat(entry["submitted_time"]).timestamp()
            name, status, result = str(entry["name"]), str(entry["status"]), entry.get("result")
        except (ValueError, LookupError, TypeError, RecursionError):
            continue  # The archive has cut it short, or it is not SKA's.
        if isinstance(result, list) and result and status != "COMPLETED":
            status += f": {result[-1]}"
        if sent >= device.period.start:
            yield Action(sent, "", name, [device.name], status)
