"""The part that makes a device a subarray: its share of the pool, and its capabilities."""

import functools
import json
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from ska_elements.devices.subarray.host import DeviceHost, Service
from ska_elements.devices.subarray.ledger import MasterLedger
from ska_elements.model import ElementError, Health, HealthState, Reading, State
from ska_elements.observing.capabilities import Capabilities
from ska_elements.observing.holding import Holding
from ska_elements.observing.pool import Holdings
from ska_elements.runtime import directory
from ska_elements.runtime.server.startup import wait_for_own_server
from ska_elements.runtime.subscribe.remote import as_element_error
from ska_elements.runtime.worker import Worker

if TYPE_CHECKING:
    from ska_elements.devices.subarray.pooled import PooledDevice

PERIOD = 0.5
"""Between attempts to reach the master, and between looks at the capabilities' obsState."""
_SOON = 0.02


class Resources:
    """Keeps a subarray's holdings in step with the master's pool, and shows them.

    A subarray stays in INIT until it has asked the master what an earlier life of it had.
    """

    def __init__(self, device: "PooledDevice", host: DeviceHost) -> None:
        types = tuple(dict.fromkeys(device.CapabilityTypes))
        self._device = device
        self._host = host
        self._holdings = Holdings(host.name, MasterLedger(host.name, device.Master, device.remote))
        find = functools.partial(_find, host.name, device.SubID, types)
        self._capabilities = Capabilities(host, types, find)
        self.equipment = Holding(host, self._holdings, self._capabilities, self._show)
        self._has_adopted = False
        self._watched: set[tuple[Service, str]] = set()

    @property
    def names(self) -> tuple[str, ...]:
        return self._holdings.held.resources

    def start(self, stack: ExitStack) -> None:
        # One that starts out of service has nothing, whatever an earlier life left booked, unless
        # its resources may still be running.
        if self._host.disabled and not self._host.observation.is_unfinished:
            self._recover()
        keeper = Worker(f"pool {self._host.name}", self._host.log)
        stack.callback(keeper.close)
        keeper.soon(wait_for_own_server, lambda: keeper.closed)  # or the first call would fail
        keeper.soon(self._keep_up, keeper)

    def activate(self) -> None:
        self._watched = set()
        try:
            self._capabilities.search()
        except ElementError as error:
            self._host.log.warning("the capabilities were not looked for again: %s", error)
        self._host.show_schemas()
        with self._host.tasks.lock:
            if self._has_adopted:
                self._show()
                self._device.set_state(State.ON)
            else:
                self._device.set_state(State.INIT, "asking the master what this subarray has")

    def _recover(self) -> None:
        self._has_adopted = True
        self._show()
        self._host.observation.recover()

    def _keep_up(self, keeper: Worker) -> None:
        host = self._host
        keeper.later(PERIOD if host.running else _SOON, self._keep_up, keeper)
        if not host.running:
            return
        health = Health()
        try:
            if not self._has_adopted:
                self._holdings.adopt()
                with host.tasks.lock:
                    self._recover()
                    if not host.disabled:
                        self._device.set_state(State.ON)
            self._holdings.settle()
        except ElementError as error:
            health = Health(HealthState.DEGRADED, (f"the pool is not up to date: {error}",))
        in_step = self._capabilities.judge(
            lambda: host.observation.state, host.observation.break_off
        )
        for part, news in (("pool", health), ("capabilities", in_step)):
            if self._device.model.parts.get(part, Health()) != news:
                self._device.set_health(part, news)

    def _show(self) -> None:
        host, capabilities = self._host, self._capabilities
        with host.tasks.lock:
            held = self._holdings.held
            counts = [f"{kind}:{held.capabilities.get(kind, 0)}" for kind in capabilities.types]
            host.publish("assignedResources", held.resources)
            host.publish("configuredCapabilities", counts)
            host.show_schemas()
            if service := host.service:
                devices = capabilities.devices
                invoked = [devices[kind] for kind in held.capabilities if kind in devices]
                service.health.follow(held.resources, invoked)
                service.subscriber.soon(self._watch_capabilities, service)

    def _watch_capabilities(self, service: Service) -> None:
        for kind, name in self._capabilities.devices.items():
            if (service, name) not in self._watched:
                self._watched.add((service, name))
                watch = service.subscriber.watch
                watch(f"{name}/obsState", functools.partial(self._on_state, name))
                for event in ("Configure", "Scan"):
                    watch(f"{name}/{event}Schema", functools.partial(self._on_schema, kind, event))

    def _on_state(self, name: str, reading: Reading) -> None:
        self._capabilities.heard[name] = reading.value

    def _on_schema(self, kind: str, event: str, reading: Reading) -> None:
        if reading.value:
            self._capabilities.schemas[kind, event] = json.loads(reading.value)
            self._host.show_schemas()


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
