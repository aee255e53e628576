"""What Subarray and ElementSubarray share, which is all but their commands and states."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.subarray.base import ObservingDevice
from ska_elements.devices.subarray.host import DeviceHost
from ska_elements.devices.subarray.resources import Resources
from ska_elements.model import DataType
from ska_elements.observing.equipment import Equipment
from ska_elements.observing.pool import MAX_RESOURCES, MAX_TYPES, capability_type
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting


class PooledDevice(ObservingDevice):
    """Observes with resources from the master's pool, and with its capabilities."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "2")
    SubID = optional_setting(str, "Its identifier. Capability devices with the same are its own.")
    CapabilityTypes = list_setting(capability_type, "The types of capability that it can invoke.")
    Master = optional_setting(
        device_name,
        "The master that owns the pool. Unset, the topmost one in this device's domain.",
    )

    assignedResources = published(
        DataType.STRING, "Resources", "The devices that it has.", shape=(MAX_RESOURCES,)
    )
    configuredCapabilities = published(
        DataType.STRING, "Capabilities", "Its instances, as TYPE:count.", shape=(MAX_TYPES,)
    )

    @classmethod
    def conflicts(cls, settings: Any) -> Iterator[tuple[str, int, str]]:
        yield from super().conflicts(settings)
        if len(settings.CapabilityTypes) > MAX_TYPES:
            yield "CapabilityTypes", MAX_TYPES, f"has more than {MAX_TYPES} lines"
        if settings.Master and settings.Master.startswith("tango://"):
            yield "Master", 0, "must be in this database; give it as domain/family/member"

    @property
    def resources(self) -> tuple[str, ...]:
        """The names of the devices that are assigned."""
        return self.__resources.names

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        self.__resources.start(stack)

    def activate(self, stack: ExitStack) -> None:
        super().activate(stack)
        self.__resources.activate()

    def _make_equipment(self, host: DeviceHost) -> Equipment:
        self.__resources = Resources(self, host)
        return self.__resources.equipment
