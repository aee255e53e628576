"""Subarray: a share of an element's resources and capabilities that observes as one."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.observing import ObservingDevice
from ska_elements.devices.observing_sequence import Equipment
from ska_elements.devices.subarray_capabilities import Capabilities
from ska_elements.devices.subarray_equipment import Holding
from ska_elements.devices.subarray_ledger import MasterLedger
from ska_elements.model import (
    AdminMode,
    AlreadyDone,
    DataType,
    ElementError,
    Health,
    HealthState,
    Reading,
    State,
    Task,
    values,
)
from ska_elements.model.documents import Document
from ska_elements.model.names import device_name
from ska_elements.model.observing import ObsState
from ska_elements.model.pool import MAX_RESOURCES, MAX_TYPES, Holdings, capability_type
from ska_elements.runtime.declarations import published
from ska_elements.runtime.long_running import long_running
from ska_elements.runtime.settings import list_setting, optional_setting, setting
from ska_elements.runtime.worker import Worker

PERIOD = 0.5
"""Between attempts to reach the master, and between looks at the capabilities' obsState."""
_SOON = 0.02
_CONFIGURED = (ObsState.READY, ObsState.SCANNING, ObsState.PAUSED)
_NAMES: dict[str, Any] = {"dtype_in": (str,), "doc_in": "Device names."}


def _names(subarray: object, texts: Sequence[str]) -> tuple[str, ...]:
    if len(texts) > MAX_RESOURCES:
        raise ValueError(f"a subarray can have at most {MAX_RESOURCES} resources")
    return tuple(dict.fromkeys(device_name(text.strip()) for text in texts))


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
        # One that starts out of service has nothing, whatever an earlier life left booked.
        self._adopted = self.model.adminMode.state.disables
        self._heard: dict[str, int | None] = {}
        super().start(stack)
        if self._adopted:
            self._show_holdings()
        else:
            self.signals["obsState"].invalidate("the master has not been asked yet")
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

    @long_running(parse=_names, check=_check_assign, **_NAMES)
    def AssignResources(self, task: Task, names: Sequence[str]) -> None:
        """Take devices from the master's pool: all of them, or none."""
        self._holding.assign(task, names)

    def _check_release(self, names: Sequence[str] | None = None) -> None:
        self._observation.check("ReleaseAllResources" if names is None else "ReleaseResources")
        if not any(names is None or name in names for name in self.resources):
            raise AlreadyDone("none of them is assigned")

    @long_running(parse=_names, check=_check_release, **_NAMES)
    def ReleaseResources(self, task: Task, names: Sequence[str]) -> None:
        """Give devices back to the pool."""
        self._holding.give_back(names)

    @long_running(check=_check_release)
    def ReleaseAllResources(self, task: Task) -> None:
        """Give every device back to the pool."""
        self._holding.give_back(self.resources)

    def _equipment(self) -> Equipment:
        name = self.get_name().lower()
        self._holding = Holding(
            name,
            Holdings(name, MasterLedger(name, self.Master, self.remote)),
            Capabilities(name, self.SubID, tuple(dict.fromkeys(self.CapabilityTypes)), self.remote),
            self.remote,
            lambda: AdminMode.MAINTENANCE if self._maintenance else AdminMode.ONLINE,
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
            self._holding.capabilities.invoked.update(holdings.held.capabilities)
            self._show_holdings()
            if holdings.held.observing:
                self.fault("the subarray restarted during an observation; Reset it")
            self.publish("obsState", self._observation.state)
            if self.model.adminMode.state.disables:
                self._observation.deactivate()
            else:
                self.set_state(State.ON)

    def _judge_capabilities(self) -> Health:
        """Notice a capability that has restarted, or that someone else has stopped."""
        capabilities, state = self._holding.capabilities, self._observation.state
        invoked = [n for kind, n in capabilities.devices.items() if kind in capabilities.invoked]
        expected, lost = (state, ObsState.FAULT, None), []
        for name in invoked if state in _CONFIGURED and not self.tasks.busy else ():
            # An event can come after the subarray has moved on, so a read has the last word.
            with contextlib.suppress(ElementError):
                if self._heard.get(name) not in expected:
                    found = self.remote.read(name, "obsState")
                    if found == ObsState.IDLE:
                        lost.append(f"{name} has lost its configuration")
                    elif found not in expected:
                        lost.append(f"{name} is {ObsState(found).name}, not {state.name}")
        if lost and not self.tasks.busy and self._observation.state is state:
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
                self._health.follow([*invoked, *held.resources])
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
