"""Capability: one function of an element, such as a receiver band or a subarray's beams."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.subarray.base import ObservingDevice
from ska_elements.devices.subarray.commands import abandon_command, json_command, observing_command
from ska_elements.devices.subarray.host import DeviceHost
from ska_elements.model import DataType, State
from ska_elements.model.observing import ObsMode
from ska_elements.observing.equipment import Components, Equipment
from ska_elements.observing.pool import MAX_RESOURCES, capability_type
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting


class Capability(ObservingDevice):
    """One function of an element. A subarray, or a master, invokes and configures it."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "3")
    CapType = setting(capability_type, "Its type, as in the master's MaxCapabilities.")
    CapID = optional_setting(str, "The element's own identifier for it, shown in Status.")
    SubID = optional_setting(str, "The SubID of its subarray. Unset, it belongs to none.")
    Children = list_setting(
        device_name, "The devices that provide it, which it rolls up and may drive."
    )
    DefaultObsModes = list_setting(values.member(ObsMode), "obsModes, unless Configure gives them.")

    configuredInstances = published(
        DataType.UINT16, "Instances", "How many are configured.", unit="instances"
    )
    usedComponents = published(
        DataType.STRING,
        "Used components",
        "Its children and its subarray's resources, while it is configured.",
        shape=(2 * MAX_RESOURCES,),
    )

    Configure = json_command("Configure")
    Reconfigure = json_command("Reconfigure")
    Scan = json_command("Scan")
    Pause = observing_command("Pause")
    Continue = observing_command("Continue")
    EndScan = observing_command("EndScan")
    EndObservation = observing_command("EndObservation")
    Abort = observing_command("Abort")
    Reset = observing_command("Reset")
    Abandon = abandon_command()

    @classmethod
    def conflicts(cls, settings: Any) -> Iterator[tuple[str, int, str]]:
        yield from super().conflicts(settings)
        if len(settings.Children) > MAX_RESOURCES:
            yield "Children", MAX_RESOURCES, f"has more than {MAX_RESOURCES} lines"

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        self._host.observation.recover()

    def activate(self, stack: ExitStack) -> None:
        super().activate(stack)
        if service := self._host.service:
            service.health.follow(self.Children)
        self.set_state(State.ON, " ".join(filter(None, ["capability", self.CapType, self.CapID])))

    def _make_equipment(self, host: DeviceHost) -> Equipment:
        return Components(host, self.Children, self.DefaultObsModes)
