"""The order of things in each observing command, and what happens when one of them fails."""

import contextlib
import functools
import json
import statistics
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from ska_elements.actions.run import Run, failure
from ska_elements.actions.steps import Step, by_device, changed, plan
from ska_elements.model import AlreadyDone, ElementError, Health, HealthState, Task
from ska_elements.model.documents import Document, patched
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.rollup import Tolerance
from ska_elements.model.task_queue import Job
from ska_elements.model.tasks import Aborted
from ska_elements.observing.equipment import Equipment, Host
from ska_elements.observing.losses import Loss, Losses
from ska_elements.observing.record import Record
from ska_elements.observing.stops import WIND_DOWN, require_stops, still_needed
from ska_elements.observing.store import RecordFile, Slot, Store
from ska_elements.observing.table import TABLE, ObsMachine
from ska_elements.observing.wind_down import WindDown

CONFIGURED = (ObsState.READY, ObsState.SCANNING, ObsState.PAUSED)
_MEASUREMENTS = 5
_ABORTABLE = TABLE["Abort"].allowed_in
_FIRST_RETRY, _LONGEST_RETRY = 1.0, 60.0


class Observation:
    """One device's obsState and configuration. Nothing here changes once its task is aborted.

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
        self.configuration: Document | None = None
        self._host = host
        self._equipment = equipment
        self._store = Store(file, marker, self._report_storage)
        self._wind_down = WindDown(host, equipment, self._store)
        self._losses = Losses(tolerance)
        self._machine = ObsMachine()
        self._steps: list[Step] = []
        self._stopped = False
        """Whether Abort's actions have succeeded since obsState last changed."""
        self._delays: deque[float] = deque(maxlen=_MEASUREMENTS)
        self._retry_after = _FIRST_RETRY
        self._retry: object = None
        self._has_recovered = False
        for part in ("observation", "record", "settings"):
            host.set_health(part, Health())
        host.publish("configurationProgress", 0)
        self._show(self._store.record.configuration, ())

    @property
    def state(self) -> ObsState:
        return self._machine.state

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
            self.fault("it restarted during an observation; Reset it")
        else:
            self._go("deactivate")
        if self._host.disabled and (self.is_unfinished or equipment.holds_anything()):
            self._deactivate_later(0)

    def check(self, command: str, argument: Any = None) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do now."""
        settings, starts = self._losses.health(), command in ("Scan", "Continue")
        if starts and self.state in CONFIGURED and settings.state is HealthState.FAILED:
            raise ElementError("NotConfigured", "; ".join(settings.reasons))
        is_same_scan = command == "Scan" and argument == self._store.record.scan
        if is_same_scan and self.state is ObsState.SCANNING and self._equipment.is_in_step():
            raise AlreadyDone("this scan is already running")
        if command == "Abort" and self.state is ObsState.ABORTED and not self._stopped:
            return
        self._machine.check(command)
        if command == "Scan":
            invoked = (self.configuration or {}).get("capabilities", {})
            for kind in argument.get("capabilities", {}).keys() - invoked.keys():
                raise ElementError("NotAvailable", f"capabilities.{kind}: it is not configured")
        if command.startswith("Release") and (running := self._wind_down.may_be_running(argument)):
            text = f"{', '.join(running)} may still be running; Reset first, or else Abandon"
            raise ElementError("NotStopped", text)

    def begin(self, command: str) -> None:
        """Make a command's first transition."""
        if TABLE[command].during is ObsState.CONFIGURING:
            self._host.publish("configurationProgress", 0)
        self._go(f"begin {command}")

    def carry_out(self, task: Task, argument: Any = None) -> str | None:
        """Do the work of the command that a task is named after."""
        match task.name:
            case "Abandon":
                return self._abandon(task, argument)
            case "Abort":
                self._abort(task)
                return None
        with self._interruptible():
            match task.name:
                case "Configure":
                    self._configure(task, argument, None)
                case "Reconfigure":
                    self._configure(task, patched(self.configuration, argument), argument)
                case "Scan" | "Continue":
                    self._start_scan(task, argument)
                case "Pause" | "EndScan":
                    self._stop_scan(task)
                case _:
                    self._end(task)
        return None

    def fault(self, reason: str) -> None:
        """Go to FAULT, whatever is under way."""
        with self._host.tasks.lock:
            self._host.tasks.abort(f"obsState went to FAULT: {reason}")
            self._go("fail", reason)

    def lose(self, device: str, cause: str, in_service: bool = True) -> None:
        """Learn that a device has restarted, or has been out of reach."""
        with self._host.tasks.lock:
            record = self._store.record
            if device in record.started or in_service:
                # Capabilities and hooks can have given settings to any device.
                by_others = bool(record.capabilities) or self._host.has_hook("Configure")
                self._losses.add(device, Loss(cause, device in record.started or by_others))
                self._show_losses()

    def deactivate(self) -> None:
        """Wind down and release all, as a command that any later one waits for.

        What does not stop is kept, in FAULT, and tried again while the host is out of service.
        """
        with self._host.tasks.lock:
            self._retry_after = _FIRST_RETRY
            if self._has_recovered:  # Otherwise `recover` will see to it.
                self._deactivate()

    # Configuring.

    def _configure(self, task: Task, wanted: Document, named: Document | None) -> None:
        """A failure reverts, or else gives FAULT."""
        host, equipment, store = self._host, self._equipment, self._store
        run, earlier = Run(task, host.devices, host.maintenance), store.record
        started, reached, lost = time.monotonic(), "", {}

        def progress(share: float) -> None:
            with self._unless_aborted(task):
                task.progress(percent := int(5 + 85 * share))
                host.publish("configurationProgress", percent)

        try:
            steps = self._plan(run, wanted, equipment.devices(wanted))
            invoked = equipment.verify(task, wanted)
            store.begin(
                task,
                attempt=wanted,
                actions=tuple(host.actions),
                maintenance=earlier.maintenance or host.maintenance,
                configured=earlier.configured.union(by_device(steps)),
                capabilities=earlier.capabilities | invoked,
            )
            equipment.reserve(task, wanted)
            lost = self._watch(task, wanted, steps)
            progress(0)
            due = (
                by_device(steps) if named is None else {*changed(self._steps, steps, named), *lost}
            )
            reached = "devices"
            new = [step for step in steps if step.device in due]
            run.run(new, equipment.configuring(task, wanted, named), progress)
            reached = "hook"
            host.hook("Configure", task, wanted)
            task.check()
            modes = equipment.settle(wanted)
        except Exception as error:
            with self._unless_aborted(task):
                self._losses.lost = lost | self._losses.lost
            raise self._revert(run, earlier, error, reached) from None
        configurations = still_needed(host.actions, [*earlier.configurations, wanted])
        store.note(task, configurations=configurations, attempt=None, capabilities=invoked)
        with self._unless_aborted(task):
            self._steps = steps
            self._delays.append(time.monotonic() - started)
            host.publish("configurationDelayMeasured", self._delays[-1])
            host.publish("configurationDelayExpected", statistics.median(self._delays))
            self._show(wanted, modes)
            self._go(f"end {task.name}")

    def _plan(self, run: Run, fields: Document, devices: Sequence[str]) -> list[Step]:
        """List the steps of a command that starts devices. Each of them has to answer first."""
        actions, event = self._host.actions, run.task.name.replace("Reconfigure", "Configure")
        steps = plan(actions, event, fields, run.in_service(plan(actions, event, fields, devices)))
        require_stops(actions, event, steps, fields)
        return steps

    def _watch(self, task: Task, wanted: Document, steps: list[Step]) -> dict[str, Loss]:
        """Count losses from now on, before any setting is made, and give the earlier ones."""
        host, devices = self._host, self._equipment.devices(wanted)
        starting = [each for each in host.actions if each.event in ("Configure", "Scan")]
        selected = [name for action in starting for name in action.select(devices)]
        watched = list(dict.fromkeys([*self._equipment.parts(), *selected]))
        unseen = host.watch(task, watched, by_device(steps))
        with self._unless_aborted(task):
            earlier, self._losses.lost, self._losses.watched = self._losses.lost, {}, watched
            for device in unseen:
                self._losses.add(device, Loss("it could not be watched", had_settings=True))
        return earlier

    def _revert(self, run: Run, earlier: Record, error: Exception, reached: str) -> ElementError:
        task, host, store, previous = run.task, self._host, self._store, earlier.configuration
        reason = error.reason if isinstance(error, ElementError) else "Failed"
        if not isinstance(error, ElementError | ValueError):
            host.log.error("%s failed", task.name, exc_info=error)
        store.note(task, configured=earlier.configured | run.touched)
        try:
            if reached and reason == "OutcomeUnknown":
                raise ElementError(reason, "what got no reply may still take effect")
            if reached:
                replay = (
                    self._steps if previous is not None else self._wind_down.steps("EndObservation")
                )
                steps = run.undoing(replay, same_action=previous is not None)
                named: Document | None = {} if task.name == "Reconfigure" else None
                run.run(steps, self._equipment.configuring(task, previous or {}, named))
            if reached == "hook" and previous is None:
                host.hook("EndObservation", task)
            elif reached == "hook" and previous is not None:
                host.hook("Configure", task, previous)
            if previous is None:
                store.end(task)
            else:
                store.note(task, attempt=None, capabilities=earlier.capabilities)
            modes = self._equipment.settle(previous)
        except Exception as second:
            text = f"{task.name} failed: {error}. It could not be reverted: {second}"
            with self._unless_aborted(task):
                self._go("fail", text)
            return ElementError(reason, text)
        with self._unless_aborted(task):
            self._show(previous, modes)
            self._go("revert to IDLE" if previous is None else "revert to READY")
        outcome = "It was reverted" if reached else "Nothing was changed"
        return ElementError("Failed", f"{error}. {outcome}")

    # Scanning. A failure part-way gives FAULT.

    def _start_scan(self, task: Task, given: Document | None) -> None:
        host, store, before = self._host, self._store, self._store.record
        configuration = before.configuration or {}
        arguments = before.scan or {} if given is None else given
        run = Run(task, host.devices, host.maintenance)
        steps = self._plan(run, configuration | arguments, self._equipment.devices(configuration))
        store.begin(
            task,
            scan=arguments,
            scanning=before.scanning.union(by_device(steps)),
            maintenance=before.maintenance or host.maintenance,
        )
        with self._faulting(task):
            try:
                run.run(steps, self._equipment.jobs(task, task.name, given))
            except ElementError:
                store.note(task, scanning=before.scanning | run.touched)
                raise
            host.hook(task.name, task, *([] if given is None else [given]))
        with self._unless_aborted(task):
            self._go(f"end {task.name}")

    def _stop_scan(self, task: Task) -> None:
        host, store, record = self._host, self._store, self._store.record
        configuration = record.configuration or {}
        devices = self._equipment.devices(configuration)
        steps = plan(host.actions, task.name, configuration | (record.scan or {}), devices)
        run = Run(task, host.devices, host.maintenance or record.maintenance, record.scanning)
        with self._faulting(task):
            failures = run.attempt(steps, self._equipment.jobs(task, task.name))
            if failures and task.name == "EndScan":
                ended = by_device(steps).keys() - failures.keys()
                store.note(task, scanning=record.scanning - ended)
            if failures:
                raise failure(failures)
            host.hook(task.name, task)
        if task.name == "EndScan":
            store.note(task, scan=None, scanning=frozenset())
        with self._unless_aborted(task):
            self._go(f"end {task.name}")

    # Winding down.

    def _abort(self, task: Task) -> None:
        """obsState is ABORTED already, and stays so if a device does not stop."""
        try:
            self._wind_down.abort(task)
        except Exception as error:
            with self._unless_aborted(task):
                reasons = (f"Abort failed: {error}",)
                self._host.set_health("observation", Health(HealthState.DEGRADED, reasons))
            raise
        with self._unless_aborted(task):
            self._stopped = True
            self._host.set_health("observation", Health())

    def _end(self, task: Task) -> None:
        """Do EndObservation or Reset. A failure gives FAULT."""
        with self._faulting(task):
            self._wind_down.end(task, self._events_to_idle())
        self._equipment.settle(None)
        self._become_idle(task, f"end {task.name}")

    def _abandon(self, task: Task, names: Sequence[str]) -> str:
        text = self._wind_down.abandon(task, names)
        with self._unless_aborted(task):
            self._go("end Abandon")
            if self._host.disabled:
                self._deactivate_later(0)
        return text

    def _deactivate(self) -> None:
        events = self._events_to_idle()
        if self.state not in (ObsState.IDLE, ObsState.FAULT):
            self._go("interrupt")

        def work(task: Task) -> None:
            try:
                if events:
                    with self._faulting(task):
                        self._wind_down.end(task, events)
                task.check()
            except BaseException:
                self._deactivate_later(self._retry_after)
                self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)
                raise
            self._equipment.release()
            self._become_idle(task, "deactivate")

        if events or self._equipment.holds_anything():
            self._host.tasks.submit(Job("Deactivate", work, urgent=True))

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
        if self.state is ObsState.IDLE:
            return ()
        if self.state is ObsState.READY and self._store.record.scan is None:
            return WIND_DOWN[2:]
        return WIND_DOWN[1:] if self._stopped else WIND_DOWN

    def _become_idle(self, task: Task, trigger: str) -> None:
        with self._unless_aborted(task):
            self._show(None, ())
            self._go(trigger)
            self._host.watch(task, (), ())

    # Changing and showing the state.

    @contextlib.contextmanager
    def _unless_aborted(self, task: Task) -> Iterator[None]:
        with self._host.tasks.lock:
            task.check()
            yield

    @contextlib.contextmanager
    def _faulting(self, task: Task) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            with self._unless_aborted(task):
                self._go("fail", f"{task.name} failed: {error}")
            raise

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """A command that is cancelled half done leaves the devices as Abort finds them."""
        try:
            yield
        except Aborted:
            host = self._host
            with host.tasks.lock:
                serving = host.running and not host.disabled
                if serving and self.state in _ABORTABLE:
                    check, begin = (functools.partial(f, "Abort") for f in (self.check, self.begin))
                    host.tasks.submit(Job("Abort", self.carry_out, check, begin, urgent=True))
            raise

    def _go(self, trigger: str, fault: str = "") -> None:
        host, before = self._host, self.state
        self._machine.go(trigger)
        self._stopped &= self.state is before
        if fault:
            host.set_health("observation", Health(HealthState.FAILED, (fault,)))
        elif self.state is ObsState.IDLE:
            host.set_health("observation", Health())
        if self.state is not ObsState.CONFIGURING:
            self._show_losses()
            idle = self.state is ObsState.IDLE
            host.publish("devicesToStop", [] if idle else self._wind_down.waits_for())
        host.publish("obsState", self.state)

    def _show(self, configuration: Document | None, modes: Sequence[ObsMode]) -> None:
        self.configuration, publish = configuration, self._host.publish
        if configuration is None:
            self._steps, self._losses.lost, self._losses.watched = [], {}, ()
        publish("currentConfiguration", "" if configuration is None else json.dumps(configuration))
        publish("obsModes", [mode.name for mode in modes])
        publish("obsMode", modes[0] if modes else ObsMode.IDLE)

    def _show_losses(self) -> None:
        self._host.set_health("settings", self._losses.health())
        if self.state in CONFIGURED:
            self._host.publish("configurationProgress", self._losses.percent_configured)
        elif self.state is ObsState.IDLE:
            self._host.publish("configurationProgress", 0)

    def _report_storage(self, problem: str) -> None:
        health = Health(HealthState.DEGRADED, (problem,)) if problem else Health()
        self._host.set_health("record", health)
