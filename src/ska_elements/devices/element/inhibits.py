"""Connects a device's Inhibits property to its inputs, its attributes and its health."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import tango

from ska_elements.actions.inhibits import Inhibit, Inhibits, parse_inhibit, unreadable
from ska_elements.logs.record import Target
from ska_elements.model import Health, HealthState
from ska_elements.model.health import worst
from ska_elements.runtime.subscribe.inputs import Inputs
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

if TYPE_CHECKING:
    from ska_elements.devices.element.device import ElementDevice

MAX_SHOWN = 1000
_SPARED = frozenset(
    {"EndScan", "EndObservation", "End", "Restart", "Abandon", "Book", "SetAdminMode"}
    | {"Ack", "Silence", "StopAudible", "Disable"}
    | {"ReloadProperties", "UpdateServer", "ReLoadAll"}
    | {"ReleaseResources", "ReleaseAllResources", "simulationMode", "testMode"}
    | {"loggingLevel", "loggingTargets", *(target.attribute for target in Target)}
    # What these two carry is checked under its own name.
    | {"ScheduleCommand", "StartOperation"}
)
"""Our own commands and attributes that a wildcard leaves alone: they wind down or take control."""


def check_line(line: str) -> list[str]:
    """For `check`: raise ValueError for a name that is never inhibited, and give the devices."""
    inhibit = parse_inhibit(line)
    for mistake in inhibit.futile():
        raise ValueError(mistake)
    return inhibit.formula.devices


def declared_names(device_class: Any) -> list[str]:
    """A class's writable attributes, and its commands but for those that only read."""
    declared = device_class.TangoClassClass
    commands = (getattr(device_class, name, None) for name in declared.cmd_list)
    return [
        *(
            n
            for n, c in zip(declared.cmd_list, commands, strict=True)
            if not hasattr(c, "is_query")
        ),
        *(n for n, a in declared.attr_list.items() if a.attr_write != tango.AttrWriteType.READ),
    ]


def _for_class(device_class: "type[ElementDevice]", lines: Sequence[Inhibit]) -> Inhibits:
    spared = _SPARED.intersection(declared_names(device_class))
    return Inhibits(lines, spared.union(device_class._spared_by_wildcards))


def unmatched(
    device_class: "type[ElementDevice]", lines: Sequence[Inhibit]
) -> Iterator[tuple[str, int, str]]:
    """Find the names that a class with a fixed interface lacks, in the form of `conflicts`."""
    for index, text in _for_class(device_class, lines).mistakes(declared_names(device_class)):
        yield "Inhibits", index, text


class DeviceInhibits:
    """Evaluates a device's inhibits from one Init to the next, in service or not."""

    def __init__(self, device: "ElementDevice") -> None:
        self._device = device
        self._inhibits = Inhibits()
        self._worker: Worker | None = None
        self._mistakes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The names and patterns on all the lines."""
        return [name for line in self._inhibits.lines for name in (*line.names, *line.exceptions)]

    def open(self, stack: ExitStack) -> None:
        """Read the property, and follow its inputs until the stack is closed."""
        self._stack = stack.enter_context(ExitStack())
        self.reopen()

    def reopen(self) -> None:
        """Read the property anew. Its names are refused until its inputs are known."""
        device, stack = self._device, self._stack
        stack.close()
        self._worker, self._mistakes = None, ()
        try:
            lines = device.Inhibits
        except ValueError:
            # The device is in FAULT, but that alone does not stop its plain commands.
            self._inhibits = _for_class(type(device), [unreadable()])
            self._inhibits.hold("the property Inhibits cannot be read")
            self._show()
            return
        inhibits = self._inhibits = _for_class(type(device), lines)
        self._show()
        if lines:
            stack.callback(inhibits.hold, "the device is restarting")
            # Not the device's worker, which can be busy for seconds with adding attributes.
            worker = self._worker = Worker(f"inhibits {device.get_name()}", device.log)
            stack.callback(worker.close)
            subscriber = stack.enter_context(Subscriber(worker))
            inputs = stack.enter_context(Inputs(subscriber, worker))
            subscriber.soon(inhibits.follow, inputs, self._report)

    def refusal(self, name: str) -> str:
        """Why a command or write is refused now, or nothing."""
        return self._inhibits.refusal(name)

    def review(self) -> None:
        """Look for names that match nothing, now that the device's interface may have changed."""
        if worker := self._worker:
            worker.soon(self._review)

    def _review(self) -> None:
        offered: Collection[str] | None = self._device._inhibitable_names()
        found = [] if offered is None else self._inhibits.mistakes(offered)
        if (mistakes := tuple(f"property Inhibits: {text}" for _, text in found)) != self._mistakes:
            self._mistakes = mistakes
            self._show()

    def _report(self) -> None:
        self._device.log.info("inhibited now: %s", "; ".join(self._inhibits.active()) or "nothing")
        self._show()

    def _show(self) -> None:
        device, active = self._device, self._inhibits.active()[:MAX_SHOWN]
        mistaken = Health(HealthState.DEGRADED, self._mistakes) if self._mistakes else Health()
        device.publish("activeInhibits", active)
        device.model.inhibited = tuple(active)
        device.set_health("inhibits", worst([self._inhibits.health(), mistaken]))
