"""What the logic of an observation needs from the device that it runs in."""

import logging
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from ska_elements.actions.devices import Devices, Jobs
from ska_elements.actions.language import Action
from ska_elements.actions.run import Run
from ska_elements.formula.live import Board
from ska_elements.model import AdminMode, ElementError, Health, ObsMode, Task
from ska_elements.model.task_queue import TaskQueue
from ska_elements.observing.pool import MAX_INSTANCES, MAX_RESOURCES
from ska_elements.observing.record import Record
from ska_elements.observing.table import Table
from ska_elements.parsing.documents import Document
from ska_elements.parsing.names import device_name

if TYPE_CHECKING:
    from ska_elements.observing.requirements import Requirement

INSTANCES = {"type": "integer", "minimum": 1, "maximum": MAX_INSTANCES, "default": 1}
_RESOURCES = {
    "type": "array",
    "items": {"type": "string"},
    "maxItems": MAX_RESOURCES,
    "description": "Devices that the actions may drive. A subarray gives its own.",
}


class Host(Protocol):
    """A subarray or a capability, from one start or Init until the next."""

    name: str
    table: Table
    actions: Sequence[Action]
    requires: Sequence["Requirement"]
    devices: Devices
    tasks: TaskQueue
    log: logging.Logger

    @property
    def running(self) -> bool:
        """Whether it has started, and not yet ended."""

    @property
    def disabled(self) -> bool:
        """Whether its adminMode has it out of service."""

    @property
    def maintenance(self) -> bool:
        """Whether it is in MAINTENANCE, or was when it left service."""

    def publish(self, name: str, value: Any) -> None: ...

    def set_health(self, part: str, health: Health) -> None: ...

    def show_wait(self, task: Task, formula: str) -> None:
        """Show what a task is waiting for, or with "" that it no longer is."""

    def with_inputs(self, job: Callable[[Board], None]) -> None:
        """Run a short job, in order with the others, on the thread that feeds formulas."""

    def has_hook(self, event: str) -> bool:
        """Whether a subclass does something of its own for an event."""

    def hook(self, event: str, task: Task, *argument: Document) -> None: ...

    def later(self, seconds: float, job: Callable[[], None]) -> None:
        """Run a short job after a time, unless the host has ended by then."""

    def watch(self, task: Task, devices: Sequence[str], driven: Collection[str]) -> Collection[str]:
        """Have `Observation.lose` called for these devices only. Name the driven ones unheard."""

    def wait_for_inits(self, task: Task, devices: Collection[str]) -> None:
        """Wait until `Observation.lose` has heard of the Init that these devices were sent."""

    def look(self, task: Task) -> None:
        """Ask the watched devices that restart without an event whether they have."""


def new_run(
    host: Host, task: Task, maintenance: bool = False, required: Collection[str] = ()
) -> Run:
    """Begin a command's dealings with devices. `maintenance` is that of an earlier command."""
    return Run(task, host.devices, host.maintenance or maintenance, required, host.show_wait)


class Equipment:
    """What a device observes with. A subarray has more of it than a capability."""

    def devices(self, configuration: Document) -> Sequence[str]:
        """The devices that the declared actions may drive."""
        return ()

    def parts(self) -> Sequence[str]:
        """The devices that are its own, whether or not an action drives them."""
        return ()

    def fields(self, event: str) -> Document:
        """The schemas of the fields that it adds to Configure or Scan."""
        return {}

    def assign(self, task: Task, names: Sequence[str]) -> None:
        """Take resources, all or none."""

    def give_back(self, names: Sequence[str]) -> None:
        """Let go of resources."""

    def verify(self, task: Task, configuration: Document) -> frozenset[str]:
        """Make sure that a configuration is possible, and name the capabilities that it invokes."""
        return frozenset()

    def reserve(self, task: Task, configuration: Document) -> None:
        """Book what a configuration needs, without changing any device."""

    def configuring(self, task: Task, configuration: Document, named: Document | None) -> Jobs:
        """What to do beside Configure's actions. `named` has the changes that Reconfigure got."""
        return {}

    def jobs(self, task: Task, event: str, arguments: Document | None = None) -> Jobs:
        """What to do beside any other event's actions."""
        return {}

    def waiting_for(self, task: Task, names: Collection[str]) -> dict[str, list[str]]:
        """For each invoked capability, those of some devices that it has still to stop."""
        return {}

    def abandon(self, task: Task, capability: str, devices: Sequence[str]) -> None:
        """Pass Abandon on to a capability."""

    def settle(self, configuration: Document | None) -> Sequence[str]:
        """Give back what this configuration does not need, and name its observing modes."""
        return ()

    def recover(self, record: Record, is_lost: bool) -> None:
        """Take over what an earlier life invoked, without waiting for any device."""

    def require_settings(self, task: Task) -> None:
        """Raise ElementError if a capability is not fit to start a scan."""

    def is_in_step(self) -> bool:
        """Whether the capabilities were last seen in the same obsState."""
        return True

    def was_observing(self) -> bool:
        """Whether someone else has this device down as observing."""
        return False

    def holds_anything(self) -> bool:
        """Whether `release` has work to do in IDLE."""
        return False

    def release(self) -> None:
        """Give back everything."""


class Components(Equipment):
    """A capability's children, and the resources that its subarray lends it."""

    def __init__(self, host: Host, children: Sequence[str], modes: Sequence[ObsMode]) -> None:
        self._host = host
        self._children = children
        self._default_modes = modes
        self.release()

    def devices(self, configuration: Document) -> Sequence[str]:
        lent = map(device_name, configuration.get("resources", ()))
        return list(dict.fromkeys([*self._children, *lent]))

    def parts(self) -> Sequence[str]:
        return self._children

    def fields(self, event: str) -> Document:
        return {"instances": INSTANCES, "resources": _RESOURCES} if event == "Configure" else {}

    def verify(self, task: Task, configuration: Document) -> frozenset[str]:
        modes = self._host.devices.admin_modes(task, children := self._children)
        serving = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + self._host.maintenance]
        if children and not any(mode in serving for mode in modes.values()):
            each = (f"{n} is {modes[n].name if n in modes else 'out of reach'}" for n in children)
            raise ElementError("NotAvailable", f"no child is in service: {', '.join(each)}")
        return frozenset()

    def settle(self, configuration: Document | None) -> Sequence[str]:
        if configuration is None:
            self.release()
            return ()
        self._host.publish("configuredInstances", int(configuration.get("instances", 1)))
        self._host.publish("usedComponents", self.devices(configuration))
        return configuration.get("obsModes") or [mode.name for mode in self._default_modes]

    def recover(self, record: Record, is_lost: bool) -> None:
        self.settle(record.configuration or record.attempt)

    def release(self) -> None:
        self._host.publish("configuredInstances", 0)
        self._host.publish("usedComponents", [])
