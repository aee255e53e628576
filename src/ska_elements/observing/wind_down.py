"""Stops the devices that an observation started, and notes which of them have stopped."""

from collections.abc import Collection, Sequence

from ska_elements.actions.devices import Failures, failure
from ska_elements.actions.steps import Step, by_device
from ska_elements.model import ElementError, Task
from ska_elements.observing.equipment import Equipment, Host, new_run
from ska_elements.observing.stops import WIND_DOWN, must_stop, stop_steps
from ska_elements.observing.store import Store


class WindDown:
    """The work of Abort, Reset, EndObservation and Abandon. It leaves obsState to its caller."""

    def __init__(self, host: Host, equipment: Equipment, store: Store) -> None:
        self._host = host
        self._equipment = equipment
        self._store = store
        self._hooks_are_done = False
        """Whether a Reset that failed has at least got through its hooks."""

    def steps(self, event: str) -> list[Step]:
        """List what Abort, Reset or EndObservation would send now."""
        record = self._store.record
        steps = stop_steps(self._host.actions, record, event, self._devices())
        # A wait may also read a device that has been abandoned and that no line drives.
        return [step for step in steps if record.finished.isdisjoint(step.devices)]

    def waits_for(self) -> list[str]:
        """Name the devices that could fail a Reset. The host itself stands for a lost record."""
        record = self._store.record
        names = {name for event in WIND_DOWN for step in self.steps(event) for name in step.devices}
        names |= record.capabilities - record.finished
        return sorted(names | ({self._host.name} if self._store.loss else set()))

    def may_be_running(self, names: Collection[str]) -> list[str]:
        """Pick the resources that must not go back to the pool yet."""
        host, record = self._host, self._store.record
        has_hooks = any(map(host.has_hook, ("Configure", "Scan")))
        by_hooks = has_hooks and record.is_open and not self._hooks_are_done
        # What a capability, a hook or an earlier life did with them is not known here.
        others = record.capabilities | ({host.name} if by_hooks else set())
        if self._store.loss or others - record.finished:
            return [name for name in names if name not in record.finished]
        return sorted(record.started.intersection(names, self.waits_for()))

    def abort(self, task: Task) -> None:
        """Run Abort's actions and hook. An ElementError names what has not stopped."""
        if failures := self._event(task, "Abort", self.steps("Abort")):
            raise self._error(failures)

    def end(self, task: Task, events: Sequence[str]) -> None:
        """Go through some of WIND_DOWN, and close the record if nothing failed.

        A device that fails gets no later event, and all others get them all.
        """
        store, failures, driven = self._store, Failures(), set(self.waits_for())
        for event in events:
            steps = [step for step in self.steps(event) if step.device not in failures]
            news = self._event(task, event, steps, failures.keys())
            failures = (self._needed(steps, news) if event == "Abort" else news) | failures
        if failures and "Reset" in events:
            self._hooks_are_done = self._host.name not in failures
            done = driven - failures.keys() - {self._host.name}
            store.note(task, finished=store.record.finished | done)
        if store.loss:
            failures[self._host.name] = ElementError("RecordLost", self.advice_on_loss())
        if failures:
            raise self._error(failures)
        store.end(task)
        self._hooks_are_done = False

    def abandon(self, task: Task, names: Collection[str]) -> str:
        """Give up stopping some devices. The host's name stands for its hooks and a lost record."""
        store, host = self._store, self._host
        theirs = self._equipment.waiting_for(task, names)
        known = {host.name, *theirs, *self._devices(), *self.waits_for(), *store.record.finished}
        if unknown := set(names).difference(known, *theirs.values()):
            waiting = ", ".join(self.waits_for()) or "none"
            text = f"{min(unknown)} is not in this observation; still to be stopped: {waiting}"
            raise ElementError("NotAvailable", text)
        for capability, devices in theirs.items():
            if devices:
                self._equipment.abandon(task, capability, devices)
        if host.name in names:
            store.accept_loss(task)
        # A capability that has only given up its own lost record has still to be reset.
        given_up = {name for name in names if name not in theirs.get(name, ())}
        store.note(task, finished=store.record.finished | given_up)
        text = f"abandoned, and perhaps still running: {', '.join(names)}"
        host.log.error("%s", text)
        return text

    def advice_on_loss(self) -> str:
        remedy = (
            f"restore it and Init, or stop the instruments by hand and Abandon {self._host.name}"
        )
        return f"it is not known what was started, as {self._store.loss}; {remedy}"

    def _devices(self) -> list[str]:
        record = self._store.record
        configurations = (record.configuration or {}, record.attempt or {})
        return [name for each in configurations for name in self._equipment.devices(each)]

    def _event(
        self, task: Task, event: str, steps: list[Step], skip: Collection[str] = ()
    ) -> Failures:
        host, store, record = self._host, self._store, self._store.record
        aborts = event == "Abort"
        required = {s.device for s in steps if not aborts or must_stop(host.actions, record, s)}
        run = new_run(host, task, record.maintenance, required & record.started)
        jobs = self._equipment.jobs(task, event)
        failures = run.attempt(
            steps, {n: job for n, job in jobs.items() if n not in record.finished and n not in skip}
        )
        if aborts:
            stopped = by_device(steps).keys() - failures.keys()
            store.note(task, stopped=record.stopped | stopped, scanning=record.scanning - stopped)
        # Also after a failure, so that as much as possible is stopped.
        task.check()
        ends_scan = aborts and record.scan is not None and not host.has_hook("Abort")
        try:
            host.hook("EndScan" if ends_scan else event, task)
        except Exception as error:
            if not isinstance(error, ElementError | ValueError | OSError):
                host.log.exception("the hook for %s failed", event)
            if host.name not in record.finished:
                reason = error.reason if isinstance(error, ElementError) else "Failed"
                failures[host.name] = ElementError(reason, str(error) or repr(error))
        return failures

    def _needed(self, steps: list[Step], failures: Failures) -> Failures:
        """Leave out the failures of Abort's actions where there was nothing to stop."""
        host, record = self._host, self._store.record
        needed = {step.device for step in steps if must_stop(host.actions, record, step)}
        # A capability's own Reset, which comes next, makes the same judgement of its devices.
        if record.scan is not None:
            needed.add(host.name)
        for name in failures.keys() - needed:
            host.log.warning("Abort failed during Reset: %s: %s", name, failures[name])
        return {name: error for name, error in failures.items() if name in needed}

    def _error(self, failures: Failures) -> ElementError:
        return failures[self._host.name] if [*failures] == [self._host.name] else failure(failures)
