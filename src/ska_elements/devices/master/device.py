"""ElementMaster: the element as one device."""

import functools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, ClassVar

from ska_elements.actions.language import is_pattern
from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.master.addresses import refresh_addresses
from ska_elements.devices.master.aggregates import Aggregated, aggregate_devices, parse_aggregate
from ska_elements.devices.master.children import Children, Roster
from ska_elements.devices.master.conflicts import MAX_DEVICES, conflicts
from ska_elements.devices.master.life_cycle import inventory, restart
from ska_elements.devices.master.members import Members
from ska_elements.devices.master.pool import Bookings, read_request
from ska_elements.devices.master.power import PowerState, show_progress
from ska_elements.devices.master.services import KINDS, Services, service_kind
from ska_elements.devices.master.upgrades import open_upgrades
from ska_elements.model import AdminMode, AlreadyDone, DataType, ElementError, State, Task
from ska_elements.model.admin_mode import parse_admin_mode
from ska_elements.model.rollup import Child, Tolerance
from ska_elements.observing.pool import MAX_TYPES, capability_limit
from ska_elements.observing.power import Power, Progress, parse_stage
from ska_elements.observing.upgrade_plan import Plan, read_plan, upgrade_devices, upgrade_line
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.parsing.text import suggestion
from ska_elements.runtime import directory
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.admin_modes import set_mode
from ska_elements.runtime.subscribe.inputs import Inputs
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.worker import Worker

REFRESH_PERIOD = 10.0
_SHARED_FOR = 2.0
"""Seconds for which the masters of one server share the database's answers."""


def _named_devices(text: str) -> list[str]:
    return [word for word in parse_stage(text) if not is_pattern(word)]


def _address(what: str) -> published:
    return published(DataType.STRING, f"{what} address", f"The element's {what}; empty if none.")


def _list(label: str, description: str, most: int = MAX_DEVICES) -> published:
    return published(DataType.STRING, label, description, shape=(most,))


def _power_command(goal: State) -> Callable[..., Any]:
    return long_running(
        check=lambda master: master._check_power(goal),
        begin=lambda master: show_progress(master, Progress()),
    )


