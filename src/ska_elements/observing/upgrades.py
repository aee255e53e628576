"""Upgrades devices in turn, and keeps a record of where each one stands."""

import contextlib
import dataclasses
import json
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Protocol

from ska_elements.actions.devices import Devices
from ska_elements.actions.perform import perform
from ska_elements.model import AdminMode, ElementError, Health, HealthState, Task
from ska_elements.model.tasks import Aborted, timestamp
from ska_elements.observing.upgrade_plan import Plan

VERSION_PATIENCE = 10.0
"""Seconds that a device has, after its last action, to report the version."""
_VERSION_PERIOD = 0.2
_LONGEST_MESSAGE = 500
_SOFTWARE_VERSION = "versionId"


class Stage(StrEnum):
    """Where a device stands in the latest Upgrade that named it."""

    PENDING = "PENDING"
    UPGRADING = "UPGRADING"
    DONE = "DONE"
    FAILED = "FAILED"
    NOT_ATTEMPTED = "NOT_ATTEMPTED"


@dataclass(frozen=True, slots=True)
class UpgradeStatus:
    """One line of upgradeStatus."""

    device: str
    version: str
    status: Stage
    time: str
    message: str = ""
    restore: str = ""
    """The adminMode that it had, for as long as an upgrade has it in MAINTENANCE."""

    @property
    def is_left(self) -> bool:
        """Whether an upgrade has given up on it in MAINTENANCE."""
        return bool(self.restore) and self.status is not Stage.UPGRADING

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, line: str) -> "UpgradeStatus":
        """Read what `to_json` wrote, or raise ValueError."""
        with contextlib.suppress(TypeError):
            read = cls(**json.loads(line))
            if read.restore in ("", *AdminMode.__members__) and isinstance(read.device, str):
                return dataclasses.replace(read, status=Stage(read.status))
        raise ValueError(f"{line[:100]} is not the status of an upgrade")


class Site(Protocol):
    """What upgrades need beside actions. Each method may block, and raise ElementError."""

    def withhold(self, device: str) -> AbstractContextManager[object]:
        """Keep a device from being booked, or refuse if it is."""

    def read_mode(self, device: str) -> AdminMode: ...

    def write_mode(self, task: Task, device: str, mode: AdminMode) -> None: ...

    def versions(self, device: str) -> Mapping[str, Any]:
        """Read the attributes that may hold its version."""

    def save(self, lines: list[str]) -> None: ...

    def show(self, lines: list[str], health: Health) -> None:
        """Publish the record. This one neither blocks nor raises."""


