"""What a subarray and a capability share: their Tango interface for observing."""

import functools
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from enum import IntEnum
from typing import Any, ClassVar

from ska_elements.actions.language import action_devices, parse_line
from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.subarray.health import PartsHealth
from ska_elements.devices.subarray.host import HOOKS, DeviceHost
from ska_elements.devices.subarray.watch import RestartWatch
from ska_elements.model import AdminMode, DataType, State, Task
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.rollup import Tolerance
from ska_elements.observing.equipment import Equipment
from ska_elements.observing.pool import MAX_RESOURCES, MAX_TYPES
from ska_elements.observing.sequence import Observation
from ska_elements.observing.status import CONFIGURED
from ska_elements.observing.store import RecordFile
from ska_elements.parsing import values
from ska_elements.parsing.documents import (
    DIALECT,
    Document,
    closed_object,
    parse_field,
    patched,
    read_document,
    validate,
)
from ska_elements.parsing.names import device_name
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.marker import Marker
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.worker import Worker

_ID = {"type": ["string", "integer"], "description": "The caller's name for it."}
_MODES = {"type": "array", "items": {"enum": [mode.name for mode in ObsMode][1:]}}
_STANDARD = ("id", "obsModes", "capabilities", "instances", "resources")
_MOST_TO_STOP = 4 * MAX_RESOURCES + MAX_TYPES
_POLL_PERIOD = 1.0
NAMES: dict[str, Any] = {"dtype_in": (str,), "doc_in": "Device names."}


def device_names(device: object, texts: Sequence[str]) -> tuple[str, ...]:
    """Read the argument of a command that takes devices."""
    if len(texts) > MAX_RESOURCES:
        raise ValueError(f"a subarray can have at most {MAX_RESOURCES} resources")
    return tuple(dict.fromkeys(device_name(text.strip()) for text in texts))


def _some_names(device: object, texts: Sequence[str]) -> tuple[str, ...]:
    if not texts:
        raise ValueError("name the devices to give up; devicesToStop lists them")
    return device_names(device, texts)


def observing_command(name: str, **options: Any) -> Callable[..., Any]:
    """`long_running`, with the permission and the first transition of the obsState table."""
    return long_running(
        check=lambda device, *argument: device._observation.check(name, *argument),
        begin=lambda device, *argument: device._observation.begin(name),
        **options,
    )


def _json_command(name: str, schema: str) -> Callable[..., Any]:
    def parse(device: "ObservingDevice", text: str) -> Document:
        document = read_document(text)
        present = device.configuration if name == "Reconfigure" else None
        whole = patched(present or {}, document) if name == "Reconfigure" else document
        if schemas := device._schemas:  # A device that has not started refuses everything.
            validate(whole, schemas[schema])
        return document

    return observing_command(name, dtype_in=str, doc_in=f"JSON; see {schema}.", parse=parse)


def _seconds(label: str, description: str) -> published:
    return published(DataType.FLOAT64, label, description, unit="s")


