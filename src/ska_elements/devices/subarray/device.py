"""Subarray: a share of an element's resources and capabilities that observes as one."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.subarray.ledger import MasterLedger
from ska_elements.devices.subarray.observing import NAMES, ObservingDevice, device_names
from ska_elements.model import (
    AlreadyDone,
    DataType,
    ElementError,
    Health,
    HealthState,
    Reading,
    State,
    Task,
)
from ska_elements.model.observing import ObsState
from ska_elements.observing.capabilities import Capabilities
from ska_elements.observing.equipment import Equipment
from ska_elements.observing.holding import Holding
from ska_elements.observing.pool import MAX_RESOURCES, MAX_TYPES, Holdings, capability_type
from ska_elements.observing.status import CONFIGURED
from ska_elements.parsing import values
from ska_elements.parsing.documents import Document
from ska_elements.parsing.names import device_name
from ska_elements.runtime import directory
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.remote import as_element_error
from ska_elements.runtime.worker import Worker

PERIOD = 0.5
"""Between attempts to reach the master, and between looks at the capabilities' obsState."""
_SOON = 0.02


def _find(subarray: str, sub_id: str | None, types: Sequence[str]) -> dict[str, str]:
    """Ask the database for each type's capability device with a subarray's SubID."""
    if not (sub_id and types):
        return {}
    with as_element_error():
        found = directory.properties_of("Capability", ["CapType", "SubID"])
    devices = {}
    for kind in types:
        ours = (kind, sub_id.lower())
        names = (n for n, p in found.items() if (p["CapType"], p["SubID"].lower()) == ours)
        match directory.nearest(names, subarray):
            case [name]:
                devices[kind] = name
            case [first, second, *_]:
                raise ValueError(f"{first} and {second} are both this subarray's {kind}")
    return devices


