"""A subarray's dealings with its capability devices."""

import contextlib
import functools
import json
from collections.abc import Callable, Collection, Sequence

from ska_elements.actions.devices import Jobs, failure
from ska_elements.model import AdminMode, ElementError, Health, HealthState, Task
from ska_elements.model.observing import ObsState
from ska_elements.observing.equipment import INSTANCES, Host
from ska_elements.observing.requirements import SCAN_STOPPED, reported_as_not_met
from ska_elements.observing.table import CONFIGURED, READY
from ska_elements.parsing.documents import Document, closed_object, validate

_SUPPLIED = ("id", "resources")
"""Fields that a capability gets from its subarray, and not from the caller."""
_AT_REST = (ObsState.IDLE, ObsState.READY)
"""From any other state a capability is brought back by Reset."""


class Capabilities:
    """Invokes, configures and revokes them. `find` asks the database for each type's device."""

    def __init__(
        self, host: Host, types: Sequence[str], find: Callable[[], dict[str, str]]
    ) -> None:
        self.types = types
        self.devices: dict[str, str] = {}
        """Each type's device. A type without one is only counted."""
        self.invoked: set[str] = set()
        """The devices that may be in service."""
        self.are_in_step = True
        """Whether they were last seen in the subarray's obsState."""
        self.heard: dict[str, int | None] = {}
        """Each one's obsState, by its latest event."""
        self.schemas: dict[tuple[str, str], Document] = {}
        """By type and command, as far as they have been heard."""
        self._host = host
        self._remote = host.devices
        self._find = find

    @property
    def mode(self) -> AdminMode:
        """The subarray's adminMode in service, which its capabilities are given."""
        return AdminMode.MAINTENANCE if self._host.maintenance else AdminMode.ONLINE

    def search(self) -> None:
        """Look for the devices again."""
        self.devices = self._find()

    def schema(self, event: str) -> Document:
        """The schema of the field `capabilities`."""
        return closed_object({kind: self._part_schema(kind, event) for kind in self.types})

    def verify(self, task: Task, configuration: Document) -> frozenset[str]:
        """Ask each capability that a configuration wants whether it can be used, and name them."""
        wanted = configuration.get("capabilities", {})
        if wanted.keys() - self.devices.keys():
            self.search()

        def ask(kind: str, name: str) -> None:
            present = self._remote.admin_mode(name)
            free = (AdminMode.OFFLINE, AdminMode.ONLINE, self.mode)
            if present not in free and not (name in self.invoked and not present.disables):
                raise ElementError("NotAvailable", f"its adminMode is {present.name}")
            for event in ("Configure", "Scan"):
                if (text := self._remote.read(name, f"{event}Schema")) is None:
                    raise ElementError("NotAvailable", "it has not started")
                self.schemas[kind, event] = json.loads(text)

        jobs = {n: functools.partial(ask, k, n) for k, n in self.devices.items() if k in wanted}
        if failures := self._remote.in_parallel(task, jobs):
            raise failure(failures)
        validate(
            {"capabilities": wanted}, closed_object({"capabilities": self.schema("Configure")})
        )
        return frozenset(jobs)

    def require_settings(self, task: Task) -> None:
        """Raise ElementError for a capability that would refuse to scan, before any has started."""

        def ask(name: str) -> None:
            if (state := self._state(name)).name not in CONFIGURED:
                raise ElementError("NotConfigured", f"it is {state.name}; Configure again")
            read = functools.partial(self._remote.read, name)
            # Losses within its tolerance leave it DEGRADED, and able to scan.
            if read("configurationProgress") != 100 and read("healthState") == HealthState.FAILED:
                raise ElementError("NotConfigured", "; ".join(read("healthInfo") or ()))

        jobs = {name: functools.partial(ask, name) for name in sorted(self.invoked)}
        if failures := self._remote.in_parallel(task, jobs):
            raise failure(failures)

    def judge(self, state_now: Callable[[], str], break_off: Callable[[str], None]) -> Health:
        """Notice a capability that has restarted, or that someone else has stopped. It blocks.

        `break_off` is told of one whose requirement has broken during the subarray's scan.
        """
        host, state = self._host, state_now()
        invoked = [name for name in self.devices.values() if name in self.invoked]
        lost, unmet = [], []
        for name in invoked if state in CONFIGURED and not host.tasks.busy else ():
            expected = (ObsState[state], None)
            # An event can come after the subarray has moved on, so a read has the last word.
            with contextlib.suppress(ElementError):
                if self.heard.get(name) not in expected:
                    found = self._remote.read(name, "obsState")
                    if found == ObsState.IDLE:
                        lost.append(f"{name} has lost its configuration")
                    elif found not in expected:
                        lost.append(f"{name} is {ObsState(found).name}, not {state}")
                        if state != READY and (report := self._not_met(name)):
                            unmet.append(f"{name}: {report.removesuffix(SCAN_STOPPED)}")
        with host.tasks.lock:
            self.are_in_step = not lost or host.tasks.busy or state_now() != state
            if unmet and not self.are_in_step:
                break_off(unmet[0])
        if not self.are_in_step:
            return Health(HealthState.FAILED, tuple(lost))
        counted = [kind for kind in self.types if kind not in self.devices]
        notes = (f"{kind} has no Capability device, and is only counted" for kind in counted)
        return Health(HealthState.OK, () if host.disabled else tuple(notes))

    def configuring(
        self, task: Task, configuration: Document, named: Document | None, resources: Sequence[str]
    ) -> Jobs:
        """Make the jobs that bring every capability to what a configuration says."""
        jobs = {name: functools.partial(self._revoke, task, name) for name in sorted(self.invoked)}
        for kind, name in self.devices.items():
            if kind in configuration.get("capabilities", {}):
                part = {**_part(configuration, kind), "resources": list(resources)}
                again = None if named is None else _part(named, kind)
                jobs[name] = functools.partial(self._configure, task, name, part, again)
        return jobs

    def forwarding(self, task: Task, event: str, arguments: Document | None) -> Jobs:
        """Make the jobs that pass any other command on to the invoked capabilities."""
        kinds = {name: kind for kind, name in self.devices.items()}

        def forward(name: str) -> None:
            if event == "EndObservation":
                self._revoke(task, name)
            elif event == "Reset":
                self._clear(task, name)
            elif event == "Abort":
                self._abort(task, name)
            elif task.name == "Requires" and self._not_met(name).endswith(SCAN_STOPPED):
                pass  # It would refuse EndScan, and so bring on Abort's actions.
            else:
                words = [] if arguments is None else [json.dumps(_part(arguments, kinds[name]))]
                self._remote.call(task, name, event, words)

        return {name: functools.partial(forward, name) for name in sorted(self.invoked)}

    def waiting_for(self, task: Task, names: Collection[str]) -> dict[str, list[str]]:
        """Ask each invoked capability which of some devices it has still to stop.

        One that is itself among them need not answer.
        """
        answers: dict[str, list[str]] = {name: [] for name in sorted(self.invoked)}

        def ask(name: str) -> None:
            answers[name] = [
                n for n in self._remote.read(name, "devicesToStop") or () if n in names
            ]

        jobs = {name: functools.partial(ask, name) for name in answers}
        failures = self._remote.in_parallel(task, jobs)
        if failures := {name: error for name, error in failures.items() if name not in names}:
            raise failure(failures)
        return answers

    def abandon(self, task: Task, name: str, devices: Sequence[str]) -> None:
        """Have a capability give up some devices."""
        if self._state(name) not in (ObsState.ABORTED, ObsState.FAULT):
            # Abandon needs ABORTED, which it is in even if this fails.
            self._try(task, name, "Abort")
        self._remote.call(task, name, "Abandon", devices)

    def modes(self) -> list[str]:
        """Read the observing modes of the invoked capabilities."""
        names = (name for name in self.devices.values() if name in self.invoked)
        return [mode for name in names for mode in self._remote.read(name, "obsModes")]

    def _part_schema(self, kind: str, event: str) -> Document:
        counted = {"instances": INSTANCES} if event == "Configure" else {}
        if kind not in self.devices:
            return closed_object(counted)
        if (heard := self.schemas.get((kind, event))) is None:
            return {"type": "object", "properties": counted}
        return closed_object({k: v for k, v in heard["properties"].items() if k not in _SUPPLIED})

    def _configure(self, task: Task, name: str, part: Document, named: Document | None) -> None:
        task.check()
        if name not in self.invoked:
            self.invoked.add(name)
            self._clear(task, name)  # of whatever an earlier observation left
        elif self._state(name) not in _AT_REST:
            self._clear(task, name)
        if self._remote.admin_mode(name) is not self.mode:
            self._remote.write(task, name, "adminMode", [self.mode.name])
        present = self._remote.read(name, "currentConfiguration")
        if named is not None and present:
            changes = json.dumps(_difference(json.loads(present), part, named))
            self._remote.call(task, name, "Reconfigure", [changes])
        else:
            self._remote.call(task, name, "Configure", [json.dumps(part)])

    def _revoke(self, task: Task, name: str) -> None:
        if self._state(name) is ObsState.READY:
            self._remote.call(task, name, "EndObservation")
        else:
            self._clear(task, name)
        if not self._remote.admin_mode(name).disables:
            self._remote.write(task, name, "adminMode", ["OFFLINE"])
        self.invoked.discard(name)

    def _abort(self, task: Task, name: str) -> None:
        state = self._state(name)
        # Also in IDLE, since an aborted Configure may still be on its way there.
        if state is not ObsState.IDLE or not self._remote.admin_mode(name).disables:
            self._bring_into_service(task, name)
            # One that has restarted is in FAULT, from which only Reset stops its devices.
            self._remote.call(task, name, "Reset" if state is ObsState.FAULT else "Abort")

    def _clear(self, task: Task, name: str) -> None:
        if (state := self._state(name)) is not ObsState.IDLE:
            self._bring_into_service(task, name)
            if state not in (ObsState.ABORTED, ObsState.FAULT):
                self._try(task, name, "Abort")  # Reset repeats what fails, and judges it.
            self._remote.call(task, name, "Reset")

    def _bring_into_service(self, task: Task, name: str) -> None:
        """One that was taken out of service may not have wound down, and takes no commands."""
        mode = self._remote.admin_mode(name)
        if mode is AdminMode.OFFLINE:
            self._remote.write(task, name, "adminMode", [self.mode.name])
        elif mode.disables:
            raise ElementError("NotAvailable", f"it is {mode.name}, and has not wound down")

    def _try(self, task: Task, name: str, command: str) -> None:
        try:
            self._remote.call(task, name, command)
        except ElementError as error:
            self._host.log.warning("%s of %s failed: %s", command, name, error)

    def _not_met(self, name: str) -> str:
        """What a capability says of the requirement that took it to FAULT, if one did."""
        if self._state(name) is not ObsState.FAULT:
            return ""
        return reported_as_not_met(self._remote.read(name, "healthInfo") or ())

    def _state(self, name: str) -> ObsState:
        if (state := self._remote.read(name, "obsState")) is None:
            raise ElementError("NotAvailable", "it has not started")
        return ObsState(state)


def _part(document: Document, kind: str) -> Document:
    identifier = {"id": document["id"]} if "id" in document else {}
    return {**((document.get("capabilities") or {}).get(kind) or {}), **identifier}


def _difference(old: Document, new: Document, named: Document) -> Document:
    """The merge patch that turns one document into another, and repeats the fields `named`."""
    patch: Document = dict.fromkeys(old.keys() - new.keys())
    for key, value in new.items():
        if key in named or key not in old or json.dumps(old[key]) != json.dumps(value):
            nested = isinstance(value, dict) and isinstance(old.get(key), dict)
            inner = named[key] if isinstance(named.get(key), dict) else {}
            patch[key] = _difference(old[key], value, inner) if nested else value
    return patch
