"""Puts a facility's servers under Starter, which Astor drives."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import tango

from ska_elements.facility.check import class_and_bases
from ska_elements.facility.database import is_running, proxy, registered_devices
from ska_elements.facility.description import Facility
from ska_elements.facility.registration import Change, DatabaseKey

# Devices connect in any order. With this one, Astor's Stop All, which goes backwards, ends the
# alarm handler before its inputs and the logger last.
_LEVELS = {"Logger": 1, "Archiver": 1, "ElementMaster": 3, "AlarmHandler": 4}
_OTHERS = 2
_STARTERS_LEVELS = "5"


def plan_starters(
    db: Any, facility: Facility, default_host: str | None
) -> tuple[list[Change], list[str]]:
    """Return what puts each server that has a host under its Starter, and warnings."""
    changes: list[Change] = []
    warnings: list[str] = []
    existing = set(registered_devices(db))
    for server in facility.servers:
        placement = facility.placement(server)
        present = _present(db, server, existing)
        host = placement.host or default_host or (placement.level and present and present[0])
        if not host:
            if placement.level:
                warnings.append(f"{server} has a level and no host, so no Starter will run it")
            continue
        level = placement.level or (present[1] if present else _default_level(facility, server))
        warnings += _placement_warnings(db, host, level, existing)
        if present and (_short(present[0]), present[1]) == (_short(host), level):
            continue
        admin = f"dserver/{server}"
        if admin.lower() in existing and is_running(db, admin):
            running_on = db.get_device_info(admin).host
            if _short(running_on) != _short(host):
                warnings.append(f"{server} runs on {running_on}; stop it to move it to {host}")
                continue
        was = ["level {1} on {0}".format(*present)] if present else []
        text = f"start {server} at level {level} on {host}"
        place = partial(_place, db, server, host, level)
        changes.append(Change(text, place, was, key=DatabaseKey("server", server)))
    return changes, list(dict.fromkeys(warnings))


def controlling_hosts(db: Any, servers: list[str]) -> set[str]:
    """Name the hosts whose Starters control these servers."""
    existing = set(registered_devices(db))
    return {found[0] for server in servers if (found := _present(db, server, existing))}


def starter_of(db: Any, server: str) -> str | None:
    """Name the Starter that controls a server."""
    return next(map(_starter, controlling_hosts(db, [server])), None)


def notify_starter(db: Any, host: str) -> None:
    """Have a host's Starter read its list again. One that is not running does when it starts."""
    with contextlib.suppress(tango.DevFailed):
        proxy(db, _starter(host)).command_inout("UpdateServersInfo")


def _short(host: str) -> str:
    return host.partition(".")[0].lower()


def _starter(host: str) -> str:
    return f"tango/admin/{_short(host)}"


def _default_level(facility: Facility, server: str) -> int:
    return max(
        next((_LEVELS[k] for k in class_and_bases(device.own_class) if k in _LEVELS), _OTHERS)
        for device in facility.devices_of(server)
    )


def _present(db: Any, server: str, existing: set[str]) -> tuple[str, int] | None:
    if f"dserver/{server}".lower() not in existing:
        return None
    _, _, is_controlled, level = map(str.strip, db.command_inout("DbGetServerInfo", server)[:4])
    host = db.get_device_info(f"dserver/{server}").host
    return (host, int(level)) if is_controlled == "1" and level not in ("", "0") else None


def _placement_warnings(db: Any, host: str, level: int, existing: set[str]) -> Iterator[str]:
    if _starter(host) not in existing:
        yield f"the database has no Starter for {host} ({_starter(host)})"
    name = "NbStartupLevels"
    most = "".join(db.get_class_property("Starter", name)[name]).strip() or _STARTERS_LEVELS
    if most.isdecimal() and level > int(most):
        yield f"Starter has {most} levels ({name}), so it will not reach level {level}"


def _place(db: Any, server: str, host: str, level: int) -> None:
    admin = f"dserver/{server}"
    if not is_running(db, admin):
        # Starter looks for servers by the host that they last ran on, so this stands for a run.
        db.command_inout("DbExportDevice", [admin, "null", host, "0", "0"])
        db.unexport_server(server)
    info = tango.DbServerInfo()
    info.name, info.host, info.mode, info.level = server, host, 1, level
    db.put_server_info(info)
