"""ElementController: the master, with the interface of today's SKA software."""

import functools
from contextlib import ExitStack

from ska_elements.actions.devices import failure
from ska_elements.devices.element.modes import ska_admin_mode
from ska_elements.devices.master.device import ElementMaster
from ska_elements.model import AdminMode, DataType, ElementError, State, Task
from ska_elements.observing.power import COMMANDS
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.long_running import long_running

_GOALS = {command: goal for goal, command in COMMANDS.items()}


class ElementController(ElementMaster):
    """An ElementMaster with the commands, reply codes and labels of SKA's SKAController."""

    factory_admin_mode = AdminMode.OFFLINE
    replies_as_ska = True
    _already = "Device is already in {} state."

    adminMode = ska_admin_mode()
    commandedState = published(
        DataType.STRING, "Commanded state", "The State that the latest command to start asked for."
    )

    def start(self, stack: ExitStack) -> None:
        self.publish("commandedState", "None")
        super().start(stack)

    @long_running(allowed_in=set(State) - {State.DISABLE}, urgent=True)
    def Abort(self, task: Task) -> None:
        """Abort the running command, in the children too, and flush the queue."""
        self.tasks.wait_for_aborted(task)

    @long_running(allowed_in=set(State) - {State.DISABLE, State.INIT})
    def Reset(self, task: Task) -> None:
        """Send Reset to the children that are in FAULT. From FAULT, then switch on."""
        if faults := list(self.model.faults.values()):
            raise ElementError("Failed", f"only Init clears this, once it is mended: {faults[0]}")
        states = self._children.states(polled=True)
        faulty = (child for child, state in states.items() if state is State.FAULT)
        jobs = {
            child: functools.partial(self.remote.call, task, child, "Reset") for child in faulty
        }
        if failures := self.remote.in_parallel(task, jobs):
            raise failure(failures)
        if State(self.get_state()) is State.FAULT:
            self.switch(task, State.ON)

    def _command_started(self, name: str) -> None:
        state = State(self.get_state())
        after_reset = State.ON if state in (State.FAULT, State.ALARM) else state
        if (goal := (_GOALS | {"Reset": after_reset}).get(name)) is not None:
            self.publish("commandedState", goal.name)
