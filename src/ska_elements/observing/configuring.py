"""Configure and Reconfigure. A failure is reverted, or else gives FAULT."""

import statistics
import time
from collections import deque

from ska_elements.actions.run import Run
from ska_elements.actions.steps import Step, by_device, changed, plan
from ska_elements.model import ElementError, Task
from ska_elements.observing.context import Context
from ska_elements.observing.equipment import new_run
from ska_elements.observing.losses import Loss
from ska_elements.observing.record import Record
from ska_elements.observing.stops import plan_start, still_needed
from ska_elements.observing.table import READY
from ska_elements.parsing.documents import Document

_MEASUREMENTS = 5


class Configuring:
    """Verifies, stores, books and only then drives the devices."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._steps: list[Step] = []
        """Those of the configuration in force."""
        self._delays: deque[float] = deque(maxlen=_MEASUREMENTS)

    def apply(self, task: Task, wanted: Document, named: Document | None) -> None:
        """Apply a whole configuration. `named` has the changes that Reconfigure was given."""
        host, equipment, store = self._context.host, self._context.equipment, self._context.store
        run, earlier = new_run(host, task), store.record
        started, reached, lost = time.monotonic(), "", {}
        if "resources" in wanted:  # A capability's subarray is sending its own actions just now.
            run.others_acted = started

        def progress(share: float) -> None:
            with self._context.status.unless_aborted(task):
                task.progress(percent := int(5 + 85 * share))
                host.publish("configurationProgress", percent)

        try:
            steps = plan_start(run, host.actions, wanted, equipment.devices(wanted))
            every = plan(host.actions, "Configure", wanted, equipment.devices(wanted))
            skipped = by_device(every).keys() - by_device(steps).keys()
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
            new = [step for step in steps if step.device in due or step.action.wait]
            run.run(new, equipment.configuring(task, wanted, named), progress)
            self._ignore_own_inits(task, new)
            reached = "hook"
            host.hook("Configure", task, wanted)
            task.check()
            host.look(task)
            self._context.requirements.verify(task, READY, wanted, equipment.devices(wanted))
            modes = equipment.settle(wanted)
        except Exception as error:
            with self._context.status.unless_aborted(task):
                self._context.status.losses.restore(lost)
            raise self._revert(run, earlier, error, reached) from None
        configurations = still_needed(host.actions, [*earlier.configurations, wanted])
        store.note(task, configurations=configurations, attempt=None, capabilities=invoked)
        with self._context.status.unless_aborted(task):
            self._steps = steps
            self._context.status.losses.skipped = frozenset(skipped)
            self._delays.append(time.monotonic() - started)
            host.publish("configurationDelayMeasured", self._delays[-1])
            host.publish("configurationDelayExpected", statistics.median(self._delays))
            self._context.status.show(wanted, modes)
            self._context.status.go(f"end {task.name}")

    def _watch(self, task: Task, wanted: Document, steps: list[Step]) -> dict[str, Loss]:
        """Count losses from now on, before any setting is made, and give the earlier ones."""
        host, devices = self._context.host, self._context.equipment.devices(wanted)
        host.look(task)  # Reconfigure has to know of every loss so far.
        starting = [each for each in host.actions if each.event in ("Configure", "Scan")]
        selected = [name for action in starting for name in action.select(devices)]
        watched = list(dict.fromkeys([*self._context.equipment.parts(), *selected]))
        unseen = host.watch(task, watched, by_device(steps))
        with self._context.status.unless_aborted(task):
            earlier = self._context.status.losses.watch(watched)
            for device in unseen:
                self._context.status.losses.add(
                    device, Loss("it could not be watched", had_settings=True)
                )
        return earlier

    def _ignore_own_inits(self, task: Task, steps: list[Step]) -> None:
        """An Init that is one of the actions is no loss, or no Configure could ever clear it."""
        losses = self._context.status.losses
        calls = (step for step in steps if not step.action.writes)
        if names := {step.device for step in calls if step.action.name.lower() == "init"}:
            self._context.host.wait_for_inits(task, names)
            with self._context.status.unless_aborted(task):
                for name in names:
                    losses.forget(name)

    def _revert(self, run: Run, earlier: Record, error: Exception, reached: str) -> ElementError:
        task, host, store, previous = (
            run.task,
            self._context.host,
            self._context.store,
            earlier.configuration,
        )
        reason = error.reason if isinstance(error, ElementError) else "Failed"
        if not isinstance(error, ElementError | ValueError):
            host.log.error("%s failed", task.name, exc_info=error)
        store.note(task, configured=earlier.configured | run.touched)
        try:
            if reached and reason == "OutcomeUnknown":
                raise ElementError(reason, "what got no reply may still take effect")
            if reached:
                replay = (
                    self._steps
                    if previous is not None
                    else self._context.wind_down.steps("EndObservation")
                )
                steps = run.undoing(replay, same_action=previous is not None)
                named: Document | None = {} if task.name == "Reconfigure" else None
                run.run(
                    steps,
                    self._context.equipment.configuring(task, previous or {}, named),
                    lambda _: None,
                )
            if reached == "hook" and previous is None:
                host.hook("EndObservation", task)
            elif reached == "hook" and previous is not None:
                host.hook("Configure", task, previous)
            if previous is None:
                store.end(task)
            else:
                store.note(task, attempt=None, capabilities=earlier.capabilities)
            host.look(task)
            modes = self._context.equipment.settle(previous)
        except Exception as second:
            text = f"{task.name} failed: {error}. It could not be reverted: {second}"
            with self._context.status.unless_aborted(task):
                self._context.status.go("fail", text)
            return ElementError(reason, text)
        with self._context.status.unless_aborted(task):
            self._context.status.show(previous, modes)
            self._context.status.go("revert to IDLE" if previous is None else "revert to READY")
        outcome = "It was reverted" if reached else "Nothing was changed"
        return ElementError("Failed", f"{error}. {outcome}")
