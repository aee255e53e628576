"""ElementMaster: the element as one device."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.master.addresses import refresh_addresses
from ska_elements.devices.master.aggregates import aggregate_devices, parse_aggregate
from ska_elements.devices.master.children import inventory, restart
from ska_elements.devices.master.members import Members
from ska_elements.devices.master.pool import open_pool, read_request
from ska_elements.devices.master.power import Power, parse_stage, stages
from ska_elements.model import AdminMode, AlreadyDone, DataType, ElementError, State, Task
from ska_elements.model.rollup import Child, Tolerance, roll_up
from ska_elements.observing.pool import MAX_TYPES, capability_limit
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name, matcher
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.children import ChildWatch
from ska_elements.runtime.subscribe.inputs import Inputs
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

MAX_DEVICES = 4096
REFRESH_PERIOD = 10.0
_WATCHED = ("subarrayStates", "capabilityStates", "availableCapabilities")


def _one_device(text: str) -> list[str]:
    return [device_name(text)]


def _address(what: str) -> published:
    return published(DataType.STRING, f"{what} address", f"The element's {what}; empty if none.")


def _list(label: str, description: str, most: int = MAX_DEVICES) -> published:
    return published(DataType.STRING, label, description, shape=(most,))


def _power_command(name: str) -> Callable[..., Any]:
    return long_running(
        check=lambda master: master._check_power(name), begin=lambda master: master._power.reset()
    )


class ElementMaster(ElementDevice):
    """Rolls up the health of an element's devices, switches them, and owns their pool."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "1")
    Children = list_setting(device_name, "The devices that are rolled up.", check=_one_device)
    CriticalChildren = list_setting(
        device_name, "Children whose failure makes the element FAILED.", check=_one_device
    )
    FailureTolerance = optional_setting(
        Tolerance.parse,
        "How many children (2), or what share (25%), may fail before DEGRADED becomes FAILED. "
        "Unset, all but one may.",
    )
    Aggregates = list_setting(
        parse_aggregate, "Computed attributes: name [unit] = formula.", check=aggregate_devices
    )
    PowerOrder = list_setting(
        parse_stage, "The stages of On, one a line, as children or patterns. Off reverses them."
    )
    ShutdownPastFailures = setting(
        values.boolean, "Whether a shutdown goes on after a stage in which a child failed.", "false"
    )
    ChildTimeout = setting(values.seconds, "Seconds that a child's command may run.", "60")
    Resources = list_setting(
        device_name, "The devices that subarrays can have. Unset, the children.", check=_one_device
    )
    MaxCapabilities = list_setting(capability_limit, "The element's instances, as TYPE:count.")
    InventoryAttributes = list_setting(
        str,
        "Patterns for the attributes that GetInventory reads.",
        ["*version*", "*serial*", "build*state"],
    )

    elementLoggerAddress = _address("Logger")
    elementAlarmAddress = _address("AlarmHandler")
    elementTelModelAddress = _address("TelModel")
    elementTelStateAddress = published(
        DataType.STRING, "TelState address", "elementTelModelAddress, under SKA's own name."
    )
    elementDatabaseAddress = _address("Database")
    elementSubarrayAddresses = _list("Subarray addresses", "The element's subarrays.")
    powerProgress = published(
        DataType.UINT16, "Power progress", "How far the latest On, Standby or Off got.", unit="%"
    )
    powerDoneCount = published(
        DataType.INT32, "Children switched", "The length of powerDone.", unit="devices"
    )
    powerDone = _list("Switched", "The children that the latest On, Standby or Off is done with.")
    powerFailed = _list("Not switched", "The children that it failed for, each with the cause.")
    maxCapabilities = _list("Capabilities", "All instances, as TYPE:count.", MAX_TYPES)
    availableCapabilities = _list("Available", "Unused instances, as TYPE:count.", MAX_TYPES)
    availableResources = _list("Available resources", "The resources that no subarray has.")
    assignedResources = _list("Assigned resources", "Each other resource, then its subarray.")
    subarrayStates = _list("Subarrays", "Each one's adminMode, healthState and obsState, as JSON.")
    capabilityStates = _list("Capability devices", "The same as subarrayStates, for capabilities.")

    @staticmethod
    def conflicts(settings: Any) -> Iterator[tuple[str, int, str]]:
        children = set(settings.Children)
        for index, name in enumerate(settings.CriticalChildren):
            if name not in children:
                yield "CriticalChildren", index, f"names {name}, but Children does not"
        for index, stage in enumerate(settings.PowerOrder):
            for pattern in stage:
                if pattern not in children and not any(map(matcher([pattern]), children)):
                    yield "PowerOrder", index, f"names {pattern}, but Children does not"
        declared = {
            "Aggregates": [aggregate.point.name.lower() for aggregate in settings.Aggregates],
            "MaxCapabilities": [kind.lower() for kind, _ in settings.MaxCapabilities],
        }
        for key, names in declared.items():
            first: dict[str, int] = {}
            for index, name in enumerate(names):
                if first.setdefault(name, index) != index:
                    yield key, index, f"declares {name} twice"
        limits = {"Children": MAX_DEVICES, "Resources": MAX_DEVICES, "MaxCapabilities": MAX_TYPES}
        for key, most in limits.items():
            if len(getattr(settings, key)) > most:
                yield key, most, f"has more than {most:,} lines"

    def start(self, stack: ExitStack) -> None:
        self._critical = frozenset(self.CriticalChildren)
        self._tolerance = self.FailureTolerance
        self._aggregates = self.Aggregates
        self._members: Members | None = None
        name = self.get_name().lower()
        if name in self.Children:
            raise ValueError("Children names this master itself")
        self._computed = self.signals.define(aggregate.point for aggregate in self._aggregates)
        if taken := [name for name, signal in self._computed.items() if signal.name != name]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")
        self.remote = Remote(self.ChildTimeout)
        self._power = Power(self, self.remote)
        resources = dict.fromkeys(self.Resources or self.Children)
        self._pool = open_pool(name, resources, dict(self.MaxCapabilities))
        self.publish("maxCapabilities", [f"{k}:{count}" for k, count in self.MaxCapabilities])
        self._show_pool()
        self._finder = Worker(f"directory {name}", self.log)
        stack.callback(self._finder.close)
        self._finder.soon(self._refresh, self._finder)

    def activate(self, stack: ExitStack) -> None:
        for signal in (*self._computed.values(), *(self.signals[name] for name in _WATCHED)):
            stack.callback(signal.invalidate, "the master is not in service")
        stack.callback(self._forget_members)
        subscriber = stack.enter_context(self.subscriber())
        self._watches: dict[str, ChildWatch] = {}
        self._children = {name: Child(name) for name in self.Children}
        self.set_health("children", roll_up(self._children.values()))
        inputs = stack.enter_context(Inputs(subscriber, self.worker))
        subscriber.soon(self._watch, subscriber, inputs)
        self._members = Members(self, subscriber, self._show_pool)
        self._finder.soon(self._members.search)
        self._show_pool()
        self.set_state(State.STANDBY)

    @_power_command("On")
    def On(self, task: Task) -> None:
        """Switch the children on, in the stages of PowerOrder."""
        self.switch(task, State.ON)

    @_power_command("Standby")
    def Standby(self, task: Task) -> None:
        """Put the children into their low-power state."""
        self.switch(task, State.STANDBY)

    @_power_command("Off")
    def Off(self, task: Task) -> None:
        """Switch the children off, in the reverse of PowerOrder."""
        self.switch(task, State.OFF)

    def switch(self, task: Task, goal: State) -> None:
        """Do the work of On, Standby or Off. A subclass may add steps around it."""
        groups = stages(self._power.online(task, self.Children), self.PowerOrder)
        from_off = State(self.get_state()) is State.OFF
        if goal is State.ON or (goal is State.STANDBY and from_off):
            self._power.switch(task, groups, past_failures=False)
        else:
            self._power.switch(task, groups[::-1], self.ShutdownPastFailures)
        with self.tasks.lock:
            task.check()
            self.set_state(goal)

    def _child(self, text: str) -> str:
        if (name := device_name(text.strip())) not in self.Children:
            raise ValueError(f"{name} is not a child{suggestion(name, self.Children)}")
        return name

    @long_running(dtype_in=str, doc_in="The child's name.", parse=_child)
    def RestartChild(self, task: Task, child: str) -> None:
        """Have a child's server make the device anew."""
        restart(task, self.remote, child, self.ChildTimeout)

    @command(dtype_out=str, doc_out="JSON: for each child its class and attributes, or an error.")
    @query
    def GetInventory(self) -> str:
        """Read the children's versions and serial numbers."""
        children, patterns = self.Children, self.InventoryAttributes
        self._require_start()
        with self.waiting():
            return json.dumps(inventory(self.remote, children, patterns))

    @command(
        dtype_in="DevVarLongStringArray",
        doc_in="Numbers of instances, and a type for each.",
        dtype_out=bool,
        doc_out="Whether availableCapabilities has them all.",
    )
    @query
    def IsCapabilityAchievable(self, wanted: Any) -> bool:
        """Say whether some capability instances could be configured now."""
        counts, kinds = wanted
        if len(counts) != len(kinds) or any(count < 0 for count in counts):
            raise ValueError("give one number of instances, 0 or more, for each type")
        self._require_start()
        totals: Counter[str] = Counter()
        for count, kind in zip(counts, kinds, strict=True):
            if kind not in self._pool.limits:
                hint = suggestion(kind, self._pool.limits)
                raise ValueError(f'MaxCapabilities has no "{kind}"{hint}')
            totals[kind] += int(count)
        usable = self._usable()
        return usable is not None and totals <= Counter(usable)

    @command(dtype_in=str, doc_in="A subarray's name.", dtype_out=str, doc_out="Its booking: JSON.")
    @query
    def GetBooking(self, subarray: str) -> str:
        """Say what the pool has booked for a subarray."""
        self._require_start()
        return self._pool.entry(device_name(subarray)).to_json()

    @command(dtype_in=str, doc_in="For subarrays only: a changed answer of GetBooking.")
    def Book(self, text: str) -> None:
        """Replace a subarray's booking."""
        request, modes = read_request(text)
        # The turn keeps an Init from loading the bookings while this one is being stored.
        with self.waiting(), self._lifecycle_lock:
            self._require_start()
            self._pool.book(request, modes)
            self._show_pool()

    def _require_start(self) -> None:
        if not self._running or self.model.faults.keys() & {"properties", "start"}:
            raise ElementError("NotAllowed", f"the master has not started. {self.get_status()}")

    def _refresh(self, finder: Worker) -> None:
        finder.later(REFRESH_PERIOD, self._refresh, finder)
        refresh_addresses(self)
        if members := self._members:
            members.search()

    def _watch(self, subscriber: Subscriber, inputs: Inputs) -> None:
        for name in self._children:
            self._watches[name] = ChildWatch(subscriber, name, self._on_child)
            self._children[name] = self._watches[name].child
        for aggregate in self._aggregates:
            if signal := self._computed.get(aggregate.point.name):
                inputs.follow(aggregate.formula, signal.update)
        self._roll_up()

    def _on_child(self, child: Child) -> None:
        self._children[child.name] = child
        self._roll_up()
        if (members := self._members) and child.name in members.providers:
            self._show_pool()

    def _roll_up(self) -> None:
        health = roll_up(self._children.values(), self._critical, self._tolerance)
        self.set_health("children", health)

    def _check_power(self, name: str) -> None:
        there = (State.ON, State.ALARM) if name == "On" else (State[name.upper()],)
        if State(self.get_state()) in there and all(
            child.admin_mode is not AdminMode.ONLINE
            or (child.name, name) in self._power.lacking
            or (child.name in self._watches and self._watches[child.name].state in there)
            for child in self._children.values()
        ):
            raise AlreadyDone(f"the element is already {there[0].name}")

    def _forget_members(self) -> None:
        with self._state_lock:
            self._members = None

    def _usable(self) -> dict[str, int] | None:
        members = self._members
        return members.usable(self._pool.available(), self._children) if members else None

    def _show_pool(self) -> None:
        with self._state_lock:
            pool, owners = self._pool, self._pool.owners()
            self.publish("assignedResources", [f"{name} {owner}" for name, owner in owners.items()])
            self.publish("availableResources", [n for n in pool.resources if n not in owners])
            available = self.signals["availableCapabilities"]
            if (counts := self._usable()) is not None:
                available.set([f"{kind}:{count}" for kind, count in counts.items()])
            else:
                available.invalidate("a capability has not been heard from yet")