class Subarray(ObservingDevice):
    """Takes resources from the master's pool, and observes with them and its capabilities."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "2")
    SubID = optional_setting(str, "Its identifier. Capability devices with the same are its own.")
    CapabilityTypes = list_setting(capability_type, "The types of capability that it can invoke.")
    Master = optional_setting(
        device_name,
        "The master that owns the pool. Unset, the topmost one in this device's domain.",
        check=lambda text: [device_name(text)],
    )

    assignedResources = published(
        DataType.STRING, "Resources", "The devices that it has.", shape=(MAX_RESOURCES,)
    )
    configuredCapabilities = published(
        DataType.STRING, "Capabilities", "Its instances, as TYPE:count.", shape=(MAX_TYPES,)
    )

    @classmethod
    def conflicts(cls, settings: Any) -> Iterator[tuple[str, int, str]]:
        yield from super().conflicts(settings)
        if len(settings.CapabilityTypes) > MAX_TYPES:
            yield "CapabilityTypes", MAX_TYPES, f"has more than {MAX_TYPES} lines"
        if settings.Master and settings.Master.startswith("tango://"):
            yield "Master", 0, "must be in this database; give it as domain/family/member"

    @property
    def resources(self) -> tuple[str, ...]:
        """The names of the devices that are assigned."""
        return self._holding.holdings.held.resources

    def start(self, stack: ExitStack) -> None:
        self._heard: dict[str, int | None] = {}
        super().start(stack)
        # One that starts out of service has nothing, whatever an earlier life left booked, unless
        # its resources may still be running.
        self._adopted = self._host.disabled and not self._observation.is_unfinished
        if self._adopted:
            self._show_holdings()
            self._observation.recover()
        keeper = Worker(f"pool {self.get_name()}", self.log)
        stack.callback(keeper.close)
        keeper.soon(self._keep_up, keeper)

    def activate(self, stack: ExitStack) -> None:
        self._watched: set[str] = set()
        super().activate(stack)
        capabilities = self._holding.capabilities
        try:
            capabilities.search()
        except ElementError as error:
            self.log.warning("the capabilities were not looked for again: %s", error)
        self._show_schemas()
        with self.tasks.lock:
            if self._adopted:
                self._show_holdings()
                self.set_state(State.ON)
            else:
                self.set_state(State.INIT, "asking the master what this subarray has")

    def _check_assign(self, names: Sequence[str]) -> None:
        self._observation.check("AssignResources")
        if set(names) <= set(self.resources):
            raise AlreadyDone("they are already assigned")

    @long_running(parse=device_names, check=_check_assign, **NAMES)
    def AssignResources(self, task: Task, names: Sequence[str]) -> None:
        """Take devices from the master's pool: all of them, or none."""
        self._holding.assign(task, names)

    def _check_release(self, names: Sequence[str] | None = None) -> None:
        assigned = [name for name in self.resources if names is None or name in names]
        command = "ReleaseAllResources" if names is None else "ReleaseResources"
        self._observation.check(command, assigned)
        if not assigned:
            raise AlreadyDone("none of them is assigned")

    @long_running(parse=device_names, check=_check_release, **NAMES)
    def ReleaseResources(self, task: Task, names: Sequence[str]) -> None:
        """Give devices back to the pool."""
        self._holding.give_back(names)

    @long_running(check=_check_release)
    def ReleaseAllResources(self, task: Task) -> None:
        """Give every device back to the pool."""
        self._holding.give_back(self.resources)

    def _equipment(self) -> Equipment:
        host, types = self._host, tuple(dict.fromkeys(self.CapabilityTypes))
        self._holding = Holding(
            host,
            Holdings(host.name, MasterLedger(host.name, self.Master, self.remote)),
            Capabilities(host, types, functools.partial(_find, host.name, self.SubID, types)),
            self._show_holdings,
        )
        return self._holding

    def _own_fields(self, event: str) -> Document:
        return {"capabilities": self._holding.capabilities.schema(event)}

    def _keep_up(self, keeper: Worker) -> None:
        keeper.later(PERIOD if self._running else _SOON, self._keep_up, keeper)
        if not self._running:
            return
        health = Health()
        try:
            if not self._adopted:
                self._adopt()
            self._holding.holdings.settle()
        except ElementError as error:
            health = Health(HealthState.DEGRADED, (f"the pool is not up to date: {error}",))
        for part, news in (("pool", health), ("capabilities", self._judge_capabilities())):
            if self.model.parts.get(part, Health()) != news:
                self.set_health(part, news)

    def _adopt(self) -> None:
        holdings = self._holding.holdings
        holdings.adopt()
        with self.tasks.lock:
            self._adopted = True
            self._show_holdings()
            self._observation.recover()
            if not self._host.disabled:
                self.set_state(State.ON)

    def _judge_capabilities(self) -> Health:
        """Notice a capability that has restarted, or that someone else has stopped."""
        capabilities, state = self._holding.capabilities, self._observation.state
        invoked = [name for name in capabilities.devices.values() if name in capabilities.invoked]
        expected, lost = (state, None), []
        for name in invoked if state in CONFIGURED and not self.tasks.busy else ():
            # An event can come after the subarray has moved on, so a read has the last word.
            with contextlib.suppress(ElementError):
                if self._heard.get(name) not in expected:
                    found = self.remote.read(name, "obsState")
                    if found == ObsState.IDLE:
                        lost.append(f"{name} has lost its configuration")
                    elif found not in expected:
                        lost.append(f"{name} is {ObsState(found).name}, not {state.name}")
        is_current = not self.tasks.busy and self._observation.state is state
        capabilities.astray = lost if is_current else []
        if capabilities.astray:
            return Health(HealthState.FAILED, tuple(lost))
        counted = [kind for kind in capabilities.types if kind not in capabilities.devices]
        serving = not self.model.adminMode.state.disables
        notes = (f"{kind} has no Capability device, and is only counted" for kind in counted)
        return Health(HealthState.OK, tuple(notes) if serving else ())

    def _show_holdings(self) -> None:
        with self.tasks.lock:
            held, capabilities = self._holding.holdings.held, self._holding.capabilities
            counts = [f"{kind}:{held.capabilities.get(kind, 0)}" for kind in capabilities.types]
            self.publish("assignedResources", held.resources)
            self.publish("configuredCapabilities", counts)
            if self._schemas:
                self._show_schemas()
            if self._health:
                devices = capabilities.devices
                invoked = [devices[kind] for kind in held.capabilities if kind in devices]
                self._health.follow(held.resources, invoked)
                self._subscriber.soon(self._watch_capabilities)

    def _watch_capabilities(self) -> None:
        for kind, name in self._holding.capabilities.devices.items():
            if name not in self._watched:
                self._watched.add(name)
                self._subscriber.watch(f"{name}/obsState", functools.partial(self._on_state, name))
                for event in ("Configure", "Scan"):
                    take = functools.partial(self._on_schema, kind, event)
                    self._subscriber.watch(f"{name}/{event}Schema", take)

    def _on_state(self, name: str, reading: Reading) -> None:
        self._heard[name] = reading.value

    def _on_schema(self, kind: str, event: str, reading: Reading) -> None:
        if reading.value:
            self._holding.capabilities.schemas[kind, event] = json.loads(reading.value)
            self._show_schemas()