class Upgrades:
    """A device whose upgrade fails stays in MAINTENANCE, since nobody knows what it runs.

    The record is stored before each device is touched, so a master that is killed finds out later
    which one it left, and which mode a second attempt has to restore.
    """

    def __init__(
        self,
        devices: Devices,
        site: Site,
        stored: Iterable[UpgradeStatus] = (),
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._devices = devices
        self._site = site
        self._clock = clock
        self._lock = threading.RLock()
        self._statuses = {status.device: status for status in stored}
        self._give_up("the master stopped meanwhile")
        self._show()

    def run(self, task: Task, plan: Plan) -> str:
        """Go through a plan. The first failure raises ElementError, and ends the rest."""
        names = list(plan.actions)
        for name in names:
            self._set(name, Stage.PENDING, version=plan.version)
        for number, name in enumerate(names):
            try:
                task.progress(100 * number / len(names))
                self._upgrade(task, plan, name)
            except (Aborted, Exception) as error:
                if not isinstance(error, Aborted):
                    self._set(name, Stage.FAILED, str(error))
                self._give_up(str(error))
                with contextlib.suppress(ElementError):  # It is then found as interrupted.
                    self._store()
                if not isinstance(error, ElementError | ValueError):
                    raise
                text = f"Upgrade failed for {name}: {error}"
                if self._statuses[name].restore:
                    text += ". It is left in MAINTENANCE"
                if left := names[number + 1 :]:
                    text += f". Not attempted: {', '.join(left)}"
                raise ElementError(getattr(error, "reason", "Failed"), text) from None
        return f"at version {plan.version}: {', '.join(names)}"

    def has_left(self, device: str) -> bool:
        """Whether an upgrade has given up on a device in MAINTENANCE."""
        return device in self._statuses and self._statuses[device].is_left

    def review(self) -> None:
        """Cease to tell of the devices that somebody has taken out of MAINTENANCE. This blocks."""
        with self._lock:
            left = [status for status in self._statuses.values() if status.is_left]
        for status in left:
            if not self._is_in_maintenance(status.device):
                with self._lock, contextlib.suppress(ElementError):
                    if self._statuses[status.device] is status:
                        self._statuses[status.device] = dataclasses.replace(status, restore="")
                        self._store()

    def _is_in_maintenance(self, device: str) -> bool:
        try:
            return self._site.read_mode(device) is AdminMode.MAINTENANCE
        except ElementError:  # One that never came back may have been written off as NOT_FITTED.
            return not self._devices.memorized_admin_mode(device).disables

    def _upgrade(self, task: Task, plan: Plan, name: str) -> None:
        site = self._site
        with site.withhold(name):
            before, mode = site.versions(name), site.read_mode(name)
            if mode is AdminMode.MAINTENANCE and (owed := self._statuses[name].restore):
                mode = AdminMode[owed]
            earlier = self._statuses[name]
            self._set(name, Stage.UPGRADING, restore=mode.name)
            try:
                self._store()
                site.write_mode(task, name, AdminMode.MAINTENANCE)
            except ElementError as error:
                if error.reason != "OutcomeUnknown":
                    self._set(name, Stage.UPGRADING, restore=earlier.restore)
                raise
            perform(task, self._devices, plan.actions[name], plan.fields, find=lambda _: [name])
            attribute = self._await_version(task, name, plan.version, before)
            site.write_mode(task, name, mode)
            self._set(name, Stage.DONE, f"{attribute} is {plan.version}", restore="")
            self._store()

    def _await_version(self, task: Task, name: str, version: str, before: Mapping[str, Any]) -> str:
        deadline = self._clock() + VERSION_PATIENCE
        while True:
            try:
                return confirm_version(version, before, self._site.versions(name))
            except ElementError:
                if self._clock() >= deadline:
                    raise
            task.sleep(_VERSION_PERIOD)

    def _give_up(self, why: str) -> None:
        for name, status in list(self._statuses.items()):
            if status.status is Stage.UPGRADING:
                self._set(name, Stage.FAILED, why)
            elif status.status is Stage.PENDING:
                self._set(name, Stage.NOT_ATTEMPTED)

    def _set(self, name: str, stage: Stage, message: str = "", **changes: str) -> None:
        with self._lock:
            kept = self._statuses.get(name, UpgradeStatus(name, "", stage, ""))
            changes |= {"time": timestamp(self._clock()), "message": message[:_LONGEST_MESSAGE]}
            self._statuses[name] = dataclasses.replace(kept, status=stage, **changes)

    def _store(self) -> None:
        with self._lock:
            self._site.save(self._show())

    def _show(self) -> list[str]:
        lines = [status.to_json() for status in self._statuses.values()]
        # MAINTENANCE hides a device from health and from alarms, so someone has to be told.
        reasons = tuple(
            f"{name} is left in MAINTENANCE by an upgrade that failed; see upgradeStatus"
            for name, status in self._statuses.items()
            if status.is_left
        )
        self._site.show(lines, Health(HealthState.DEGRADED, reasons) if reasons else Health())
        return lines


def confirm_version(version: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Name the attribute that shows a device to be at a version, or raise ElementError.

    One that had that value all along may be about something else, such as the hardware. So it
    counts only if the device reports no other version, but for that of its Tango server.
    """
    equal = [name for name, value in now.items() if _is_version(value, version)]
    if changed := [name for name in equal if not _is_version(before.get(name), version)]:
        return changed[0]
    own = [name for name in now if name != _SOFTWARE_VERSION] or list(now)
    if own and set(own) <= set(equal):
        return own[0]
    if not now:
        raise ElementError("Failed", "it has no attribute that matches VersionAttributes")
    found = ", ".join(f"{name} is {value}" for name, value in now.items())
    advice = "; narrow VersionAttributes to the one that counts" if equal else ""
    raise ElementError("Failed", f"it does not report version {version}: {found}{advice}")


def _is_version(value: Any, version: str) -> bool:
    if isinstance(value, int | float):
        with contextlib.suppress(ValueError):
            return value == float(version)
    return isinstance(value, str) and value.strip() == version
