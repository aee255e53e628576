"""ElementMaster: the element as one device."""

import concurrent.futures
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import tango

from ska_elements.devices.element import ElementDevice
from ska_elements.devices.master_addresses import follow_addresses
from ska_elements.devices.master_aggregates import aggregate_devices, parse_aggregate
from ska_elements.model import AdminMode, DataType, ElementError, State, values
from ska_elements.model.names import device_name
from ska_elements.model.rollup import Child, Tolerance, roll_up
from ska_elements.runtime.children import ChildWatch
from ska_elements.runtime.database import explain
from ska_elements.runtime.declarations import command, published
from ska_elements.runtime.inputs import Inputs
from ska_elements.runtime.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

_MAX_SUBARRAYS = 1024
_REPLY = {"dtype_out": "DevVarLongStringArray", "doc_out": "The result code, and a message."}


def _one_device(text: str) -> list[str]:
    return [device_name(text)]


def _address(what: str) -> published:
    return published(DataType.STRING, f"{what} address", f"The element's {what}; empty if none.")


class ElementMaster(ElementDevice):
    """Rolls up the health of an element's devices, and switches them on and off."""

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
    CommandTimeout = setting(values.seconds, "Seconds that a command waits for children.", "2.5")

    elementLoggerAddress = _address("Logger")
    elementAlarmAddress = _address("AlarmHandler")
    elementTelModelAddress = _address("TelModel")
    elementTelStateAddress = published(
        DataType.STRING, "TelState address", "elementTelModelAddress, under SKA's own name."
    )
    elementDatabaseAddress = _address("Database")
    elementSubarrayAddresses = published(
        DataType.STRING, "Subarray addresses", "The element's subarrays.", shape=(_MAX_SUBARRAYS,)
    )

    @staticmethod
    def conflicts(settings: Any) -> Iterator[tuple[str, int, str]]:
        for index, name in enumerate(settings.CriticalChildren):
            if name not in settings.Children:
                yield "CriticalChildren", index, f"names {name}, but Children does not"
        names = [aggregate.point.name.lower() for aggregate in settings.Aggregates]
        for index, name in enumerate(names):
            if name in names[:index]:
                yield "Aggregates", index, f"declares {name} twice"

    def start(self, stack: ExitStack) -> None:
        self._critical = frozenset(self.CriticalChildren)
        self._tolerance = self.FailureTolerance
        self._aggregates = self.Aggregates
        if self.get_name().lower() in self.Children:
            raise ValueError("Children names this master itself")
        self._computed = self.signals.define(aggregate.point for aggregate in self._aggregates)
        if taken := [name for name, signal in self._computed.items() if signal.name != name]:
            raise ValueError(f"Aggregates declares {taken[0]}, which the master already has")
        finder = Worker(f"addresses {self.get_name()}", self.log)
        stack.callback(finder.close)
        finder.soon(follow_addresses, self, finder)

    def activate(self, stack: ExitStack) -> None:
        for signal in self._computed.values():
            stack.callback(signal.invalidate, "the master is not in service")
        subscriber = stack.enter_context(self.subscriber())
        self._children = {name: Child(name) for name in self.Children}
        self.set_health("children", roll_up(self._children.values()))
        inputs = stack.enter_context(Inputs(subscriber, self.worker))
        subscriber.soon(self._watch, subscriber, inputs)
        self.set_state(State.STANDBY)

    @command(**_REPLY)
    def On(self) -> tuple[list[int], list[str]]:
        """Switch the children on."""
        return self._switch("On", State.ON)

    @command(**_REPLY)
    def Standby(self) -> tuple[list[int], list[str]]:
        """Put the children into their low-power state."""
        return self._switch("Standby", State.STANDBY)

    @command(**_REPLY)
    def Off(self) -> tuple[list[int], list[str]]:
        """Switch the children off."""
        return self._switch("Off", State.OFF)

    def _watch(self, subscriber: Subscriber, inputs: Inputs) -> None:
        for name in self._children:
            self._children[name] = ChildWatch(subscriber, name, self._on_child).child
        for aggregate in self._aggregates:
            if signal := self._computed.get(aggregate.point.name):
                inputs.follow(aggregate.formula, signal.update)
        self._roll_up()

    def _on_child(self, child: Child) -> None:
        self._children[child.name] = child
        self._roll_up()

    def _roll_up(self) -> None:
        health = roll_up(self._children.values(), self._critical, self._tolerance)
        self.set_health("children", health)

    def _switch(self, name: str, state: State) -> tuple[list[int], list[str]]:
        if (now := State(self.get_state())) in (State.DISABLE, State.FAULT):
            raise ElementError("NotAllowed", f"{name} is not allowed in {now.name}")
        children = [c.name for c in self._children.values() if c.admin_mode is AdminMode.ONLINE]
        pool = concurrent.futures.ThreadPoolExecutor(32)
        calls = {child: pool.submit(_command, child, name) for child in children}
        with self.waiting():
            concurrent.futures.wait(calls.values(), self.CommandTimeout)
        pool.shutdown(wait=False)
        failures = [
            f"{child}: {why}"
            for child, call in calls.items()
            if (why := call.result() if call.done() else "no reply yet; outcome unknown")
        ]
        if failures:
            raise ElementError("ChildFailed", f"{name} failed for {'; '.join(failures)}")
        self.set_state(state)
        return [0], [f"{name} completed"]


def _command(child: str, name: str) -> str:
    with tango.EnsureOmniThread():
        try:
            tango.DeviceProxy(child).command_inout(name)
        except tango.DevFailed as error:
            if error.args[0].reason != "API_CommandNotFound":
                return explain(error)
    return ""
