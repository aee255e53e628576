"""The properties, attributes and overridable methods that subarrays and capabilities share."""

import functools
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from enum import IntEnum
from typing import Any, ClassVar

from ska_elements.actions.language import action_devices, parse_line
from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.subarray.host import HOOKS, DeviceHost
from ska_elements.model import AdminMode, DataType, Task
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.rollup import Tolerance
from ska_elements.observing.equipment import Equipment
from ska_elements.observing.pool import MAX_RESOURCES, MAX_TYPES
from ska_elements.observing.requirements import parse_requirement, required_devices
from ska_elements.observing.schemas import mistakes
from ska_elements.observing.table import GUIDELINES, Table
from ska_elements.parsing import values
from ska_elements.parsing.documents import (
    Document,
    parse_field,
)
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.marker import Marker
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.remote import Remote

_MOST_TO_STOP = 4 * MAX_RESOURCES + MAX_TYPES


def _seconds(label: str, description: str) -> published:
    return published(DataType.FLOAT64, label, description, unit="s")


class ObservingDevice(ElementDevice):
    """A device with an obsState. Subclasses override the methods from `configure` to `reset`."""

    factory_admin_mode = AdminMode.OFFLINE
    configure_fields: ClassVar[Mapping[str, Document]] = {}
    """The JSON Schema of each field that a subclass's `configure` reads."""
    scan_fields: ClassVar[Mapping[str, Document]] = {}
    usual_fields: ClassVar[Mapping[str, Mapping[str, Document]]] = {}
    """For Configure and Scan, fields that are taken unless a property declares them otherwise."""
    obs_table: ClassVar[Table] = GUIDELINES

    _host: DeviceHost
    """The part that observes. The commands and our own subclasses go through it."""
    _started_host: DeviceHost | None = None
    """The same, but None unless the device has started."""

    ConfigureFields = list_setting(parse_field, "The fields of Configure: name = JSON Schema.")
    ScanFields = list_setting(parse_field, "The fields of Scan: name = JSON Schema.")
    Actions = list_setting(
        parse_line,
        "COMMAND write DEVICES ATTRIBUTE VALUE, COMMAND call DEVICES NAME [ARGUMENT...], or "
        "COMMAND wait FORMULA within DURATION, with {field} for a field's value.",
        check=action_devices,
    )
    Requires = list_setting(
        parse_requirement,
        "STATE[,STATE] FORMULA. If it does not hold in such a state, the scan is stopped and "
        "obsState goes to FAULT.",
        check=required_devices,
    )
    ActionTimeout = setting(values.seconds, "Seconds that another device's command may run.", "60")
    ConfigurationDelay = setting(
        values.duration(0, 86400), "Seconds expected for Configure, until one is measured.", "1"
    )
    FailureTolerance = optional_setting(
        Tolerance.parse,
        "How many parts (2), or what share (25%), may fail before health is FAILED.",
    )

    obsState = published(ObsState, "Observing state", "Where the device is in an observation.")
    obsMode = published(ObsMode, "Observing mode", "The first of obsModes, or IDLE.")
    obsModes = published(
        DataType.STRING, "Observing modes", "All that are active.", shape=(len(ObsMode),)
    )
    activationTime = _seconds("Activation time", "When it last went into service, in Unix time.")
    configurationProgress = published(
        DataType.UINT16, "Configuration progress", "100 once it is configured.", unit="%"
    )
    configurationDelayExpected = _seconds("Expected delay", "How long Configure should take.")
    configurationDelayMeasured = _seconds("Measured delay", "How long the latest Configure took.")
    currentConfiguration = published(
        DataType.STRING, "Configuration", "What is configured, as JSON; empty if nothing is."
    )
    devicesToStop = published(
        DataType.STRING,
        "Devices to stop",
        "Those that have to be wound down, or abandoned, before obsState can be IDLE.",
        shape=(_MOST_TO_STOP,),
    )
    waitingFor = published(
        DataType.STRING, "Waiting for", "The formula of the wait under way; empty if none is."
    )
    configureSchema = published(DataType.STRING, "Configure schema", "JSON Schema for Configure.")
    scanSchema = published(DataType.STRING, "Scan schema", "JSON Schema for Scan.")

    @classmethod
    def conflicts(cls, settings: Any) -> Iterator[tuple[str, int, str]]:
        own = {"Configure": [*cls.configure_fields], "Scan": [*cls.scan_fields]}
        return mistakes(settings, cls.obs_table, own, cls.usual_fields)

    # What an element team overrides. Each runs after the declared actions, off the request thread.

    def configure(self, task: Task, configuration: Document) -> None:
        """Apply a whole configuration. To revert, it is called again with the earlier one."""

    def scan(self, task: Task, arguments: Document) -> None:
        """Start a scan, and return once it has started."""

    def pause(self, task: Task) -> None:
        """Do the work of Pause."""

    def resume(self, task: Task) -> None:
        """Do the work of Continue."""

    def end_scan(self, task: Task) -> None:
        """Do the work of EndScan."""

    def end_observation(self, task: Task) -> None:
        """Undo `configure`, however far that got. Reset calls this too."""

    def abort(self, task: Task) -> None:
        """Stop at once. The command that was aborted may still be unwinding.

        Unless this is overridden, `end_scan` is called for a scan that is under way.
        """

    def reset(self, task: Task) -> None:
        """Clear up after Abort or a fault."""

    @property
    def configuration(self) -> Document | None:
        """The configuration that is in force, or that was when the device restarted."""
        return host.observation.configuration if (host := self._started_host) else None

    def fault(self, reason: str) -> None:
        """Put obsState in FAULT, from any thread. Commands under way are aborted."""
        self._host.observation.fault(reason)

    def start(self, stack: ExitStack) -> None:
        self.remote: Remote = Remote(self.ActionTimeout, vars(self).get("remote"))
        own, base = type(self), ObservingDevice
        hooks = [
            key for key, name in HOOKS.items() if getattr(own, name) is not getattr(base, name)
        ]
        host = self._host = DeviceHost(self, hooks)
        host.open(self._make_equipment(host), self._marker)
        self._started_host = host
        stack.callback(setattr, self, "_started_host", None)

    def activate(self, stack: ExitStack) -> None:
        self.publish("activationTime", time.time())
        self._host.enter_service(stack)

    def _make_equipment(self, host: DeviceHost) -> Equipment:
        """Make what the device observes with."""
        raise NotImplementedError

    @functools.cached_property
    def _marker(self) -> Marker:
        return Marker(self.get_name(), "devicesToStop")

    def _change_mode(self, name: str, mode: IntEnum) -> None:
        super()._change_mode(name, mode)
        if host := self._started_host:
            host.note_admin_mode(self.model.adminMode.state)
