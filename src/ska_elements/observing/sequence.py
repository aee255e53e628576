"""The order of things in each observing command, and what happens when one of them fails."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ska_elements.actions.devices import failure
from ska_elements.actions.run import Run
from ska_elements.actions.steps import by_device, plan
from ska_elements.model import AdminMode, AlreadyDone, ElementError, Health, HealthState, Task
from ska_elements.model.observing import ObsState
from ska_elements.model.rollup import Tolerance
from ska_elements.model.task_queue import Submission
from ska_elements.model.tasks import Aborted
from ska_elements.observing.configuring import Configuring
from ska_elements.observing.equipment import Equipment, Host
from ska_elements.observing.losses import Loss, Losses
from ska_elements.observing.status import CONFIGURED, Status
from ska_elements.observing.stops import WIND_DOWN, plan_start, require_fields
from ska_elements.observing.store import RecordFile, Slot, Store
from ska_elements.observing.table import TABLE
from ska_elements.observing.wind_down import WindDown
from ska_elements.parsing.documents import Document, patched

_ABORTABLE = TABLE["Abort"].allowed_in
_FIRST_RETRY, _LONGEST_RETRY = 1.0, 60.0


class Observation:
    """One device's observing commands. Nothing here changes once its task is aborted.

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
        self._equipment = equipment
        self._store = Store(file, marker, self._report_storage)
        self._wind_down = WindDown(host, equipment, self._store)
        self._status = Status(host, Losses(tolerance), self._wind_down.waits_for)
        self._configuring = Configuring(host, equipment, self._store, self._status, self._wind_down)
        self._retry_after = _FIRST_RETRY
        self._retry: object = None
        self._has_recovered = False
        self._report_storage("")
        self._status.show(self._store.record.configuration, ())

    @property
    def state(self) -> ObsState:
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
            self.fault("it restarted during an observation; Reset it")
        else:
            self._status.go("deactivate")
        if self._host.disabled and (self.is_unfinished or equipment.holds_anything()):
            self._deactivate_later(0)

    def check(self, command: str, argument: Any = None) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do now."""
        if command in ("Scan", "Continue") and self.state in CONFIGURED:
            self._require_settings()
        is_same_scan = command == "Scan" and argument == self._store.record.scan
        if is_same_scan and self.state is ObsState.SCANNING and self._equipment.is_in_step():
            raise AlreadyDone("this scan is already running")
        if command == "Abort" and self.state is ObsState.ABORTED and not self._status.stopped:
            return
        self._status.check(command)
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
        self._status.go(f"begin {command}")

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
                    self._configuring.apply(task, argument, None)
                case "Reconfigure":
                    self._configuring.apply(task, patched(self.configuration, argument), argument)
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
            self._status.go("fail", reason)

    def lose(self, device: str, cause: str, in_service: bool = True) -> None:
        """Learn that a device has restarted, or has been out of reach."""
        with self._host.tasks.lock:
            record = self._store.record
            if device in record.started or in_service:
                # Capabilities and hooks can have given settings to any device.
                by_others = bool(record.capabilities) or self._host.has_hook("Configure")
                self._status.losses.add(device, Loss(cause, device in record.started or by_others))
                self._status.show_losses()

    def look_at_skipped(self, is_ending: Callable[[], bool] = lambda: False) -> None:
        """Count a device that Configure skipped as lost once it is back in service. It blocks."""
        host, losses = self._host, self._status.losses
        serving = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + host.maintenance]
        skipped = losses.skipped
        for device in sorted(skipped):
            with contextlib.suppress(ElementError):
                if is_ending() or host.devices.admin_mode(device) not in serving:
                    continue
                with host.tasks.lock:
                    if losses.skipped is skipped and self.state in CONFIGURED:
                        losses.add(device, Loss("it was out of service during Configure", True))
                        self._status.show_losses()

    def deactivate(self) -> None:
        """Wind down and release all, as a command that any later one waits for.

        What does not stop is kept, in FAULT, and tried again while the host is out of service.
        """
        with self._host.tasks.lock:
            self._retry_after = _FIRST_RETRY
            if self._has_recovered:  # Otherwise `recover` will see to it.
                self._deactivate()

    # Scanning. A failure part-way gives FAULT.

    def _require_settings(self) -> None:
        if (settings := self._status.losses.health()).state is HealthState.FAILED:
            raise ElementError("NotConfigured", "; ".join(settings.reasons))

    def _start_scan(self, task: Task, given: Document | None) -> None:
        host, store, before = self._host, self._store, self._store.record
        configuration = before.configuration or {}
        arguments = before.scan or {} if given is None else given
        run = Run(task, host.devices, host.maintenance)
        steps = plan_start(
            run, host.actions, configuration | arguments, self._equipment.devices(configuration)
        )
        require_fields(host.actions, task.name, configuration | arguments, before.scanning)
        host.look(task)
        self.look_at_skipped(lambda: task.aborted)
        self._require_settings()
        self._equipment.require_settings(task)
        store.begin(
            task,
            scan=arguments,
            scanning=before.scanning.union(by_device(steps)),
            maintenance=before.maintenance or host.maintenance,
        )
        with self._status.faulting(task):
            try:
                run.run(steps, self._equipment.jobs(task, task.name, given))
            except ElementError:
                store.note(task, scanning=before.scanning | run.touched)
                raise
            host.hook(task.name, task, *([] if given is None else [given]))
        with self._status.unless_aborted(task):
            self._status.go(f"end {task.name}")

    def _stop_scan(self, task: Task) -> None:
        host, store, record = self._host, self._store, self._store.record
        configuration = record.configuration or {}
        devices = self._equipment.devices(configuration)
        fields = configuration | (record.scan or {})
        require_fields(host.actions, task.name, fields, record.scanning)
        steps = plan(host.actions, task.name, fields, devices)
        run = Run(task, host.devices, host.maintenance or record.maintenance, record.scanning)
        with self._status.faulting(task):
            failures = run.attempt(steps, self._equipment.jobs(task, task.name))
            if failures and task.name == "EndScan":
                ended = by_device(steps).keys() - failures.keys()
                store.note(task, scanning=record.scanning - ended)
            if failures:
                raise failure(failures)
            host.hook(task.name, task)
        if task.name == "EndScan":
            store.note(task, scan=None, scanning=frozenset())
        with self._status.unless_aborted(task):
            self._status.go(f"end {task.name}")

    # Winding down.

    def _abort(self, task: Task) -> None:
        """obsState is ABORTED already, and stays so if a device does not stop."""
        try:
            self._wind_down.abort(task)
        except Exception as error:
            with self._status.unless_aborted(task):
                reasons = (f"Abort failed: {error}",)
                self._host.set_health("observation", Health(HealthState.DEGRADED, reasons))
            raise
        with self._status.unless_aborted(task):
            self._status.stopped = True
            self._host.set_health("observation", Health())

    def _end(self, task: Task) -> None:
        """Do EndObservation or Reset. A failure gives FAULT."""
        with self._status.faulting(task):
            self._wind_down.end(task, self._events_to_idle())
        self._equipment.settle(None)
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
        if self.state not in (ObsState.IDLE, ObsState.FAULT):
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

        if events or self._equipment.holds_anything():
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
        if self.state is ObsState.IDLE:
            return ()
        if self.state is ObsState.READY and self._store.record.scan is None:
            return WIND_DOWN[2:]
        return WIND_DOWN[1:] if self._status.stopped else WIND_DOWN

    def _become_idle(self, task: Task, trigger: str) -> None:
        with self._status.unless_aborted(task):
            self._status.show(None, ())
            self._status.go(trigger)
            self._host.watch(task, (), ())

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
                    host.tasks.submit(
                        Submission("Abort", self.carry_out, check, begin, urgent=True)
                    )
            raise

    def _report_storage(self, problem: str) -> None:
        health = Health(HealthState.DEGRADED, (problem,)) if problem else Health()
        self._host.set_health("record", health)
