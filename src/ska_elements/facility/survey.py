"""Asks devices how they are, as any Tango client would."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import tango

from ska_elements.facility.database import aliases_in, connected, registered_devices
from ska_elements.model import AdminMode, ControlMode, HealthState, Quality, effective_mode
from ska_elements.model.admin_mode import NOT_SET
from ska_elements.parsing import names
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.database import STOCK_DEVICES, explain
from ska_elements.runtime.parallel import fan_out
from ska_elements.runtime.proxies import device_proxy
from ska_elements.runtime.subscribe.stored_modes import read_stored_mode

NOT_RUNNING = "not running"
NO_ANSWER = "no answer"
STUCK = "stuck"

_ATTRIBUTES = (
    *("State", "Status", "healthState", "healthInfo"),
    *("adminMode", "controlMode", "simulationMode", "testMode"),
)
# What a report's other fields already say. It would crowd out the causes.
_SAID = re.compile(
    r"\s*|The device is in \w+ state\.|(.*: )?(simulationMode is TRUE|adminMode is not set): .*"
)
_TANGOS_OWN = ("dserver/", "sys/database/")


@dataclass(frozen=True, slots=True)
class Report:
    """One device's condition. What it does not have, or could not say, is empty."""

    name: str
    tango_class: str = ""
    children: tuple[str, ...] = ()
    state: str = NO_ANSWER
    health: str = ""
    admin_mode: str = ""
    """Its own, or else the one that the database keeps for it."""
    flags: tuple[str, ...] = ()
    """SIMULATED, LOCAL and TEST."""
    reasons: tuple[str, ...] = ()

    @property
    def is_well(self) -> bool:
        if self.state == "DISABLE" and self.admin_mode in ("OFFLINE", "NOT_FITTED", "RESERVED"):
            return True  # as it was told to be
        troubled = (STUCK, NOT_RUNNING, NO_ANSWER, "INIT", "UNKNOWN", "FAULT", "ALARM")
        return self.state not in troubled and self.health in ("", "OK")

    @property
    def passes_check(self) -> bool:
        """Whether it is well, or somebody has taken it out of service, as roll-ups see it."""
        return self.is_well or self.admin_mode in (
            "OFFLINE",
            "MAINTENANCE",
            "NOT_FITTED",
            "RESERVED",
        )


def survey(tango_host: str, only: Iterable[str] | None = None) -> list[Report]:
    """Report on some devices or all of a database's, and on their children wherever they are."""
    reports = look_up(tango_host, only)
    if "," in tango_host:  # A server that is down is waited for once, and not for each device.
        with connected(tango_host) as db:
            tango_host = f"{db.get_db_host()}:{db.get_db_port()}"
    questions = {each.name: partial(_ask, tango_host, each) for each in reports}
    return [answer.result() for answer in fan_out("a survey", questions).values()]


def look_up(tango_host: str, only: Iterable[str] | None = None) -> list[Report]:
    """List the same devices with what the database alone knows of them."""
    found: dict[str, Report] = {}
    with connected(tango_host) as db, aliases_in(tango_host):
        registered = set(registered_devices(db))
        if only is None:
            only = (name for name in registered if not name.startswith(_TANGOS_OWN))
        ahead = [name.lower() for name in only]
        while ahead:
            if (name := ahead.pop()) not in found:
                found[name] = _entry(db, name, tango_host) if name in registered else Report(name)
                ahead += found[name].children
    return [r for r in found.values() if r.name not in STOCK_DEVICES or r.state != NOT_RUNNING]


def as_tree(reports: Sequence[Report]) -> Iterator[tuple[int, Report]]:
    """Put each device, with its depth, under the first master that has it as a child."""
    unseen = {report.name: report for report in reports}
    children = {child for report in reports for child in report.children}
    # Devices that are children come last, and are roots only if they form a loop.
    for root in sorted(reports, key=lambda r: (r.name in children, not r.children, r.name)):
        stack = [(0, root.name)]
        while stack:
            depth, name = stack.pop()
            if report := unseen.pop(name, None):
                yield depth, report
                stack += [(depth + 1, child) for child in reversed(report.children)]


def _entry(db: Any, name: str, tango_host: str) -> Report:
    info = db.get_device_info(name)
    children = []
    for line in db.get_device_property(name, "Children")["Children"]:
        with contextlib.suppress(ValueError):  # the master's own Status reports a bad name
            child = names.device_name(line.strip())
            prefix = names.facility_of(child)
            is_own = prefix and set(names.databases(prefix)) & set(names.databases(tango_host))
            children.append(names.short_name(child) if is_own else child)
    state, mode = NO_ANSWER if info.exported else NOT_RUNNING, read_stored_mode(db, name)
    stored = "" if mode is None else mode.name
    return Report(name, info.class_name, tuple(children), state, admin_mode=stored)


def _ask(tango_host: str, report: Report) -> Report:
    if report.state == NOT_RUNNING:
        return report
    try:
        device = device_proxy(report.name, tango_host)
        replies = device.read_attributes(_ATTRIBUTES)
    except tango.DevFailed as error:
        return replace(report, reasons=(explain(error),))
    read = {
        name: reply.value
        for name, reply in zip(_ATTRIBUTES, replies, strict=True)
        if not reply.has_failed and reply.value is not None
    }
    flags = {
        "SIMULATED": read.get("simulationMode") == 1,
        "LOCAL": read.get("controlMode") == ControlMode.LOCAL,
        "TEST": read.get("testMode") == 1,
    }
    admin_mode = _label(AdminMode, read.get("adminMode", ""))
    if (mode := AdminMode.__members__.get(admin_mode)) is not None:
        quality = Quality(int(replies[_ATTRIBUTES.index("adminMode")].quality))
        admin_mode = admin_mode if effective_mode(mode, quality) is mode else NOT_SET
    report = replace(
        report,
        state=str(read.get("State", "UNKNOWN")),
        health=_label(HealthState, read.get("healthState", "")),
        admin_mode=admin_mode or report.admin_mode,
        flags=tuple(flag for flag, is_set in flags.items() if is_set),
    )
    if stuck := _stuck(device, report.name) if report.health else ():
        return replace(report, state=STUCK, health="", reasons=stuck)
    if report.is_well:
        return report
    info = (report.health != "OK" and read.get("healthInfo")) or read.get("Status", "")
    lines = info.split("\n") if isinstance(info, str) else map(str, info)
    return replace(report, reasons=tuple(unescaped(x) for x in lines if not _SAID.fullmatch(x)))


def _stuck(device: tango.DeviceProxy, name: str) -> tuple[str, ...]:
    """Ask what is stuck, of the device or of all its server. Its State and health are then old."""
    try:
        lines = device.command_inout("CheckServer")
    except tango.DevFailed:  # It is another program's.
        return ()
    return tuple(x for x in lines if f" {names.short_name(name)} " in x.lower() or "publisher" in x)


def _label(kind: type[HealthState | AdminMode], value: object) -> str:
    return next((member.name for member in kind if member == value), str(value))
