"""Decides when a server that `up` runs has hung, and is not merely busy or short of processor."""

import threading
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.facility.answers import ServerCheck
from ska_elements.facility.supervisor import Server
from ska_elements.runtime.database import explain, open_database
from ska_elements.runtime.running_time import RunningTime
from ska_elements.runtime.worker import start_thread

HUNG_AFTER = 60.0
_PERIOD = 5.0
_TO_START = 10
"""How many times as long a start may take, since one that is cut short may never succeed."""

Ask = Callable[[], str]
"""Says what is wrong with a server, or nothing. It may block for some seconds."""


def watch_for_hangs(server: Server, ask: Ask, hung_after: float, end: threading.Event) -> None:
    """Mark a server as hung when it has been in trouble for that much running time without a break.

    Each server has a thread, so that one that is silent delays no verdict on another.
    """

    def watch() -> None:
        clock, timed = None, None
        while not end.wait(min(_PERIOD, hung_after / 4)) and not server.is_forgotten:
            process, is_ready = server.process, server.is_ready
            if not (process and not server.is_starting() and (trouble := ask())):
                clock = None
            elif clock is None or timed != (process, is_ready):
                clock, timed = RunningTime(process.pid), (process, is_ready)
            elif clock.read() >= hung_after * (1 if is_ready else _TO_START):
                server.hung = process, trouble if is_ready else "it has never got ready"

    start_thread(f"watch {server.name}", watch)


def ask_database(tango_host: str) -> Ask:
    def ask() -> str:
        try:
            open_database(tango_host).import_device("sys/database/2")
        except tango.DevFailed as error:
            return explain(error)
        return ""

    return ask


def ask_device_server(tango_host: str, name: str) -> Ask:
    check = ServerCheck(name)
    db: Any = None

    def ask() -> str:
        nonlocal db
        try:
            if db is None:
                db = open_database(tango_host)
            if trouble := check.trouble(db):
                db.import_device(f"dserver/{name}")
        except tango.DevFailed:
            # It may only be waiting for the database, and could not start again without it.
            db = None
            return ""
        return trouble

    return ask
