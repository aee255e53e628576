"""Runs a facility on this machine: its database, its registration and its servers."""

import contextlib
import errno
import fcntl
import os
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ska_elements.facility.control import listening
from ska_elements.facility.database import connected, is_running, registered_devices
from ska_elements.facility.description import Facility
from ska_elements.facility.device_servers import DeviceServers
from ska_elements.facility.embedded import TABLES, erase_passwords
from ska_elements.facility.fork_server import ForkServer
from ska_elements.facility.hangs import (
    HUNG_AFTER,
    Ask,
    ask_database,
    ask_device_server,
    watch_for_hangs,
)
from ska_elements.facility.passwords import DATABASE_URL, password_variables, without_passwords
from ska_elements.facility.paths import with_state_directory
from ska_elements.facility.registration import is_registered, merge_lists, register
from ska_elements.facility.supervisor import Server, Supervisor
from ska_elements.facility.survey import Report, survey
from ska_elements.model import ElementError
from ska_elements.runtime.server import health
from ska_elements.storage.sqlite import find_damage

_SETTLING = 5.0
"""Seconds that devices get to find their instruments and each other before they are listed."""
EMBEDDED = "embedded"
"""One name for the embedded database's list, so that renaming the facility forgets nothing."""
_LOST = "the memorized modes, the bookings and what was set in Jive"

Say = Callable[[str], None]


@dataclass(frozen=True, slots=True)
class Place:
    """Where a facility runs."""

    state: Path
    """An absolute folder for the embedded database, the logs and the devices' own files."""
    tango_host: str
    is_embedded: bool
    """Whether the database is ours to start, and holds this facility alone."""
    listen: str | None = None
    """The address for device servers, if it is not loopback."""
    companions: tuple[Server, ...] = ()
    """Other programs to keep running beside the device servers."""
    hung_after: float = HUNG_AFTER
    """Seconds of running time for which a server may be stuck before it is restarted."""


def run_facility(
    facility: Facility, place: Place, say: Say, started: Callable[[list[Report], list[str]], None]
) -> None:
    """Run until a signal. `started` gets the devices' reports, and the servers that are not up."""
    ended = threading.Event()

    def watch(server: Server, ask: Ask | None = None) -> None:
        ask = ask or ask_device_server(place.tango_host, server.name)
        watch_for_hangs(server, ask, place.hung_after, ended)

    def adopt(server: Server) -> None:
        supervisor.add(server)
        watch(server)

    ours = DeviceServers(_environment(place), place.state / "logs", place.listen, adopt)
    hosts = [ours.add(name, password_variables(facility, name)) for name in facility.servers]
    servers = [*hosts, *place.companions]
    facility = without_passwords(facility)
    with _locked(place.state), Supervisor(say) as supervisor, contextlib.ExitStack() as stack:
        # After the supervisor has unblocked its signals, since the forks inherit the mask.
        fork_server = supervisor.fork_server = ForkServer(_environment(place))
        stack.callback(fork_server.close)
        stack.callback(ended.set)
        if place.is_embedded:
            watch(_start_database(supervisor, facility, place), ask_database(place.tango_host))
        with connected(place.tango_host) as db:
            _refuse_if_running(db, facility)
            if place.is_embedded and _has_run(place) and not is_registered(db, EMBEDDED):
                say(f"warning: {place.state / 'tango.db'} has been replaced, so {_LOST} are lost")
            _register(db, facility, place, say)
            supervisor.each_round = stack.enter_context(
                listening(db, facility.name, str(place.state), place.is_embedded, ours.answer)
            )
        for server in hosts:
            watch(server)
        supervisor.start(servers)
        fork_server.close()
        reports = _settled_reports(supervisor, facility, place, say)
        started(reports, [server.name for server in servers if not server.is_ready])
        supervisor.run_until(lambda: False)


@contextlib.contextmanager
def _locked(state: Path) -> Iterator[None]:
    if max(str(state)) > "\xff":
        raise ElementError("BadFolder", f"Tango stores only Latin-1, so it cannot store {state}")
    try:
        (state / "devices").mkdir(parents=True, exist_ok=True)
        lock = (state / "lock").open("w")
    except OSError as error:
        text = f"cannot keep state in {state}: {error.strerror}; choose a --state-dir"
        raise ElementError("BadFolder", text) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ElementError("InUse", f"a running facility already uses {state}") from None
        yield


