"""What a subarray holds: its resources and capabilities, booked with the master."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Sequence

from ska_elements.actions.devices import Jobs
from ska_elements.model import ElementError, Task
from ska_elements.observing.capabilities import Capabilities
from ska_elements.observing.equipment import Equipment, Host
from ska_elements.observing.pool import Booking, Holdings
from ska_elements.observing.record import Record
from ska_elements.parsing.documents import Document


@dataclasses.dataclass(frozen=True)
class Holding(Equipment):
    """`on_change` is called whenever the holdings may have changed."""

    host: Host
    holdings: Holdings
    capabilities: Capabilities
    on_change: Callable[[], None]

    def assign(self, task: Task, names: Sequence[str]) -> None:
        new = tuple(name for name in names if name not in self.holdings.held.resources)
        modes = self.host.devices.admin_modes(task, new) | {self.host.name: self.capabilities.mode}
        try:
            self.holdings.take(Booking(new), modes)
        finally:
            if task.aborted:
                self.give_back(new)
            self.on_change()
        task.check()

    def give_back(self, names: Sequence[str]) -> None:
        def less(held: Booking) -> Booking:
            kept = tuple(name for name in held.resources if name not in names)
            return dataclasses.replace(held, resources=kept)

        self._keep(less)

    def devices(self, configuration: Document) -> Sequence[str]:
        return self.holdings.held.resources

    def parts(self) -> Sequence[str]:
        return self.holdings.held.resources

    def fields(self, event: str) -> Document:
        return {"capabilities": self.capabilities.schema(event)}

    def verify(self, task: Task, configuration: Document) -> frozenset[str]:
        return self.capabilities.verify(task, configuration)

    def reserve(self, task: Task, configuration: Document) -> None:
        self.holdings.take(Booking((), _counts(configuration), observing=True), {})
        if task.aborted:
            self.on_change()

    def configuring(self, task: Task, configuration: Document, named: Document | None) -> Jobs:
        resources = self.holdings.held.resources
        return self.capabilities.configuring(task, configuration, named, resources)

    def jobs(self, task: Task, event: str, arguments: Document | None = None) -> Jobs:
        return self.capabilities.forwarding(task, event, arguments)

    def waiting_for(self, task: Task, names: Collection[str]) -> dict[str, list[str]]:
        return self.capabilities.waiting_for(task, names)

    def abandon(self, task: Task, capability: str, devices: Sequence[str]) -> None:
        self.capabilities.abandon(task, capability, devices)

    def recover(self, record: Record, is_lost: bool) -> None:
        held, devices = self.holdings.held, self.capabilities.devices
        if is_lost or record.is_open:
            booked = {devices[kind] for kind in held.capabilities if kind in devices}
            self.capabilities.invoked = (booked | record.capabilities) - record.finished
        else:
            # An earlier life may have ended its observation, and not got to tell the master.
            self.holdings.let_go(lambda held: Booking(held.resources))
            self.on_change()

    def require_settings(self, task: Task) -> None:
        self.capabilities.require_settings(task)

    def is_in_step(self) -> bool:
        return self.capabilities.are_in_step

    def was_observing(self) -> bool:
        return self.holdings.held.observing

    def settle(self, configuration: Document | None) -> Sequence[str]:
        if configuration is None:
            self.capabilities.invoked.clear()  # of any that were abandoned
        given = list((configuration or {}).get("obsModes", ()))
        modes = [] if configuration is None else given + self.capabilities.modes()
        counts = _counts(configuration or {})
        self._keep(lambda held: Booking(held.resources, counts, configuration is not None))
        return modes

    def holds_anything(self) -> bool:
        return self.holdings.held != Booking()

    def release(self) -> None:
        self.capabilities.invoked.clear()
        self._keep(lambda held: Booking())

    def _keep(self, less: Callable[[Booking], Booking]) -> None:
        # Letting go needs no master: the subarray tells it when it is back.
        with contextlib.suppress(ElementError):
            self.holdings.keep(less)
        self.on_change()


def _counts(configuration: Document) -> dict[str, int]:
    parts = configuration.get("capabilities", {})
    return {kind: int(part.get("instances", 1)) for kind, part in parts.items()}
