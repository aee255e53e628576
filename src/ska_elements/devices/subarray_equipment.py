"""What a subarray holds: its resources and capabilities, booked with the master."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

from ska_elements.devices.observing_driver import Jobs
from ska_elements.devices.observing_sequence import Equipment
from ska_elements.devices.subarray_capabilities import Capabilities
from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.model.documents import Document
from ska_elements.model.observing import ObsMode
from ska_elements.model.pool import Booking, Holdings
from ska_elements.runtime.remote import Remote


@dataclasses.dataclass(frozen=True)
class Holding(Equipment):
    """`on_change` is called whenever the holdings may have changed."""

    subarray: str
    holdings: Holdings
    capabilities: Capabilities
    remote: Remote
    mode: Callable[[], AdminMode]
    on_change: Callable[[], None]

    def assign(self, task: Task, names: Sequence[str]) -> None:
        """Take resources, all or none."""
        new = tuple(name for name in names if name not in self.holdings.held.resources)
        modes = self.remote.admin_modes(task, new) | {self.subarray: self.mode()}
        try:
            self.holdings.take(Booking(new), modes)
        finally:
            if task.aborted:
                self.give_back(new)
            self.on_change()
        task.check()

    def give_back(self, names: Sequence[str]) -> None:
        """Let go of resources."""

        def less(held: Booking) -> Booking:
            kept = tuple(name for name in held.resources if name not in names)
            return dataclasses.replace(held, resources=kept)

        self._keep(less)

    def devices(self, configuration: Document) -> Sequence[str]:
        return self.holdings.held.resources

    def reserve(self, task: Task, configuration: Document) -> None:
        self.capabilities.verify(task, configuration, self.mode())
        self.holdings.take(Booking((), _counts(configuration), observing=True), {})
        if task.aborted:
            self.on_change()

    def jobs(self, task: Task, event: str, document: Document | None) -> Jobs:
        if event == "Configure":
            resources = self.holdings.held.resources
            return self.capabilities.configuring(task, document or {}, resources, self.mode())
        return self.capabilities.forwarding(task, event, document)

    def settle(self, configuration: Document | None) -> Sequence[ObsMode]:
        given = [ObsMode[name] for name in (configuration or {}).get("obsModes", ())]
        modes = [] if configuration is None else given + self.capabilities.modes()
        counts = _counts(configuration or {})
        self._keep(lambda held: Booking(held.resources, counts, configuration is not None))
        return list(dict.fromkeys(modes))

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
