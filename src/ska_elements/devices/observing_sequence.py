"""The order of things in each observing command, and what happens when one of them fails."""

import contextlib
import json
import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ska_elements.devices.observing_driver import Drive, Jobs
from ska_elements.model import AlreadyDone, ElementError, Health, HealthState, Task
from ska_elements.model.actions import Step, changed
from ska_elements.model.documents import Document, patched
from ska_elements.model.observing import TABLE, ObsMachine, ObsMode, ObsState
from ska_elements.model.task_queue import Job
from ska_elements.model.tasks import Aborted
from ska_elements.runtime.remote import as_element_error

_MEASUREMENTS = 5
_ABORTABLE = TABLE["Abort"].allowed_in


class Equipment:
    """What a device observes with. A subarray has more of it than a capability."""

    def devices(self, configuration: Document) -> Sequence[str]:
        """The devices that the declared actions may drive."""
        return ()

    def reserve(self, task: Task, configuration: Document) -> None:
        """Make sure of what a configuration needs, without changing any device."""

    def jobs(self, task: Task, event: str, document: Document | None) -> Jobs:
        """What to do beside an event's declared actions. Configure with None is a revert."""
        return {}

    def settle(self, configuration: Document | None) -> Sequence[ObsMode]:
        """Give back what this configuration does not need, and name its observing modes."""
        return ()

    def holds_anything(self) -> bool:
        """Whether `release` has work to do in IDLE."""
        return False

    def release(self) -> None:
        """Give back everything."""


