"""The order of things in each observing command, and what happens when one of them fails."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ska_elements.model import AlreadyDone, ElementError, Health, HealthState, Task
from ska_elements.model.rollup import Tolerance
from ska_elements.model.task_queue import Submission
from ska_elements.model.tasks import Aborted, ResultCode
from ska_elements.observing.configuring import Configuring
from ska_elements.observing.context import Context
from ska_elements.observing.equipment import Equipment, Host
from ska_elements.observing.losses import Loss, Losses
from ska_elements.observing.requirements import Requirements
from ska_elements.observing.scanning import Scanning
from ska_elements.observing.status import Status
from ska_elements.observing.stops import WIND_DOWN
from ska_elements.observing.store import RecordFile, Slot, Store
from ska_elements.observing.table import (
    ABORTED,
    ABORTING,
    CONFIGURED,
    CONFIGURING,
    EMPTY,
    FAULT,
    READY,
    RESOURCING,
    SCANNING,
    UNCONFIGURED,
)
from ska_elements.observing.wind_down import WindDown
from ska_elements.parsing.documents import Document, patched

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 60.0


class Observation:
    """One device's observing commands, by its host's table. An aborted task changes nothing.

    Whatever may start a device is stored first, and obsState is IDLE only after the record has
    been closed. `recover` has to be called before any command.
    """

    def __init__(
        self,
        host: Host,
        equipment: Equipment,
        file: RecordFile,
        marker: Slot,
        tolerance: Tolerance | None = None,
    ) -> None:
        self._host = host
        self._rows = host.table.rows
        self._equipment = equipment
        store = self._store = Store(file, marker, self._report_storage)
        wind_down = self._wind_down = WindDown(host, equipment, store)
        status = self._status = Status(
            host, Losses(tolerance), wind_down.waits_for, lambda: bool(equipment.parts())
        )
        requirements = self._requirements = Requirements(host, self._on_broken)
        context = Context(host, equipment, store, status, wind_down, requirements)
        self._configuring, self._scanning = Configuring(context), Scanning(context)
        self._retry_after = _FIRST_RETRY
        self._retry: object = None
        self._has_recovered = False
        self._report_storage("")
        status.show(store.record.configuration, ())

    @property
    def state(self) -> str:
        """The label of obsState."""
        return self._status.state

    @property
    def configuration(self) -> Document | None:
        return self._status.configuration

    @property
    def is_unfinished(self) -> bool:
        """Whether an observation has begun and has not been wound down."""
        return self._store.record.is_open or bool(self._store.loss)

    def recover(self) -> None:
        """Show obsState for the first time: FAULT if an earlier life left anything running."""
        store, equipment = self._store, self._equipment
        if store.is_new and not store.loss and equipment.was_observing():
            store.loss = "the master has it as observing, and there is no record of that"
        self._has_recovered = True
        equipment.recover(store.record, is_lost=bool(store.loss))
        if store.loss:
            self.fault(self._wind_down.advice_on_loss())
        elif store.record.is_open:
            self.fault(f"it restarted during an observation; {self._host.table.reset} it")
        else:
            self._status.go("deactivate")
        if self._host.disabled and (self.is_unfinished or equipment.holds_anything()):
            self._deactivate_later(0)

    def check(self, command: str, argument: Any = None) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do now."""
        if command in ("Scan", "Continue") and self.state in CONFIGURED:
            self._scanning.require_settings()
        accepts_repeats = self._host.table.accepts_repeats
        is_same_scan = command == "Scan" and argument == self._store.record.scan
        if (
            accepts_repeats
            and is_same_scan
            and self.state == SCANNING
            and self._equipment.is_in_step()
        ):
            raise AlreadyDone("this scan is already running")
        is_retry = command == "Abort" and self.state == ABORTED and not self._status.stopped
        if accepts_repeats and is_retry:
            return
        self._status.check(command)
        if command == "Scan":
            invoked = (self.configuration or {}).get("capabilities", {})
            for kind in argument.get("capabilities", {}).keys() - invoked.keys():
                raise ElementError("NotAvailable", f"capabilities.{kind}: it is not configured")
        held = self._equipment.parts()
        if command == "AssignResources" and accepts_repeats and set(argument) <= set(held):
            raise AlreadyDone("they are already assigned")
        if command.startswith("Release"):
            assigned = [name for name in held if argument is None or name in argument]
            if running := self._wind_down.may_be_running(assigned):
                text = f"{', '.join(running)} may still be running; Reset first, or else Abandon"
                raise ElementError("NotStopped", text)
            if accepts_repeats and not assigned:
                raise AlreadyDone("none of them is assigned")

    def begin(self, command: str) -> None:
        """Make a command's first transition."""
        # Its own actions may well end what the present state requires.
        self._requirements.follow(None)
        if self._rows[command].during == CONFIGURING:
            self._host.publish("configurationProgress", 0)
        if self._rows[command].during:
            self._status.go(f"begin {command}")

    def carry_out(self, task: Task, argument: Any = None) -> str | None:
        """Do the work of the command that a task is named after."""
        if task.name == "Abandon":
            return self._abandon(task, argument)
        with self._interruptible(task):
            match task.name:
                case "AssignResources" | "ReleaseResources" | "ReleaseAllResources":
                    self._change_resources(task, argument)
                case "Configure":
                    self._configuring.apply(task, argument, None)
                case "Reconfigure":
                    self._configuring.apply(task, patched(self.configuration, argument), argument)
                case "Scan" | "Continue":
                    self._scanning.start(task, argument)
                case "Pause" | "EndScan":
                    self._scanning.stop(task)
                case "Abort":
                    self._abort(task)
                case _:
                    self._end(task)
        return None

    def fault(self, reason: str) -> None:
        """Go to FAULT, whatever is under way."""
        with self._host.tasks.lock:
            self._requirements.follow(None)
            self._host.tasks.abort(f"obsState went to FAULT: {reason}")
            self._status.go("fail", reason)

    def break_off(self, cause: str) -> None:
        """Stop the scan as for a line of its own Requires, since a capability's does not hold."""
        with self._host.tasks.lock:
            self._requirements.follow(None)
            self._on_broken(ElementError("Failed", cause))

    def lose(self, device: str, cause: str, in_service: bool = True) -> None:
        """Learn that a device has restarted, or has been out of reach."""
        with self._host.tasks.lock:
            record = self._store.record
            if device in record.started or in_service:
                # Capabilities and hooks can have given settings to any device.
                by_others = bool(record.capabilities) or self._host.has_hook("Configure")
                self._status.losses.add(device, Loss(cause, device in record.started or by_others))
                self._status.show_losses()

    def poll(self, is_ending: Callable[[], bool] = lambda: False) -> None:
        """Look at what no event tells of. It blocks."""
        self._requirements.confirm()
        self._scanning.look_at_skipped(is_ending)

    def deactivate(self) -> None:
        """Wind down and release all, as a command that any later one waits for.

        What does not stop is kept, in FAULT, and tried again while the host is out of service.
        """
        with self._host.tasks.lock:
            self._requirements.follow(None)
            self._retry_after = _FIRST_RETRY
            if self._has_recovered:  # Otherwise `recover` will see to it.
                self._deactivate()

    def _change_resources(self, task: Task, names: Sequence[str] | None) -> None:
        equipment = self._equipment
        try:
            if task.name == "AssignResources":
                equipment.assign(task, names or ())
            else:
                equipment.give_back(equipment.parts() if names is None else names)
        finally:
            if self._rows[task.name].during:
                with self._status.unless_aborted(task):
                    self._status.go(f"end {task.name}")

    def _on_broken(self, cause: ElementError) -> None:
        def work(task: Task) -> None:
            with self._interruptible(task):
                self._scanning.break_off(task, cause)

        if self._host.running and not self._host.disabled:
            reply = self._host.tasks.submit(Submission("Requires", work, urgent=True))
            if reply.code is not ResultCode.STARTED:
                self.fault(f"{cause}. No scan could be stopped: {reply.message}")

    # Winding down.

    def _abort(self, task: Task) -> None:
        """If a device does not stop, ABORTED stays with health DEGRADED, and ABORTING is FAULT."""
        try:
            self._wind_down.abort(task)
        except Exception as error:
            with self._status.unless_aborted(task):
                reason = f"Abort failed: {error}"
                if self.state == ABORTING:
                    self._status.go("fail", reason)
                else:
                    self._host.set_health("observation", Health(HealthState.DEGRADED, (reason,)))
            raise
        with self._status.unless_aborted(task):
            self._host.set_health("observation", Health())
            if self.state == ABORTING:
                self._status.go("end Abort")
            self._status.stopped = True

    def _end(self, task: Task) -> None:
        """Do EndObservation or Reset, under any of their names. A failure gives FAULT."""
        with self._status.faulting(task):
            self._wind_down.end(task, self._events_to_idle())
        self._equipment.settle(None)
        if self._rows[task.name].ends_in == EMPTY:
            task.check()
            self._equipment.release()
        self._become_idle(task, f"end {task.name}")

    def _abandon(self, task: Task, names: Sequence[str]) -> str:
        text = self._wind_down.abandon(task, names)
        with self._status.unless_aborted(task):
            self._status.go("end Abandon")
            if self._host.disabled:
                self._deactivate_later(0)
        return text

    def _deactivate(self) -> None:
        events = self._events_to_idle()
        if self.state not in (*UNCONFIGURED, FAULT):
            self._status.go("interrupt")

        def work(task: Task) -> None:
            try:
                if events:
                    with self._status.faulting(task):
                        self._wind_down.end(task, events)
                task.check()
            except BaseException:
                self._deactivate_later(self._retry_after)
                self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
                raise
            self._equipment.release()
            self._become_idle(task, "deactivate")

        if events or self._equipment.holds_anything() or self.state == RESOURCING:
            self._host.tasks.submit(Submission("Deactivate", work, urgent=True))

    def _deactivate_later(self, seconds: float) -> None:
        host = self._host

        def retry() -> None:
            with host.tasks.lock:
                if self._retry is not retry or not host.disabled:
                    return
                if host.running and not host.tasks.busy:
                    self._deactivate()
                else:
                    self._deactivate_later(_FIRST_RETRY / 10)

        self._retry = retry
        host.later(seconds, retry)

    def _events_to_idle(self) -> Sequence[str]:
        if self.state in UNCONFIGURED:
            return ()
        if self.state == READY and self._store.record.scan is None:
            return WIND_DOWN[2:]
        return WIND_DOWN[1:] if self._status.stopped else WIND_DOWN

    def _become_idle(self, task: Task, trigger: str) -> None:
        with self._status.unless_aborted(task):
            self._status.show(None, ())
            self._status.go(trigger)
            self._host.watch(task, (), ())

    @contextlib.contextmanager
    def _interruptible(self, task: Task) -> Iterator[None]:
        """Follow the requirements of the state that a command ends in, unless it is aborted."""
        try:
            yield
        except Aborted as why:
            with self._host.tasks.lock:
                if self._host.running and not self._host.disabled:
                    self._clear_up_after(task.name, str(why))
            raise
        except BaseException:
            self._follow_requirements()
            raise
        self._follow_requirements()

    def _follow_requirements(self) -> None:
        with self._host.tasks.lock:
            self._requirements.follow(self.state)

    def _clear_up_after(self, command: str, why: str) -> None:
        """A command that is cancelled half done leaves the devices as Abort finds them."""
        tasks, row = self._host.tasks, self._rows.get(command)
        if row and not row.ends_in:
            return  # It had no state to reach.
        if self.state in self._rows["Abort"].allowed_in:
            check, begin = (functools.partial(f, "Abort") for f in (self.check, self.begin))
            # SKA's AbortCommands is a command too, and an urgent Abort would abort it in turn.
            urgent = not tasks.replies_as_ska
            if not urgent:
                tasks.flush("aborted by Abort")
            tasks.submit(Submission("Abort", self.carry_out, check, begin, urgent=urgent))
        elif row and self.state == row.during:
            self._status.go("fail", f"{command} did not finish: {why}")

    def _report_storage(self, problem: str) -> None:
        health = Health(HealthState.DEGRADED, (problem,)) if problem else Health()
        self._host.set_health("record", health)
