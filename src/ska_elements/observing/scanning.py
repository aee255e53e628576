"""Scan, Pause, Continue and EndScan. A failure part-way gives FAULT."""

import contextlib
from collections.abc import Callable

from ska_elements.actions.devices import failure
from ska_elements.actions.steps import by_device, plan
from ska_elements.model import AdminMode, ElementError, Health, HealthState, Task
from ska_elements.observing.context import Context
from ska_elements.observing.equipment import new_run
from ska_elements.observing.losses import Loss
from ska_elements.observing.requirements import SCAN_STOPPED, NotMet
from ska_elements.observing.stops import plan_start, require_fields
from ska_elements.observing.table import CONFIGURED, PAUSED, READY, SCANNING
from ska_elements.parsing.documents import Document


class Scanning:
    """Starts and stops scans, and stops one whose requirements do not hold."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def require_settings(self) -> None:
        """Raise ElementError if too many devices may have lost their settings."""
        if (settings := self._context.status.losses.health()).state is HealthState.FAILED:
            raise ElementError("NotConfigured", "; ".join(settings.reasons))

    def look_at_skipped(self, is_ending: Callable[[], bool]) -> None:
        """Count a device that Configure skipped as lost once it is back in service. It blocks."""
        host, status = self._context.host, self._context.status
        serving = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + host.maintenance]
        skipped = status.losses.skipped
        for device in sorted(skipped):
            with contextlib.suppress(ElementError):
                if is_ending() or host.devices.admin_mode(device) not in serving:
                    continue
                with host.tasks.lock:
                    if status.losses.skipped is skipped and status.state in CONFIGURED:
                        loss = Loss("it was out of service during Configure", True)
                        status.losses.add(device, loss)
                        status.show_losses()

    def start(self, task: Task, given: Document | None) -> None:
        """Do Scan with its arguments, or Continue with None."""
        host, store, before = self._context.host, self._context.store, self._context.store.record
        configuration = before.configuration or {}
        arguments = before.scan or {} if given is None else given
        fields, run = configuration | arguments, new_run(host, task)
        steps = plan_start(
            run, host.actions, fields, self._context.equipment.devices(configuration)
        )
        require_fields(host.actions, task.name, fields, before.scanning)
        # Waits that come first are a check: until they are over, there is nothing to stop.
        while steps and steps[0].action.wait:
            run.run([steps.pop(0)])
        host.look(task)
        self.look_at_skipped(lambda: task.aborted)
        self.require_settings()
        self._context.equipment.require_settings(task)
        store.begin(
            task,
            scan=arguments,
            scanning=before.scanning.union(by_device(steps)),
            maintenance=before.maintenance or host.maintenance,
        )
        with self._context.status.faulting(task):
            try:
                run.run(
                    steps, self._context.equipment.jobs(task, task.name, given), others_last=True
                )
            except ElementError:
                store.note(task, scanning=before.scanning | run.touched)
                raise
            host.hook(task.name, task, *([] if given is None else [given]))
        self._enter(task, SCANNING)

    def stop(self, task: Task) -> None:
        """Do Pause or EndScan."""
        record = self._context.store.record
        fields = (record.configuration or {}) | (record.scan or {})
        require_fields(self._context.host.actions, task.name, fields, record.scanning)
        with self._context.status.faulting(task):
            self._stop(task, task.name)
        self._enter(task, PAUSED if task.name == "Pause" else READY)

    def break_off(self, task: Task, cause: ElementError) -> None:
        """Stop any scan and go to FAULT. This always raises.

        EndScan's lines come first, as Abort's may halt the very stow that broke the requirement.
        Abort's are sent if EndScan fails, or has no line for a device that is scanning.
        """
        host, record, text = self._context.host, self._context.store.record, str(cause)
        with self._context.status.unless_aborted(task):
            host.set_health("observation", Health(HealthState.FAILED, (text,)))
        if record.scan is not None:
            try:
                self._halt(task)
                text += SCAN_STOPPED
            except Exception as error:
                text += f". The scan could not be stopped: {error}"
        with self._context.status.unless_aborted(task):
            self._context.status.go("fail", text)
        raise ElementError("Failed", text)

    def _halt(self, task: Task) -> None:
        record = self._context.store.record
        try:
            self._stop(task, "EndScan", record.scanning & self._aborted_only())
        except Exception as error:
            self._context.host.log.warning("EndScan failed, so Abort's actions follow: %s", error)
        if self._context.store.record.scan is not None:
            self._context.wind_down.abort(task)

    def _aborted_only(self) -> set[str]:
        """The devices that have a line for Abort, and none for EndScan."""
        record = self._context.store.record
        fields = (record.configuration or {}) | (record.scan or {})
        ending = by_device(
            plan(self._context.host.actions, "EndScan", fields, sorted(record.scanning))
        )
        return by_device(self._context.wind_down.steps("Abort")).keys() - ending.keys()

    def _stop(self, task: Task, event: str, left: frozenset[str] = frozenset()) -> None:
        """Send the lines of Pause or EndScan. The devices that are `left` go on scanning."""
        host, store, record = self._context.host, self._context.store, self._context.store.record
        configuration = record.configuration or {}
        fields = configuration | (record.scan or {})
        steps = plan(host.actions, event, fields, self._context.equipment.devices(configuration))
        run = new_run(host, task, record.maintenance, record.scanning)
        failures = run.attempt(steps, self._context.equipment.jobs(task, event))
        if failures and event == "EndScan":
            store.note(task, scanning=record.scanning - (by_device(steps).keys() - failures.keys()))
        if failures:
            raise failure(failures)
        host.hook(event, task)
        if event == "EndScan":
            store.note(task, scan=record.scan if left else None, scanning=left)

    def _enter(self, task: Task, state: str) -> None:
        record = self._context.store.record
        configuration = record.configuration or {}
        fields, own = (
            configuration | (record.scan or {}),
            self._context.equipment.devices(configuration),
        )
        try:
            self._context.requirements.verify(task, state, fields, own)
        except NotMet as cause:
            self.break_off(task, cause)
        with self._context.status.unless_aborted(task):
            self._context.status.go(f"end {task.name}")
