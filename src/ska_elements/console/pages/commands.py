"""The commands that a device offers, and the long-running ones that it has been given."""

import contextlib
import json
import time
from dataclasses import dataclass
from typing import Any

from ska_elements.console import typed
from ska_elements.console.actions import type_name
from ska_elements.console.device import Device
from ska_elements.console.pages.attributes import said
from ska_elements.console.pages.view import View
from ska_elements.console.scope import Answer, Scope
from ska_elements.model.tasks import ResultCode
from ska_elements.parsing import values
from ska_elements.parsing.arguments import form_of, is_supported
from ska_elements.parsing.text import unescaped
from ska_elements.parsing.times import parse_instant
from ska_elements.runtime.database import own_database
from ska_elements.runtime.proxies import device_proxy

_COMMANDS_PERIOD = 30
_FINISHED_SHOWN = 5
_ALLOWED_BY = {"halt": "AllowHalt", "restart": "AllowRestart", "Shutdown": "AllowShutdown"}
_STAGES = {"lrcQueue": "QUEUED", "lrcExecuting": "IN_PROGRESS", "lrcFinished": ""}


@dataclass(frozen=True, slots=True)
class Command:
    name: str
    description: str
    field: dict[str, Any] | None


@dataclass(frozen=True, slots=True)
class Run:
    """One long-running command."""

    id: str
    name: str
    status: str
    submitted: float
    due: float | None
    finished: float | None
    progress: int | None
    result: str


def offered(scope: Scope, device: Device) -> Answer[list[Command]]:
    version = (device.attributes, device.in_contact, time.monotonic() // _COMMANDS_PERIOD)
    return scope.ask((Command, device.name), version, lambda: _commands(device.name))


def recent(scope: Scope, device: Device, view: View) -> dict[str, Any] | None:
    """Those that are under way, then the latest to have ended. None if it has no such commands."""
    if not all(map(device.has, _STAGES)):
        return None
    lives = {stage: scope.watch(f"{device.name}/{stage}") for stage in _STAGES}
    # The lists come one by one, so a command can be in two of them. The later stage counts.
    runs = {
        run.id: run
        for stage, live in lives.items()
        for line in live.value or ()
        if (run := _read(line, _STAGES[stage]))
    }
    ordered = sorted(runs.values(), key=lambda run: run.finished or run.submitted, reverse=True)
    ended = [run for run in ordered if run.finished is not None]
    shown = ended if view.get("runs") == "all" else ended[:_FINISHED_SHOWN]
    return {
        "runs": [run for run in ordered if run.finished is None] + shown,
        "left_out": len(ended) - len(shown),
        "failure": next(filter(None, (live.failure for live in lives.values())), ""),
    }


def _commands(name: str) -> list[Command]:
    found = device_proxy(name).command_list_query()
    left_out = {"State", "Status", *_forbidden(name, {each.cmd_name for each in found})}
    return [
        Command(each.cmd_name, said(each.in_type_desc), typed.field(*form))
        for each in found
        if each.cmd_name not in left_out
        and is_supported((form := form_of(type_name(each.in_type)))[0])
    ]


def _forbidden(name: str, commands: set[str]) -> list[str]:
    """Those that one of our bridges refuses, since no property allows them."""
    if not {"RequestBinary", "StartOperation"} <= commands:
        return []
    db, keys = own_database(), list(_ALLOWED_BY.values())
    own = db.get_device_property(name, keys)
    shared = db.get_class_property(db.get_class_for_device(name), keys)
    forbidden = []
    for command, key in _ALLOWED_BY.items():
        with contextlib.suppress(ValueError):
            if values.boolean("".join(own[key] or shared[key]).strip()):
                continue
        forbidden.append(command)
    return forbidden


def _read(line: str, status: str) -> Run | None:
    try:
        entry = json.loads(line)
        submitted, due, finished = (
            parse_instant(entry[key]) if key in entry else None
            for key in ("submitted_time", "scheduled_time", "finished_time")
        )
        status = status or str(entry["status"])
        match entry.get("result"):
            case [int(code), message] if code in tuple(ResultCode):
                result = unescaped(str(message))
                # SKA's devices call a command COMPLETED whatever its result.
                if status == "COMPLETED" and code != ResultCode.OK:
                    status = ResultCode(code).name
            case other:
                result = "" if other is None else json.dumps(other)
        progress = int(entry["progress"]) if "progress" in entry else None
        names = str(entry["uid"]), str(entry["name"])
        return Run(*names, status, submitted or 0, due, finished, progress, result)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        return None
