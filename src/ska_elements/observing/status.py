"""A device's obsState and configuration, and the attributes and health that show them."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence

from ska_elements.model import Health, HealthState, Task
from ska_elements.observing.equipment import Host
from ska_elements.observing.losses import Losses
from ska_elements.observing.table import (
    CONFIGURED,
    CONFIGURING,
    RESETTING,
    RESTARTING,
    UNCONFIGURED,
    ObsMachine,
)
from ska_elements.parsing.documents import Document


class Status:
    """It changes only under the lock of the host's tasks. `waits_for` gives devicesToStop."""

    def __init__(
        self,
        host: Host,
        losses: Losses,
        waits_for: Callable[[], list[str]],
        has_resources: Callable[[], bool],
    ) -> None:
        self.configuration: Document | None = None
        self.losses = losses
        self.stopped = False
        """Whether Abort's actions have succeeded, and only a reset has begun since."""
        self._host = host
        self._waits_for = waits_for
        self._has_resources = has_resources
        self._machine = ObsMachine(host.table)
        # A part that exists from the start is kept when the device leaves service.
        for part in ("observation", "settings"):
            host.set_health(part, Health())
        host.publish("configurationProgress", 0)

    @property
    def state(self) -> str:
        return self._machine.state

    def check(self, command: str) -> None:
        """Raise AlreadyDone or ElementError unless the table gives a command work to do."""
        self._machine.check(command)

    def go(self, trigger: str, fault: str = "") -> None:
        """Make a transition. `fault` is the cause of one to FAULT."""
        host, before = self._host, self.state
        self._machine.go(trigger, self._has_resources())
        self.stopped &= self.state in (before, RESETTING, RESTARTING)
        if fault:
            host.set_health("observation", Health(HealthState.FAILED, (fault,)))
        elif self.state in UNCONFIGURED:
            host.set_health("observation", Health())
        if self.state != CONFIGURING:
            self.show_losses()
            host.publish("devicesToStop", [] if self.state in UNCONFIGURED else self._waits_for())
        host.publish("obsState", host.table.states[self.state])

    def show(self, configuration: Document | None, modes: Sequence[str]) -> None:
        """Put a configuration in force, or none."""
        self.configuration, publish, table = configuration, self._host.publish, self._host.table
        if configuration is None:
            self.losses.watch(())
        known = list(dict.fromkeys(map(table.mode, modes)))
        publish("currentConfiguration", "" if configuration is None else json.dumps(configuration))
        publish("obsModes", [mode.name for mode in known])
        publish("obsMode", known[0] if known else table.modes["IDLE"])

    def show_losses(self) -> None:
        self._host.set_health("settings", self.losses.health())
        if self.state in CONFIGURED:
            self._host.publish("configurationProgress", self.losses.percent_configured)
        elif self.state in UNCONFIGURED:
            self._host.publish("configurationProgress", 0)

    @contextlib.contextmanager
    def unless_aborted(self, task: Task) -> Iterator[None]:
        """Keep an Abort out of a block, and skip the block after one."""
        with self._host.tasks.lock:
            task.check()
            yield

    @contextlib.contextmanager
    def faulting(self, task: Task) -> Iterator[None]:
        """Go to FAULT if a block fails."""
        try:
            yield
        except Exception as error:
            with self.unless_aborted(task):
                self.go("fail", f"{task.name} failed: {error}")
            raise
