"""A master's State: what On, Standby and Off make it, and what it is after a restart."""

import threading
import time
from collections.abc import Sequence

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.master.children import Children
from ska_elements.devices.master.stored import StoredLines
from ska_elements.model import ElementError, State, Task
from ska_elements.observing.power import Power, Progress, Switched
from ska_elements.runtime.subscribe.subscriber import Subscriber

_CHECK_PERIOD = 0.2
_LONGEST_INIT = 30.0
"""Seconds after which the State from before an Init is no evidence any more."""


def show_progress(master: ElementDevice, progress: Progress) -> None:
    """Publish how far a command has got."""
    master.publish("powerFailed", progress.failed)
    master.publish("powerDone", progress.done)
    master.publish("powerDoneCount", len(progress.done))
    master.publish("powerProgress", progress.percent)


class PowerState:
    """Stores the State that each command reaches, and takes it up again if the children agree.

    It lasts from one Init to the next. `earlier` is the one from before, if the device was not
    restarted: the State that it vouched for a moment ago holds unless a child says otherwise.
    """

    def __init__(self, master: ElementDevice, power: Power, earlier: "PowerState | None") -> None:
        self._master = master
        self._power = power
        self._stored = StoredLines(master.get_name(), "commandedState", "the State")
        self._switched: Switched = Switched.from_lines(self._stored.load())
        self._is_stored = True
        self._storing = threading.Lock()
        self._ended_at: float | None = None
        """When an Init ended it, if the master was in the State that it remembers."""
        self._is_vouched_for = False
        self._checking: Children | None = None
        """Who is still to bear the State out. `tasks.lock` keeps that from undoing a command."""
        if earlier and earlier._ended_at and time.monotonic() - earlier._ended_at < _LONGEST_INIT:
            self._switched, self._is_stored = earlier._switched, earlier._is_stored
            self._is_vouched_for = not master.model.adminMode.state.disables

    def change(self, children: Sequence[str], order: Sequence[Sequence[str]]) -> None:
        """Say whom the next command switches. The State stays as it is."""
        self._power = self._power.of(children, order)

    def end(self) -> None:
        """Note that an Init has come."""
        if self._master.model.operating.state is self._switched.state:
            self._ended_at = time.monotonic()

    def resume(self, children: Children, subscriber: Subscriber) -> None:
        """Set the State with which the master goes into service."""
        is_vouched_for, self._is_vouched_for = self._is_vouched_for, False

        def check() -> None:
            with self._master.tasks.lock:
                if self._checking is not children:
                    return
                state, why = self._switched.judge(children.states(polled=True))
                is_open = state is State.UNKNOWN
                if is_open and is_vouched_for:
                    state, why, is_open = self._switched.state, "", not children.are_heard
                self._master.set_state(state, why)
                if is_open:
                    self._master.worker.later(_CHECK_PERIOD, subscriber.soon, check)
                elif state is not self._switched.state:
                    self._switched, self._is_stored = Switched(), False

        self._checking = children
        check()

    def is_done(self, goal: State, children: Children) -> bool:
        """Whether the master and its children are all known to be in a State."""
        is_there = self._master.model.operating.state is goal
        return is_there and self._power.is_done(goal, children.states(polled=False))

    def switch(self, task: Task, goal: State) -> None:
        """Do the work of On, Standby or Off."""
        switched = self._power.switch(task, State(self._master.get_state()), goal)
        with self._master.tasks.lock:
            task.check()
            self._checking, self._switched, self._is_stored = None, switched, False
            self._master.set_state(goal)
        self.store()

    def store(self) -> None:
        """Bring the database up to date, from a thread that may wait for it."""
        with self._storing:
            if self._is_stored:
                return
            self._is_stored = True
            try:
                self._stored.save(self._switched.to_lines())
            except ElementError as error:
                self._is_stored = False
                self._master.log.warning("%s", error)
