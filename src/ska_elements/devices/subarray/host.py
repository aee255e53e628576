"""Connects the logic of an observation to Tango: to its own device, others, and the database."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

from ska_elements.actions.devices import Devices
from ska_elements.actions.language import Action
from ska_elements.devices.subarray.watch import RestartWatch
from ska_elements.model import AdminMode, Health, Task
from ska_elements.parsing.documents import Document
from ska_elements.runtime.subscribe.remote import as_element_error

if TYPE_CHECKING:
    from ska_elements.devices.subarray.observing import ObservingDevice

HOOKS = {
    "Configure": "configure",
    "Scan": "scan",
    "Pause": "pause",
    "Continue": "resume",
    "EndScan": "end_scan",
    "EndObservation": "end_observation",
    "Abort": "abort",
    "Reset": "reset",
}


class DeviceHost:
    """`observing.equipment.Host`, for one life of a device. `hooks` are those that it overrides."""

    def __init__(self, device: "ObservingDevice", hooks: Collection[str]) -> None:
        self.name: str = device.get_name().lower()
        self.actions: Sequence[Action] = device.Actions
        self.devices: Devices = device.remote
        self.tasks = device.tasks
        self.log = device.log
        self.maintenance = device.model.adminMode.state is AdminMode.MAINTENANCE
        self.restarts: RestartWatch | None = None
        self._device = device
        self._worker = device.worker
        self._hooks = hooks

    @property
    def running(self) -> bool:
        return self._device._running and not self._worker.closed

    @property
    def disabled(self) -> bool:
        return self._device.model.adminMode.state.disables

    def publish(self, name: str, value: Any) -> None:
        self._device.publish(name, value)

    def set_health(self, part: str, health: Health) -> None:
        if self._device.model.parts.get(part) != health:
            self._device.set_health(part, health)

    def has_hook(self, event: str) -> bool:
        return event in self._hooks

    def hook(self, event: str, task: Task, *argument: Document) -> None:
        with as_element_error():
            getattr(self._device, HOOKS[event])(task, *argument)

    def later(self, seconds: float, job: Callable[[], None]) -> None:
        self._worker.later(seconds, job)

    def watch(self, task: Task, devices: Sequence[str], driven: Collection[str]) -> Collection[str]:
        return self.restarts.follow(task, devices, driven) if self.restarts else driven

    def wait_for_inits(self, task: Task, devices: Collection[str]) -> None:
        if self.restarts:
            self.restarts.wait_for_inits(task, devices)

    def look(self, task: Task) -> None:
        if self.restarts:
            self.restarts.look(task)
