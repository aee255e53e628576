"""Connects the logic of an observation to Tango: to its own device, others, and the database."""

import functools
import json
import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from ska_elements.actions.devices import Devices
from ska_elements.actions.language import Action
from ska_elements.devices.subarray.health import PartsHealth
from ska_elements.devices.subarray.restarts import RestartWatch
from ska_elements.formula.live import Board
from ska_elements.model import AdminMode, DataType, Health, Task
from ska_elements.model.task_queue import TaskQueue
from ska_elements.observing import schemas
from ska_elements.observing.equipment import Equipment
from ska_elements.observing.requirements import Requirement
from ska_elements.observing.sequence import Observation
from ska_elements.observing.store import RecordFile, Slot
from ska_elements.observing.table import CONFIGURED
from ska_elements.parsing.documents import Document, validate
from ska_elements.runtime.subscribe.inputs import Inputs
from ska_elements.runtime.subscribe.remote import as_element_error
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

if TYPE_CHECKING:
    from ska_elements.devices.subarray.base import ObservingDevice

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
_POLL_PERIOD = 1.0
_MOST_UINT16 = 65535


class DeviceHost:
    """`observing.equipment.Host`, from one Init to the next. It owns the Observation.

    `hooks` are the events whose methods the device's class overrides.
    """

    observation: Observation
    """Made by `open`, since the equipment needs its host first."""

    def __init__(self, device: "ObservingDevice", hooks: Collection[str]) -> None:
        self.name: str = device.get_name().lower()
        self.table = device.obs_table
        self.actions: Sequence[Action] = device.Actions
        self.requires: Sequence[Requirement] = device.Requires
        self.devices: Devices = device.remote
        self.tasks: TaskQueue = device.tasks
        self.log = device.log
        self.maintenance = device.model.adminMode.state is AdminMode.MAINTENANCE
        self.service: Service | None = None
        """What watched the other devices when it was last in service."""
        self._device = device
        self._worker = device.worker
        self._hooks = hooks
        self._schemas: dict[str, Document] = {}
        self._waits: dict[Task, str] = {}

    def open(self, equipment: Equipment, marker: Slot) -> None:
        """Load the stored record, and give the attributes their first values."""
        device, self._equipment = self._device, equipment
        file = RecordFile(device.state_path("observation.json"))
        self.observation = Observation(self, equipment, file, marker, device.FailureTolerance)
        self.publish("configurationDelayExpected", device.ConfigurationDelay)
        self.publish("waitingFor", "")
        self.show_schemas()

    def enter_service(self, stack: ExitStack) -> None:
        """Watch the other devices until the stack is closed, and then wind down."""
        stack.callback(self._leave_service)
        self.service = Service(self._device, self, stack)

    def note_admin_mode(self, mode: AdminMode) -> None:
        if not mode.disables:
            self.maintenance = mode is AdminMode.MAINTENANCE
            if self.service:
                self.service.health.refresh()

    def show_schemas(self) -> None:
        """Work out what Configure and Scan take, which changes as capabilities are heard."""
        device, made = self._device, {}
        for event, own, given in (
            ("Configure", device.configure_fields, device.ConfigureFields),
            ("Scan", device.scan_fields, device.ScanFields),
        ):
            fields = {**device.usual_fields.get(event, {}), **own, **self._equipment.fields(event)}
            made[event] = schemas.schema(event, self.table, fields, given)
        self._schemas = made
        for event, schema in made.items():
            self.publish(f"{event.lower()}Schema", json.dumps(schema))

    def validate(self, event: str, argument: Document) -> None:
        validate(argument, self._schemas[event])

    # What the Observation asks of its host.

    @property
    def running(self) -> bool:
        return self._device._running and not self._worker.closed

    @property
    def disabled(self) -> bool:
        return self._device.model.adminMode.state.disables

    def publish(self, name: str, value: Any) -> None:
        device = self._device
        if isinstance(value, float) and device.signals[name].point.dtype is DataType.UINT16:
            value = min(math.ceil(value), _MOST_UINT16)  # SKA's expected delay is whole seconds.
        device.publish(name, value)
        if name == "obsState" and self.service:
            self.service.health.refresh()

    def set_health(self, part: str, health: Health) -> None:
        if self._device.model.parts.get(part) != health:
            self._device.set_health(part, health)

    def show_wait(self, task: Task, formula: str) -> None:
        with self.tasks.lock:
            # An aborted command may still be leaving its wait when Abort begins one.
            self._waits = {t: f for t, f in (self._waits | {task: formula}).items() if f}
            self.publish("waitingFor", next(reversed(self._waits.values()), ""))

    def with_inputs(self, job: Callable[[Board], None]) -> None:
        if self.service:
            self.service.subscriber.soon(job, self.service.inputs)

    def has_hook(self, event: str) -> bool:
        return event in self._hooks

    def hook(self, event: str, task: Task, *argument: Document) -> None:
        with as_element_error():
            getattr(self._device, HOOKS[event])(task, *argument)

    def later(self, seconds: float, job: Callable[[], None]) -> None:
        self._worker.later(seconds, job)

    def watch(self, task: Task, devices: Sequence[str], driven: Collection[str]) -> Collection[str]:
        return self.service.restarts.follow(task, devices, driven) if self.service else driven

    def wait_for_inits(self, task: Task, devices: Collection[str]) -> None:
        if self.service:
            self.service.restarts.wait_for_inits(task, devices)

    def look(self, task: Task) -> None:
        if self.service:
            self.service.restarts.look(task)

    def _leave_service(self) -> None:
        if self._device._running:  # An Init is no reason to stop the instruments.
            self.observation.deactivate()


class Service:
    """What watches other devices while the host is in service: health, restarts and Requires."""

    def __init__(self, device: "ObservingDevice", host: DeviceHost, stack: ExitStack) -> None:
        observation = self._observation = host.observation
        self.subscriber: Subscriber = stack.enter_context(device.subscriber())
        self.inputs = stack.enter_context(_RequiredInputs(self.subscriber, device.worker))
        self.health = PartsHealth(
            self.subscriber,
            functools.partial(device.set_health, "parts"),
            device.FailureTolerance,
            lambda: host.maintenance,
            lambda: observation.state in CONFIGURED,
        )
        self.restarts = RestartWatch(
            self.subscriber,
            device.remote,
            lambda name, cause: observation.lose(name, cause, self.health.counts(name)),
        )
        self._poller = Worker(f"settings {device.get_name()}", device.log)
        stack.callback(self._poller.close)
        self._poller.later(_POLL_PERIOD, self._poll)

    def _poll(self) -> None:
        began, poller = time.monotonic(), self._poller
        try:
            self._observation.poll(lambda: poller.closed)
            self.restarts.look_again(lambda: poller.closed)
        finally:
            # Devices that are slow to answer are asked less often, so as not to hold them up.
            poller.later(max(_POLL_PERIOD, 10 * (time.monotonic() - began)), self._poll)


class _RequiredInputs(Inputs):
    """An alarm sets a device in MAINTENANCE aside. A subarray may be observing with it."""

    def set_mode(self, device: str, mode: AdminMode | None) -> None:
        super().set_mode(device, AdminMode.ONLINE if mode is AdminMode.MAINTENANCE else mode)
