"""Carries out a Logger's three commands that set other devices' logging levels."""

import concurrent.futures
import functools
from collections.abc import Callable, Sequence
from typing import Any

import tango

from ska_elements.logs.record import LoggingLevel, Target
from ska_elements.model import ElementError
from ska_elements.parsing.names import facility_of
from ska_elements.runtime import database
from ska_elements.runtime.parallel import fan_out
from ska_elements.runtime.proxies import connect, device_proxy

Request = list[tuple[str, LoggingLevel]]

MAX_PATTERNS = 1000
_FAILURES_NAMED = 20
_INFRASTRUCTURE = ("dserver/", "sys/database/", "sys/access_control/")


def read_request(levels: Sequence[int], patterns: Sequence[str]) -> Request:
    """Pair each pattern with its level, or raise ValueError."""
    if not 0 < len(patterns) <= MAX_PATTERNS or len(levels) not in (1, len(patterns)):
        raise ValueError(f"give 1 to {MAX_PATTERNS} names, with one level or one for each")
    if wrong := [level for level in levels if level not in tuple(LoggingLevel)]:
        raise ValueError(f"{wrong[0]} is not a level from 0 (OFF) to 5 (DEBUG)")
    each = [LoggingLevel(int(level)) for level in levels] * (len(patterns) // len(levels))
    return list(zip((pattern.strip().lower() for pattern in patterns), each, strict=True))


class LevelSetter:
    """Writes the attribute of our devices, and stands in for it on plain Tango devices."""

    def __init__(self, logger: str) -> None:
        self._logger = logger.lower()
        self._plain: dict[str, dict[Target, LoggingLevel]] = {}

    def plain_levels(self, device: str) -> dict[Target, LoggingLevel]:
        """The levels that have been set for a plain device."""
        return self._plain.get(device, {})

    def set(self, target: Target, request: Request, below: list[str], timeout: float) -> list[str]:
        """Set the devices of this facility, and have the Loggers `below` set theirs. It blocks."""
        jobs: dict[str, Callable[[], list[str]]] = {
            name: functools.partial(self._set_one, name, target, level)
            for name, level in _devices(request, below).items()
        }
        for logger in below:
            if theirs := _for_element(request, facility_of(logger)):
                jobs[logger] = functools.partial(_pass_on, logger, target, theirs)
        attempts = {name: functools.partial(_attempt, job) for name, job in sorted(jobs.items())}
        calls = fan_out(self._logger, attempts)
        concurrent.futures.wait(calls.values(), timeout)
        done, failures = [], []
        for name, call in calls.items():
            names, why = call.result() if call.done() else ([], "no reply yet; outcome unknown")
            done += names
            failures += [f"{name}: {why}"] if why else []
        if failures:
            named = "; ".join(failures[:_FAILURES_NAMED])
            text = f"{target.attribute} was set on {len(done)}, but not on {len(failures)}: {named}"
            raise ElementError("DeviceFailed", text)
        if not done:
            raise ElementError("NoMatch", f"no device matches {', '.join(p for p, _ in request)}")
        return sorted(set(done))

    def _set_one(self, name: str, target: Target, level: LoggingLevel) -> list[str]:
        proxy = device_proxy(name)
        if target.attribute.lower() in map(str.lower, proxy.get_attribute_list()):
            proxy.write_attribute(target.attribute, int(level))
            return [name]
        # Tango has one level for all targets, so the device sends enough for each and we sort it.
        before = {Target.ELEMENT: LoggingLevel(proxy.get_logging_level())}
        levels = self._plain[name] = before | self.plain_levels(name) | {target: level}
        if not any(each.lower().endswith(self._logger) for each in proxy.get_logging_target()):
            proxy.add_logging_target(f"device::{self._logger}")
        proxy.set_logging_level(int(max(levels.values())))
        return [name]


def _devices(request: Request, below: list[str]) -> dict[str, LoggingLevel]:
    """Where patterns overlap, the later one counts."""
    devices: dict[str, LoggingLevel] = {}
    idle = database.idle_stock_devices(database.own_database())
    for pattern, level in request:
        if not (facility := facility_of(pattern)):
            found = database.find_devices(pattern)
            skipped = idle | {name for name in found if name.startswith(_INFRASTRUCTURE)}
            devices |= {name: level for name in found if name == pattern or name not in skipped}
        elif facility not in map(facility_of, below):
            raise ValueError(f"{facility} is not the facility of any of elementLoggers")
    return devices


def _for_element(request: Request, facility: str) -> Request:
    own = database.own_database()
    if facility == f"tango://{own.get_db_host()}:{own.get_db_port()}/".lower():
        # Its devices are ours too, and have been dealt with unless the pattern has a prefix.
        request = [each for each in request if facility_of(each[0])]
    return [(p.removeprefix(facility), at) for p, at in request if facility_of(p) in ("", facility)]


def _pass_on(logger: str, target: Target, request: Request) -> list[str]:
    argument: Any = [[int(level) for _, level in request], [pattern for pattern, _ in request]]
    try:
        names = connect(logger).command_inout(f"Set{target.attribute}", argument)
    except tango.DevFailed as error:
        if error.args[0].reason == "NoMatch":
            return []
        raise
    return [name if facility_of(name) else facility_of(logger) + name for name in names]


def _attempt(job: Callable[[], list[str]]) -> tuple[list[str], str]:
    try:
        return job(), ""
    except tango.DevFailed as error:
        return [], database.explain(error)