def _has_run(place: Place) -> bool:
    """Whether device servers have been started from this state folder."""
    return any((place.state / "logs").glob("*.*.log"))


def _start_database(supervisor: Supervisor, facility: Facility, place: Place) -> Server:
    host, _, port = place.tango_host.rpartition(":")
    try:
        socket.create_server((host, int(port))).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        text = f"the database cannot listen on {place.tango_host}: {cause}"
        if error.errno == errno.EADDRINUSE:
            text += "; choose another --port, or use a running database with up --tango-host"
        raise ElementError("CannotListen", text) from None
    file = place.state / "tango.db"
    failure = f"the embedded database did not start on {file}"

    def check() -> None:
        if damage := find_damage(file, TABLES):
            raise OSError(f"{damage}. Restore it from a copy, or move it away and lose {_LOST}")
        if database.deaths and not file.exists():
            raise OSError(f"{file} is gone. Restore it, or start `up` again and lose {_LOST}")

    environment = _environment(place) | {"PYTANGO_DATABASE_NAME": str(file)}
    environment.pop("ORBendPoint", None)
    command = [sys.executable, "-Pm", "databaseds.database", "2"]
    # In microseconds. After each request omniORB polls twenty times for a second one that could be
    # served beside it, which is of no use here.
    command += ["-ORBconnectionWatchPeriod", "1000000"]
    log = place.state / "logs" / "database.log"
    database = Server("database", command, environment, log, check=check)
    try:
        check()
        erase_passwords(file, _url_owners(facility))
    except (OSError, sqlite3.Error) as error:
        raise ElementError("NoDatabase", f"{failure}: {error}") from None
    supervisor.start([database])
    if not database.is_ready:
        raise ElementError("NoDatabase", f"{failure}: {_last_error(database)}")
    return database


def _url_owners(facility: Facility) -> set[str]:
    owners = [*facility.classes.items(), *((d.name.text, d.properties) for d in facility.devices)]
    key = "", DATABASE_URL.lower()
    return {name.lower() for name, given in owners if any(each.key == key for each in given)}


def _last_error(server: Server) -> str:
    lines = server.output().decode(errors="replace").splitlines()
    errors = [line.strip() for line in lines if "Error" in line]
    return f"{errors[-1]}; see {server.log}" if errors else f"see {server.log}"


def _environment(place: Place) -> dict[str, str]:
    own = {"TANGO_HOST": place.tango_host, "PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
    # Every server would ask for the one port.
    return {name: text for name, text in os.environ.items() if name != health.VARIABLE} | own


def _refuse_if_running(db: Any, facility: Facility) -> None:
    """Leave the configuration alone if Starter, or another `up`, runs one of these servers."""
    admins = {f"dserver/{server.lower()}" for server in facility.servers}
    admins |= {device.name.text.lower() for device in facility.devices}
    for name in sorted(admins.intersection(registered_devices(db))):
        info = db.get_device_info(name)
        if info.exported and is_running(db, name):
            text = f"{info.ds_full_name} is already running on {info.host}, pid {info.pid}; stop it"
            raise ElementError("AlreadyRunning", text)


def _register(db: Any, facility: Facility, place: Place, say: Say) -> None:
    facility = with_state_directory(facility, place.state, None if place.is_embedded else db)
    name = EMBEDDED if place.is_embedded else facility.name
    if place.is_embedded:
        merge_lists(db, facility.name, into=name)
    plan = register(db, replace(facility, name=name), prune=place.is_embedded)
    say(f"registered {len(facility.devices)} devices, with {len(plan.changes) or 'no'} changes")
    for removal in plan.removals:
        fate = "removed" if place.is_embedded else "warning: the database still has"
        say(f"{fate} {removal.text}, which the file no longer has")
        if place.is_embedded and removal.lost:
            say(f"  with it went {', '.join(removal.lost)}")
    for text in plan.warnings:
        say(f"warning: {text}")


def _settled_reports(
    supervisor: Supervisor, facility: Facility, place: Place, say: Say
) -> list[Report]:
    deadline = time.monotonic() + _SETTLING
    reports: list[Report] = []

    def has_settled() -> bool:
        try:
            reports[:] = survey(place.tango_host, (each.name.text for each in facility.devices))
        except ElementError as error:  # the servers go on without their database
            say(f"warning: {error}")
            return True
        return time.monotonic() > deadline or all(report.is_well for report in reports)

    supervisor.run_until(has_settled)
    return reports
