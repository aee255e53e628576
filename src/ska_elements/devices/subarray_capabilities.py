"""A subarray's dealings with its capability devices."""

import contextlib
import functools
import json
from collections.abc import Callable, Sequence

from ska_elements.devices.capability import INSTANCES
from ska_elements.devices.observing_driver import Jobs
from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.model.documents import Document, closed_object, validate
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.runtime import directory
from ska_elements.runtime.remote import Remote, as_element_error, failure, in_parallel

_SUPPLIED = ("id", "resources")
"""Fields that a capability gets from its subarray, and not from the caller."""
_ASTRAY = (ObsState.SCANNING, ObsState.PAUSED, ObsState.ABORTED)
"""Where someone else can have left the capability of a subarray that is READY."""


class Capabilities:
    """Invokes, configures and revokes them. `invoked` lists the types that may be in service."""

    def __init__(
        self, subarray: str, sub_id: str | None, types: Sequence[str], remote: Remote
    ) -> None:
        self.types = types
        self.devices: dict[str, str] = {}
        """Each type's device. A type without one is only counted."""
        self.invoked: set[str] = set()
        self.schemas: dict[tuple[str, str], Document] = {}
        """By type and command, as far as they have been heard."""
        self._subarray = subarray
        self._sub_id = (sub_id or "").lower()
        self._remote = remote

    def search(self) -> None:
        """Look in the database for the devices with this subarray's SubID."""
        with as_element_error():
            found = (
                directory.properties_of("Capability", ["CapType", "SubID"]) if self.types else {}
            )
        devices = {}
        for kind in self.types if self._sub_id else ():
            ours = (kind, self._sub_id)
            names = (n for n, p in found.items() if (p["CapType"], p["SubID"].lower()) == ours)
            match directory.nearest(names, self._subarray):
                case [name]:
                    devices[kind] = name
                case [first, second, *_]:
                    raise ValueError(f"{first} and {second} are both this subarray's {kind}")
        self.devices = devices

    def schema(self, event: str) -> Document:
        """The schema of the field `capabilities`."""
        return closed_object({kind: self._part_schema(kind, event) for kind in self.types})

    def verify(self, task: Task, configuration: Document, mode: AdminMode) -> None:
        """Ask each capability that a configuration wants whether it can be used, and with that."""
        wanted = configuration.get("capabilities", {})
        if wanted.keys() - self.devices.keys():
            self.search()

        def ask(kind: str, name: str) -> None:
            present = self._remote.admin_mode(name)
            free = (AdminMode.OFFLINE, AdminMode.ONLINE, mode)
            if present not in free and not (kind in self.invoked and not present.disables):
                raise ElementError("NotAvailable", f"its adminMode is {present.name}")
            for event in ("Configure", "Scan"):
                if (text := self._remote.read(name, f"{event}Schema")) is None:
                    raise ElementError("NotAvailable", "it has not started")
                self.schemas[kind, event] = json.loads(text)

        jobs = {n: functools.partial(ask, k, n) for k, n in self.devices.items() if k in wanted}
        if failures := in_parallel(task, jobs):
            raise failure(failures)
        validate(
            {"capabilities": wanted}, closed_object({"capabilities": self.schema("Configure")})
        )

    def configuring(
        self, task: Task, configuration: Document, resources: Sequence[str], mode: AdminMode
    ) -> Jobs:
        """Make the jobs that bring every capability to what a configuration says."""
        wanted = configuration.get("capabilities", {})
        jobs: dict[str, Callable[[], None]] = {}
        for kind, name in self.devices.items():
            if kind in wanted:
                part = {**_part(configuration, kind), "resources": list(resources)}
                jobs[name] = functools.partial(self._configure, task, kind, part, mode)
            elif kind in self.invoked:
                jobs[name] = functools.partial(self._revoke, task, kind)
        return jobs

    def forwarding(self, task: Task, event: str, arguments: Document | None) -> Jobs:
        """Make the jobs that pass any other command on to the invoked capabilities."""

        def forward(kind: str, name: str) -> None:
            if event == "EndObservation":
                self._revoke(task, kind)
            elif event == "Reset":
                self._clear(task, name)
            elif event != "Abort":
                words = [] if arguments is None else [json.dumps(_part(arguments, kind))]
                self._remote.call(task, name, event, words)
            elif self._state(name) not in (None, ObsState.FAULT):
                self._remote.call(task, name, event)

        chosen = {kind: name for kind, name in self.devices.items() if kind in self.invoked}
        return {name: functools.partial(forward, kind, name) for kind, name in chosen.items()}

    def modes(self) -> list[ObsMode]:
        """Read the observing modes of the invoked capabilities."""
        names = (name for kind, name in self.devices.items() if kind in self.invoked)
        return [ObsMode[mode] for name in names for mode in self._remote.read(name, "obsModes")]

    def _part_schema(self, kind: str, event: str) -> Document:
        counted = {"instances": INSTANCES} if event == "Configure" else {}
        if kind not in self.devices:
            return closed_object(counted)
        if (heard := self.schemas.get((kind, event))) is None:
            return {"type": "object", "properties": counted}
        return closed_object({k: v for k, v in heard["properties"].items() if k not in _SUPPLIED})

    def _configure(self, task: Task, kind: str, part: Document, mode: AdminMode) -> None:
        name = self.devices[kind]
        task.check()
        if kind not in self.invoked:
            self.invoked.add(kind)
            self._clear(task, name)  # of whatever an earlier life of the subarray left
        elif self._state(name) in _ASTRAY:
            self._clear(task, name)
        if self._remote.admin_mode(name) is not mode:
            self._remote.write(task, name, "adminMode", [mode.name])
        present = self._remote.read(name, "currentConfiguration")
        if task.name == "Reconfigure" and present:
            changes = json.dumps(_difference(json.loads(present), part))
            self._remote.call(task, name, "Reconfigure", [changes])
        else:
            self._remote.call(task, name, "Configure", [json.dumps(part)])

    def _revoke(self, task: Task, kind: str) -> None:
        name = self.devices[kind]
        if (state := self._state(name)) is not None:
            try:
                if state in _ASTRAY:
                    self._clear(task, name)
                self._remote.call(task, name, "EndObservation")
            except ElementError:
                if task.name == "Deactivate":  # No Reset will follow, so it must go out of service.
                    with contextlib.suppress(ElementError):
                        self._remote.write(task, name, "adminMode", ["OFFLINE"])
                raise
            self._remote.write(task, name, "adminMode", ["OFFLINE"])
        self.invoked.discard(kind)

    def _clear(self, task: Task, name: str) -> None:
        state = self._state(name)
        if state not in (None, ObsState.IDLE):
            if state is not ObsState.FAULT:
                self._remote.call(task, name, "Abort")
            self._remote.call(task, name, "Reset")

    def _state(self, name: str) -> ObsState | None:
        """obsState, or None for a capability that is out of service."""
        if self._remote.admin_mode(name).disables:
            return None
        if (state := self._remote.read(name, "obsState")) is None:
            raise ElementError("NotAvailable", "it has not started")
        return ObsState(state)


def _part(document: Document, kind: str) -> Document:
    identifier = {"id": document["id"]} if "id" in document else {}
    return {**document.get("capabilities", {}).get(kind, {}), **identifier}


def _difference(old: Document, new: Document) -> Document:
    """The merge patch that turns one document into another."""
    patch: Document = dict.fromkeys(old.keys() - new.keys())
    for key, value in new.items():
        nested = isinstance(value, dict) and isinstance(old.get(key), dict)
        patch[key] = _difference(old[key], value) if nested else value
    return patch