class Observation:
    """One device's obsState and configuration. Nothing here changes once its task is aborted."""

    def __init__(self, device: Any, equipment: Equipment) -> None:
        self.configuration: Document | None = None
        self._device = device
        self._equipment = equipment
        self._actions = device.Actions
        self._machine = ObsMachine()
        self._attempted: Document = {}
        """What the devices may have been given, whether or not that succeeded."""
        self._steps: list[Step] = []
        self._scan: Document = {}
        self._stopped = False
        """Whether Abort's actions have succeeded since obsState last changed."""
        self._delays: deque[float] = deque(maxlen=_MEASUREMENTS)
        device.publish("configurationDelayExpected", device.ConfigurationDelay)
        self._show(None, ())
        device.publish("obsState", self.state)

    @property
    def state(self) -> ObsState:
        return self._machine.state

    def check(self, command: str, argument: Any = None) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do now."""
        if command == "Scan" and self.state is ObsState.SCANNING and argument == self._scan:
            raise AlreadyDone("this scan is already running")
        if command == "Abort" and self.state is ObsState.ABORTED and not self._stopped:
            return
        self._machine.check(command)
        if command == "Scan":
            invoked = (self.configuration or {}).get("capabilities", {})
            for kind in argument.get("capabilities", {}).keys() - invoked.keys():
                raise ElementError("NotAvailable", f"capabilities.{kind}: it is not configured")
        if command in ("Configure", "Reconfigure") and self.state is ObsState.READY:
            wanted = patched(self.configuration, argument) if command == "Reconfigure" else argument
            failed = self._device.model.health().state is HealthState.FAILED
            if wanted == self.configuration and not failed:
                raise AlreadyDone("this configuration is already applied")

    def begin(self, command: str) -> None:
        """Make a command's first transition."""
        if TABLE[command].during is ObsState.CONFIGURING:
            self._device.publish("configurationProgress", 0)
        self._go(f"begin {command}")

    def fault(self, reason: str) -> None:
        """Go to FAULT, whatever is under way."""
        with self._device.tasks.lock:
            self._device.tasks.abort(f"obsState went to FAULT: {reason}")
            self._go("fail", reason)

    def configure(self, task: Task, wanted: Document) -> None:
        """Do Configure or Reconfigure. A failure reverts, or else gives FAULT."""
        device, equipment, drive = self._device, self._equipment, self._drive(task)
        started, reached = time.monotonic(), ""

        def progress(share: float) -> None:
            with self._unless_aborted(task):
                task.progress(percent := int(5 + 85 * share))
                device.publish("configurationProgress", percent)

        with self._interruptible():
            try:
                steps = drive.plan("Configure", wanted, equipment.devices(wanted))
                equipment.reserve(task, wanted)
                progress(0)
                self._attempted, reached = wanted, "devices"
                new = changed(self._steps, steps) if task.name == "Reconfigure" else steps
                drive.run(new, equipment.jobs(task, "Configure", wanted), progress)
                reached = "hook"
                with as_element_error():
                    device.configure(task, wanted)
                task.check()
                modes = equipment.settle(wanted)
            except Exception as error:
                raise self._revert(drive, error, reached) from None
            with self._unless_aborted(task):
                self._steps = steps
                self._delays.append(time.monotonic() - started)
                device.publish("configurationDelayMeasured", self._delays[-1])
                device.publish("configurationDelayExpected", statistics.median(self._delays))
                self._show(wanted, modes)
                self._go(f"end {task.name}")

    def step(self, task: Task, hook: Callable[[], None], scan: Document | None = None) -> None:
        """Do Scan, Pause, Continue or EndScan. A failure part-way gives FAULT."""
        drive, arguments = self._drive(task), self._scan if scan is None else scan
        with self._interruptible():
            devices = self._equipment.devices(self._attempted)
            steps = drive.plan(task.name, self._attempted | arguments, devices)
            with self._faulting(task):
                drive.run(steps, self._equipment.jobs(task, task.name, scan))
                hook()
            with self._unless_aborted(task):
                self._scan = arguments
                self._go(f"end {task.name}")

    def end(self, task: Task) -> None:
        """Do EndObservation or Reset. A failure gives FAULT."""
        with self._interruptible():
            if task.name == "Reset" and not self._stopped:
                try:
                    self._event(task, "Abort", self._device.abort)
                except Exception as error:
                    # An instrument may refuse to stop what it is not doing, and do so for ever.
                    self._device.log.warning("Abort's actions failed during Reset: %s", error)
            with self._faulting(task):
                if task.name == "Reset":
                    self._event(task, "Reset", self._device.reset)
                self._event(task, "EndObservation", self._device.end_observation)
            task.check()
            self._equipment.settle(None)
            with self._unless_aborted(task):
                self._show(None, ())
                self._go(f"end {task.name}")

    def abort(self, task: Task) -> None:
        """Stop the devices. obsState is ABORTED already, and stays so if one does not stop."""
        try:
            self._event(task, "Abort", self._device.abort)
        except Exception as error:
            with self._unless_aborted(task):
                reasons = (f"Abort failed: {error}",)
                self._device.set_health("observation", Health(HealthState.DEGRADED, reasons))
            raise
        with self._unless_aborted(task):
            self._stopped = True
            self._device.set_health("observation", Health())

    def deactivate(self) -> None:
        """Wind down whatever is going on, as a command that any later one waits for."""
        device, state = self._device, self.state
        events = {"Abort": device.abort, "Reset": device.reset}
        if state in (ObsState.IDLE, ObsState.READY):
            events = {}
        if state is not ObsState.IDLE:
            events["EndObservation"] = device.end_observation
            self._go("interrupt")

        def work(task: Task) -> None:
            failures = []
            for event, hook in events.items():
                try:
                    self._event(task, event, hook)
                except Exception as error:
                    failures.append(f"{event} failed: {error}")
            task.check()
            self._equipment.release()
            with self._unless_aborted(task):
                self._show(None, ())
                self._go("deactivate")
            if failures:
                raise ElementError("Failed", "; ".join(failures))

        if events or self._equipment.holds_anything():
            device.tasks.submit(Job("Deactivate", work, urgent=True))

    def _revert(self, drive: Drive, error: Exception, reached: str) -> ElementError:
        task, device, earlier = drive.task, self._device, self.configuration
        reason = error.reason if isinstance(error, ElementError) else "Failed"
        if not isinstance(error, ElementError | ValueError):
            device.log.error("%s failed", task.name, exc_info=error)
        try:
            if reached and reason == "OutcomeUnknown":
                raise ElementError(reason, "what got no reply may still take effect")
            if reached:
                devices = self._equipment.devices(self._attempted)
                ending = drive.plan("EndObservation", self._attempted, devices)
                steps = drive.undoing(
                    ending if earlier is None else self._steps, earlier is not None
                )
                drive.run(steps, self._equipment.jobs(task, "Configure", earlier))
            if reached == "hook":
                with as_element_error():
                    if earlier is None:
                        device.end_observation(task)
                    else:
                        device.configure(task, earlier)
            task.check()
            modes = self._equipment.settle(earlier)
        except Exception as second:
            text = f"{task.name} failed: {error}. It could not be reverted: {second}"
            with self._unless_aborted(task):
                self._go("fail", text)
            return ElementError(reason, text)
        with self._unless_aborted(task):
            self._show(earlier, modes)
            self._go("revert to IDLE" if earlier is None else "revert to READY")
        outcome = "It was reverted" if reached else "Nothing was changed"
        return ElementError("Failed", f"{error}. {outcome}")

    def _event(self, task: Task, event: str, hook: Callable[[Task], None]) -> None:
        drive = self._drive(task)
        steps = drive.plan(event, self._attempted, self._equipment.devices(self._attempted))
        try:
            drive.run(steps, self._equipment.jobs(task, event, None))
        finally:
            # Also after a failure, so that as much as possible is stopped.
            task.check()
            with as_element_error():
                hook(task)

    def _drive(self, task: Task) -> Drive:
        return Drive(task, self._device.remote, self._actions, self._device._maintenance)

    @contextlib.contextmanager
    def _unless_aborted(self, task: Task) -> Iterator[None]:
        with self._device.tasks.lock:
            task.check()
            yield

    @contextlib.contextmanager
    def _faulting(self, task: Task) -> Iterator[None]:
        try:
            with as_element_error():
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
            device = self._device
            with device.tasks.lock:
                serving = device._running and not device.model.adminMode.state.disables
                if serving and device._observation is self and self.state in _ABORTABLE:
                    device.tasks.submit(type(device).Abort.make_job(device))
            raise

    def _go(self, trigger: str, fault: str = "") -> None:
        before = self.state
        self._machine.go(trigger)
        self._stopped &= self.state is before
        if fault:
            self._device.set_health("observation", Health(HealthState.FAILED, (fault,)))
        elif self.state is ObsState.IDLE:
            self._device.set_health("observation", Health())
        self._device.publish("obsState", self.state)

    def _show(self, configuration: Document | None, modes: Sequence[ObsMode]) -> None:
        self.configuration, self._attempted, self._scan = configuration, configuration or {}, {}
        publish, idle = self._device.publish, configuration is None
        if idle:
            self._steps = []
        publish("currentConfiguration", "" if idle else json.dumps(configuration))
        publish("obsModes", [mode.name for mode in modes])
        publish("obsMode", modes[0] if modes else ObsMode.IDLE)
        publish("configurationProgress", 0 if idle else 100)