class ObservingDevice(ElementDevice):
    """A device with an obsState. Subclasses override the methods from `configure` to `reset`."""

    factory_admin_mode = AdminMode.OFFLINE
    configure_fields: ClassVar[Mapping[str, Document]] = {}
    """The JSON Schema of each field that a subclass's `configure` reads."""
    scan_fields: ClassVar[Mapping[str, Document]] = {}
    _schemas: Mapping[str, Document] = {}

    ConfigureFields = list_setting(parse_field, "The fields of Configure: name = JSON Schema.")
    ScanFields = list_setting(parse_field, "The fields of Scan: name = JSON Schema.")
    Actions = list_setting(
        parse_line,
        "COMMAND write DEVICES ATTRIBUTE VALUE, or COMMAND call DEVICES NAME [ARGUMENT...], "
        "with {field} for a field's value.",
        check=action_devices,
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
    configureSchema = published(DataType.STRING, "Configure schema", "JSON Schema for Configure.")
    scanSchema = published(DataType.STRING, "Scan schema", "JSON Schema for Scan.")

    @classmethod
    def conflicts(cls, settings: Any) -> Iterator[tuple[str, int, str]]:
        known = {"Configure": [*cls.configure_fields], "Scan": [*cls.scan_fields]}
        for event, names in known.items():
            for index, field in enumerate(getattr(settings, f"{event}Fields")):
                if field.name in (*names, *_STANDARD):
                    yield f"{event}Fields", index, f"declares {field.name}, which exists already"
                names.append(field.name)
        for index, action in enumerate(settings.Actions):
            in_scan = action.event in ("Scan", "Pause", "Continue", "EndScan", "Abort")
            names = [*_STANDARD, *known["Configure"], *(known["Scan"] if in_scan else ())]
            for name in (path.split(".")[0] for path in action.fields):
                if name not in names:
                    where = "ConfigureFields or ScanFields" if in_scan else "ConfigureFields"
                    hint = suggestion(name, names)
                    yield "Actions", index, f"uses {{{name}}}, which is not in {where}{hint}"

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
        return self._observation.configuration if self._schemas else None

    def fault(self, reason: str) -> None:
        """Put obsState in FAULT, from any thread. Commands under way are aborted."""
        self._observation.fault(reason)

    def start(self, stack: ExitStack) -> None:
        self.remote: Remote = Remote(self.ActionTimeout, vars(self).get("remote"))
        self._health: PartsHealth | None = None
        own, base = type(self), ObservingDevice
        hooks = [
            key for key, name in HOOKS.items() if getattr(own, name) is not getattr(base, name)
        ]
        self._host = DeviceHost(self, hooks)
        file = RecordFile(self.state_path("observation.json"))
        self._observation = Observation(
            self._host, self._equipment(), file, self._marker, self.FailureTolerance
        )
        self.publish("configurationDelayExpected", self.ConfigurationDelay)
        self._show_schemas()
        stack.callback(setattr, self, "_schemas", {})

    def activate(self, stack: ExitStack) -> None:
        self.publish("activationTime", time.time())
        stack.callback(self._leave_service)
        self._subscriber = stack.enter_context(self.subscriber())
        host, observation = self._host, self._observation
        report = functools.partial(self.set_health, "parts")
        health = self._health = PartsHealth(
            self._subscriber,
            report,
            self.FailureTolerance,
            lambda: host.maintenance,
            lambda: observation.state in CONFIGURED,
        )
        restarts = host.restarts = RestartWatch(
            self._subscriber,
            self.remote,
            lambda name, cause: observation.lose(name, cause, health.counts(name)),
        )
        poller = Worker(f"settings {self.get_name()}", self.log)
        stack.callback(poller.close)

        def poll() -> None:
            began = time.monotonic()
            try:
                health.refresh()
                restarts.look_again(lambda: poller.closed)
                observation.look_at_skipped(lambda: poller.closed)
            finally:
                # Devices that are slow to answer are asked less often, so as not to hold them up.
                poller.later(max(_POLL_PERIOD, 10 * (time.monotonic() - began)), poll)

        poller.later(_POLL_PERIOD, poll)

    @_json_command("Configure", "configureSchema")
    def Configure(self, task: Task, configuration: Document) -> None:
        """Replace the whole configuration."""
        self._observation.carry_out(task, configuration)

    @_json_command("Reconfigure", "configureSchema")
    def Reconfigure(self, task: Task, changes: Document) -> None:
        """Change some fields, and leave the rest alone. A null removes a field."""
        self._observation.carry_out(task, changes)

    @_json_command("Scan", "scanSchema")
    def Scan(self, task: Task, arguments: Document) -> None:
        """Start taking data."""
        self._observation.carry_out(task, arguments)

    @observing_command("Pause")
    def Pause(self, task: Task) -> None:
        """Suspend the scan."""
        self._observation.carry_out(task)

    @observing_command("Continue")
    def Continue(self, task: Task) -> None:
        """Go on with a paused scan."""
        self._observation.carry_out(task)

    @observing_command("EndScan")
    def EndScan(self, task: Task) -> None:
        """Stop taking data, and stay configured."""
        self._observation.carry_out(task)

    @observing_command("EndObservation")
    def EndObservation(self, task: Task) -> None:
        """Give up the configuration. A subarray keeps its resources."""
        self._observation.carry_out(task)

    @observing_command("Abort", urgent=True)
    def Abort(self, task: Task) -> None:
        """Go to ABORTED at once, abort every other command, and stop the devices."""
        self._observation.carry_out(task)

    @observing_command("Reset")
    def Reset(self, task: Task) -> None:
        """Return from ABORTED or FAULT to IDLE."""
        self._observation.carry_out(task)

    @observing_command(
        "Abandon", allowed_in=set(State) - {State.FAULT, State.INIT}, parse=_some_names, **NAMES
    )
    def Abandon(self, task: Task, names: Sequence[str]) -> str | None:
        """Give up stopping devices that are gone for good, so that Reset can succeed."""
        return self._observation.carry_out(task, names)

    @functools.cached_property
    def _marker(self) -> Marker:
        return Marker(self.get_name(), "devicesToStop")

    def _equipment(self) -> Equipment:
        raise NotImplementedError

    def _own_fields(self, event: str) -> Document:
        return {}

    def _leave_service(self) -> None:
        if self._running:  # An Init is no reason to stop the instruments.
            self._observation.deactivate()

    def _show_schemas(self) -> None:
        declared = {
            "Configure": {"obsModes": _MODES, **self.configure_fields},
            "Scan": self.scan_fields,
        }
        schemas = {}
        for event, fields in declared.items():
            given = {field.name: field.schema for field in getattr(self, f"{event}Fields")}
            schema = closed_object({"id": _ID, **fields, **self._own_fields(event), **given})
            schemas[f"{event.lower()}Schema"] = {"$schema": DIALECT, **schema}
        self._schemas = schemas
        for name, schema in schemas.items():
            self.publish(name, json.dumps(schema))

    def _change_mode(self, name: str, mode: IntEnum) -> None:
        super()._change_mode(name, mode)
        if self._schemas and not (admin := self.model.adminMode.state).disables:
            self._host.maintenance = admin is AdminMode.MAINTENANCE
            if self._health:
                self._health.refresh()
