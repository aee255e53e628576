"""What the database says about a facility's Logger, looked up once for a whole process."""

import contextlib
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import tango

from ska_elements.logs.record import LoggingLevel, Target, parse_level
from ska_elements.logs.syslog import Server
from ska_elements.runtime import database, directory
from ska_elements.runtime.worker import start_thread

REFRESH_PERIOD = 30.0
_STORAGE = "StorageLoggingTarget"


@dataclass(frozen=True, slots=True)
class Defaults:
    """The Logger that a device reports to, and what its properties ask of the device."""

    logger: str | None = None
    levels: dict[Target, LoggingLevel] = field(default_factory=dict)
    syslog: Server | None = None


Follower = Callable[[Defaults], None]

_followers: dict[Follower, str] = {}
_by_domain: dict[str, Defaults] = {}
_first = threading.Lock()


def follow(device: str, follower: Follower) -> None:
    """Tell `follower` of a device's defaults: before returning, and every so often."""
    if not tango.Util._UseDb or tango.Util._FileDb:
        follower(Defaults())
        return
    domain = _followers[follower] = device.lower().split("/")[0]
    if domain not in _by_domain or not tango.Util.instance().is_svr_starting():
        _look_up({domain})
    follower(_by_domain.get(domain, Defaults()))
    if _first.acquire(blocking=False):
        start_thread("logger directory", _refresh)


def unfollow(follower: Follower) -> None:
    """Stop telling. A call that has just been decided on may still come."""
    _followers.pop(follower, None)


def _refresh() -> None:
    while True:
        time.sleep(REFRESH_PERIOD)
        _look_up(set(_followers.copy().values()))
        for follower, domain in _followers.copy().items():
            follower(_by_domain.get(domain, Defaults()))


def _look_up(domains: set[str]) -> None:
    # While the database is down, nobody can change what it said.
    with contextlib.suppress(tango.DevFailed), directory.one_look(time.monotonic()):
        loggers = directory.devices_by_kind(["Logger"])["Logger"]
        for domain in domains:
            logger = directory.topmost(loggers, domain)
            _by_domain[domain] = _defaults_of(logger) if logger else Defaults()


def _defaults_of(logger: str) -> Defaults:
    names = [_STORAGE, *(each.default_property for each in Target)]
    with database.borrowed_database() as db:
        own = db.get_device_property(logger, names)
        shared = db.get_class_property(db.get_class_for_device(logger), names)

    def parsed(name: str, parse: Callable[[str], Any]) -> Any:
        try:
            return parse("".join(own[name] or shared[name]).strip())
        except ValueError:
            return None  # It is not set, or it has put the Logger in FAULT, which says why.

    levels = {target: parsed(target.default_property, parse_level) for target in Target}
    given = {target: level for target, level in levels.items() if level is not None}
    return Defaults(logger, given, parsed(_STORAGE, Server.parse))
