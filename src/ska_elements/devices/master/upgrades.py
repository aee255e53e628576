"""Connects a master's upgrades to Tango."""

from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from typing import Any

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.master.life_cycle import read_matching
from ska_elements.devices.master.stored import StoredLines
from ska_elements.model import AdminMode, Health, Task
from ska_elements.observing.pool import Pool
from ska_elements.observing.upgrades import Upgrades, UpgradeStatus
from ska_elements.parsing.names import matcher
from ska_elements.runtime.subscribe import admin_modes, stored_modes
from ska_elements.runtime.subscribe.remote import Remote


def open_upgrades(
    master: ElementDevice,
    remote: Remote,
    pool: Pool,
    version_attributes: Iterable[str],
    children: Collection[str],
) -> Upgrades:
    """Load the record, without the devices that are children no more."""
    stored = StoredLines(master.get_name(), "upgradeStatus", "the status of the upgrade")
    try:
        statuses = [UpgradeStatus.from_json(line) for line in stored.load()]
    except ValueError as error:
        raise ValueError(f"{stored} cannot be read: {error}") from None
    site = _Site(master, remote, pool, version_attributes, stored)
    return Upgrades(remote, site, (status for status in statuses if status.device in children))


class _Site:
    def __init__(
        self,
        master: ElementDevice,
        remote: Remote,
        pool: Pool,
        version_attributes: Iterable[str],
        stored: StoredLines,
    ) -> None:
        self._master, self._remote, self._pool, self._stored = master, remote, pool, stored
        self._is_version = matcher(version_attributes)

    def withhold(self, device: str) -> AbstractContextManager[object]:
        return self._pool.withhold(device)

    def read_mode(self, device: str) -> AdminMode:
        return admin_modes.read_mode(self._remote, device)

    def write_mode(self, task: Task, device: str, mode: AdminMode) -> None:
        is_stored = admin_modes.write_mode(self._remote, task, device, mode)
        if is_stored and mode is AdminMode.MAINTENANCE:
            task.sleep(2 * stored_modes.PERIOD)  # for alarm handlers to learn of it

    def versions(self, device: str) -> dict[str, Any]:
        found = read_matching(self._remote, device, self._is_version)
        return {name: value for name, value in found.items() if not isinstance(value, list)}

    def save(self, lines: list[str]) -> None:
        self._stored.save(lines)

    def show(self, lines: list[str], health: Health) -> None:
        self._master.publish("upgradeStatus", lines)
        self._master.set_health("upgrades", health)