class ElementMaster(ElementDevice):
    """Rolls up the health of an element's devices, switches them, and owns their pool.

    The device declares the interface, and connects parts that each keep their own state.
    """

    _already: ClassVar[str] = "the element is already {}"
    _live_settings = (
        *("Children", "CriticalChildren", "MonitorOnly", "FailureTolerance", "Aggregates"),
        *("PowerOrder", "Resources", "MaxCapabilities", "InventoryAttributes", "UpgradeActions"),
    )

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "1")
    Children = list_setting(device_name, "The devices that are rolled up.")
    CriticalChildren = list_setting(device_name, "Children whose failure makes the element FAILED.")
    MonitorOnly = list_setting(
        parse_stage,
        "Children, or patterns of them, that count in health and are never switched, restarted, "
        "booked or upgraded.",
        check=_named_devices,
    )
    Services = list_setting(
        service_kind,
        "The classes of the element's own devices that count in health, or none.",
        KINDS,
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
        device_name, "The devices that subarrays can have. Unset, the children."
    )
    MaxCapabilities = list_setting(capability_limit, "The element's instances, as TYPE:count.")
    InventoryAttributes = list_setting(
        str,
        "Patterns for the attributes that GetInventory reads.",
        ["*version*", "*serial*", "build*state"],
    )
    UpgradeActions = list_setting(
        upgrade_line,
        "The actions of Upgrade, one a line, with {device} and {version}.",
        check=upgrade_devices,
    )
    VersionAttributes = list_setting(
        str, "Patterns for the attributes in which Upgrade looks for the version.", ["*version*"]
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
    upgradeStatus = _list("Upgrades", "Where each child stands in its latest Upgrade, as JSON.")
    maxCapabilities = _list("Capabilities", "All instances, as TYPE:count.", MAX_TYPES)
    availableCapabilities = _list("Available", "Unused instances, as TYPE:count.", MAX_TYPES)
    availableResources = _list("Available resources", "The resources that no subarray has.")
    assignedResources = _list("Assigned resources", "Each other resource, then its subarray.")
    subarrayStates = _list("Subarrays", "Each one's adminMode, healthState and obsState, as JSON.")
    capabilityStates = _list("Capability devices", "The same as subarrayStates, for capabilities.")

    @staticmethod
    def conflicts(settings: Any) -> Iterator[tuple[str, int, str]]:
        return conflicts(settings)

    def start(self, stack: ExitStack) -> None:
        roster = self._roster = Roster.of(self.Children, self.MonitorOnly)
        if self.get_name().lower() in roster.watched:
            raise ValueError("Children names this master itself")
        self._computed = Aggregated(self, self.Aggregates)
        self.remote = Remote(self.ChildTimeout)
        resources = dict.fromkeys(self.Resources or roster.driven)
        self._bookings = Bookings(self, resources, dict(self.MaxCapabilities))
        show = functools.partial(show_progress, self)
        show(Progress())
        power = Power(self.remote, roster.driven, self.PowerOrder, self.ShutdownPastFailures, show)
        self._power = PowerState(self, power, vars(self).get("_power"))
        stack.callback(self._power.end)
        self._upgrades = open_upgrades(
            self, self.remote, self._bookings.pool, self.VersionAttributes, roster.driven
        )
        self._searches: tuple[Callable[[], None], ...] = ()
        self._searched_at = time.monotonic()
        self._finder = Worker(f"directory {self.get_name()}", self.log)
        stack.callback(self._finder.close)
        self._finder.soon(self._refresh, self._finder)

    def activate(self, stack: ExitStack) -> None:
        for name in ("subarrayStates", "capabilityStates"):
            stack.callback(self.signals[name].invalidate, "the master is not in service")
        stack.callback(self._computed.invalidate)
        stack.callback(self._bookings.count_with, None)
        stack.callback(setattr, self, "_searches", ())
        subscriber = stack.enter_context(self.subscriber())
        show = functools.partial(self.set_health, "children")
        children = Children(self._roster, self.CriticalChildren, self.FailureTolerance, show)
        self._children = children
        subscriber.soon(children.watch, subscriber)
        subscriber.soon(self._computed.follow, stack.enter_context(Inputs(subscriber, self.worker)))
        members = Members(self, subscriber, children.known, self._bookings.show)
        self._bookings.count_with(lambda free: members.usable(free, children.known))

        def note_change(child: Child) -> None:
            if child.name in members.providers:
                self._bookings.show()
            if child.admin_mode is not AdminMode.MAINTENANCE and self._upgrades.has_left(
                child.name
            ):
                self._finder.soon(self._upgrades.review)

        children.listeners.append(note_change)
        services = Services(self, subscriber, self.Services, children.known)
        self._searched_at = time.monotonic()
        self._searches = (services.search, members.search)
        for search in self._searches:
            self._finder.soon(search)
        self._power.resume(children, subscriber)

    def _take_settings(self, settings: Any) -> None:
        roster = Roster.of(settings.Children, settings.MonitorOnly)
        if self.get_name().lower() in roster.watched:
            raise ValueError("Children names this master itself")
        for name, _, mistake in self.conflicts(settings):
            raise ValueError(f"property {name} {mistake}")
        self._computed.change(settings.Aggregates)
        self.worker.submit(
            self._children.change, roster, settings.CriticalChildren, settings.FailureTolerance
        ).result()
        self._roster = roster
        self._power.change(roster.driven, settings.PowerOrder)
        resources = dict.fromkeys(settings.Resources or roster.driven)
        self._bookings.change(resources, dict(settings.MaxCapabilities))

    @_power_command(State.ON)
    def On(self, task: Task) -> None:
        """Switch the children on, in the stages of PowerOrder."""
        self.switch(task, State.ON)

    @_power_command(State.STANDBY)
    def Standby(self, task: Task) -> None:
        """Put the children into their low-power state."""
        self.switch(task, State.STANDBY)

    @_power_command(State.OFF)
    def Off(self, task: Task) -> None:
        """Switch the children off, in the reverse of PowerOrder."""
        self.switch(task, State.OFF)

    def switch(self, task: Task, goal: State) -> None:
        """Do the work of On, Standby or Off. A subclass may add steps around it."""
        self._power.switch(task, goal)

    def _child(self, text: str) -> str:
        roster = Roster.of(self.Children, self.MonitorOnly)
        if (name := device_name(text.strip())) not in roster.watched:
            raise ValueError(f"{name} is not a child{suggestion(name, roster.driven)}")
        if roster.is_monitor_only(name):
            raise ValueError(f"{name} is MonitorOnly")
        return name

    @long_running(dtype_in=str, doc_in="The child's name.", parse=_child)
    def RestartChild(self, task: Task, child: str) -> None:
        """Have a child's server make the device anew."""
        restart(task, self.remote, child, self.ChildTimeout)

    def _plan(self, text: str) -> Plan:
        driven = Roster.of(self.Children, self.MonitorOnly).driven
        return read_plan(text, self.UpgradeActions, dict.fromkeys(driven))

    @long_running(dtype_in=str, doc_in='JSON: {"devices": [...], "version": "..."}.', parse=_plan)
    def Upgrade(self, task: Task, plan: Plan) -> str:
        """Take children to a version by UpgradeActions, in turn, each in MAINTENANCE."""
        return self._upgrades.run(task, plan)

    @command(
        dtype_in=(str,),
        doc_in="A device, and an adminMode such as MAINTENANCE or ONLINE.",
        dtype_out=str,
        doc_out="What was done.",
    )
    def SetAdminMode(self, words: Sequence[str]) -> str:
        """Give a mode to another device. The database keeps it for one that has no adminMode."""
        if len(words) != 2:
            raise ValueError("give a device and an adminMode")
        name, mode = device_name(words[0].strip()), parse_admin_mode(words[1])
        self._require_start()
        if name == self.get_name().lower():
            raise ValueError("that is this master; write its adminMode")
        if facility_of(name) and name not in self._roster.watched:
            raise ValueError(f"{name} is in another facility, and is not a child")
        self.log.info("%s sets the adminMode of %s to %s", self.caller(), name, mode.name)
        with self.waiting():
            # Not self.remote, in which a write waits for the command that a child is running.
            return set_mode(Remote(0), Task("SetAdminMode", time.time()), name, mode)

    @command(dtype_out=str, doc_out="JSON: for each child its class and attributes, or an error.")
    @query
    def GetInventory(self) -> str:
        """Read the children's versions and serial numbers."""
        self._require_start()
        children, patterns = self._roster.watched, self.InventoryAttributes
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
        self._require_start()
        return self._bookings.is_achievable(*wanted)

    @command(dtype_in=str, doc_in="A subarray's name.", dtype_out=str, doc_out="Its booking: JSON.")
    @query
    def GetBooking(self, subarray: str) -> str:
        """Say what the pool has booked for a subarray."""
        self._require_start()
        return self._bookings.pool.entry(device_name(subarray)).to_json()

    @command(dtype_in=str, doc_in="For subarrays only: a changed answer of GetBooking.")
    def Book(self, text: str) -> None:
        """Replace a subarray's booking."""
        request, modes = read_request(text)
        # Without the lock, an Init on another request thread could load the bookings just before
        # this one is stored, and its new pool would give the same resources out again.
        with self.waiting(), self._lifecycle_lock:
            self._require_start()
            self._bookings.book(request, modes)

    def _require_start(self) -> None:
        if not self._running or self.model.faults.keys() & {"properties", "start"}:
            raise ElementError("NotAllowed", f"the master has not started. {self.get_status()}")

    def _refresh(self, finder: Worker) -> None:
        finder.later(REFRESH_PERIOD, self._refresh, finder)
        with directory.one_look(max(self._searched_at, time.monotonic() - _SHARED_FOR)):
            refresh_addresses(self)
            for search in self._searches:
                search()
        self._power.store()
        self._upgrades.review()

    def _check_power(self, goal: State) -> None:
        if self._power.is_done(goal, self._children):
            raise AlreadyDone(self._already.format(goal.name))
