"""The base of every device: its interface, and what a subclass overrides and calls."""

import functools
import json
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar

import tango
from tango.server import Device

from ska_elements.actions.inhibits import parse_inhibit
from ska_elements.devices.element import inhibits, modes
from ska_elements.devices.element.display import HEALTH_LINES, Display
from ska_elements.devices.element.life import Life
from ska_elements.devices.element.logging import Logging, default_level, if_readable
from ska_elements.devices.element.state_files import default_state_directory, state_prefix
from ska_elements.logs import files, ska
from ska_elements.logs.record import LoggingLevel, Target, parse_level
from ska_elements.logs.syslog import Server
from ska_elements.model import (
    AdminMode,
    ControlMode,
    DataType,
    ElementError,
    Health,
    HealthState,
    Point,
    Quality,
    State,
)
from ska_elements.model.control import ControlModel
from ska_elements.model.task_queue import TaskQueue
from ska_elements.parsing import values
from ska_elements.runtime.logging.log import device_logger
from ska_elements.runtime.monitor import released, responsive_devices
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.server import access, hosting, startup, watchdog
from ska_elements.runtime.server.device_class import ElementMeta
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.server.tasks import DeviceTasks, are_offered_by
from ska_elements.runtime.subscribe.inputs import refresh_wildcards
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.text import escaped
from ska_elements.runtime.worker import Worker

_EXPERT = {"display_level": tango.DispLevel.EXPERT}


def _level(target: Target | None, destination: str) -> published:
    def write(device: "ElementDevice", value: int) -> None:
        device._logs.write_level(target, value)

    label = f"{target.value.title()} logging level" if target else "Logging level"
    description = f"How much goes to {destination}."
    return published(LoggingLevel, label, description, write=write, expert=True)


class ElementDevice(Device, metaclass=ElementMeta):  # type: ignore[misc]  # PyTango ships no types
    """A device under the SKA Control Model. Subclasses override `start` and `activate`.

    It has the four modes, health with its reasons, logging and inhibits. Reads are served from the
    latest value that was published, and every change sends events.
    """

    factory_admin_mode: ClassVar[AdminMode] = AdminMode.MAINTENANCE
    simulates: ClassVar[bool] = False
    """Whether simulationMode can be TRUE. `activate` is called anew when it changes."""
    replies_as_ska: ClassVar[bool] = False
    """Whether long-running commands are refused as SKA's are: see `TaskQueue.submit`."""
    _spared_by_wildcards: ClassVar[Collection[str]] = ()
    """Dynamic commands that an inhibit applies to only if it names them in full."""
    _live_settings: ClassVar[Collection[str]] = ()
    """Properties that `_take_settings` takes up without an Init."""
    _disturbing_settings: ClassVar[Collection[str]] = ()
    """Those of them that cost no value, but that a command may meet."""
    _server_settings: ClassVar[Collection[str]] = ()
    """Properties that only a new start of the server takes up in full."""

    model: ControlModel
    signals: DynamicSignals
    worker: Worker
    """Runs subscribers' callbacks and timers, one at a time."""
    tasks: TaskQueue
    """The queue of long-running commands, if the class has any."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "4")
    StateDirectory = optional_setting(values.path, "The folder in which the device keeps files.")
    Inhibits = list_setting(
        parse_inhibit,
        "Lines of NAMES [except NAMES] if FORMULA. The commands and writes with those names are "
        "refused while the formula is true or not known.",
        check=inhibits.check_line,
    )
    ElementLoggingLevelDefault = default_level(Target.ELEMENT)
    CentralLoggingLevelDefault = default_level(Target.CENTRAL)
    StorageLoggingLevelDefault = default_level(Target.STORAGE)
    StorageLoggingTarget = optional_setting(
        Server.parse,
        "A syslog server: udp://HOST:PORT or tcp://HOST:PORT. Unset, it is the Logger's, "
        "or else the log is kept in files.",
    )
    LoggingLevelDefault = optional_setting(parse_level, "The loggingLevel after a start, or INFO.")
    LoggingTargetsDefault = list_setting(
        ska.LineTarget.parse, "The loggingTargets after a start.", [ska.TANGO]
    )

    adminMode = modes.attribute(
        "adminMode", "Admin mode", "What operations allow the device to be used for."
    )
    controlMode = modes.attribute(
        "controlMode", "Control mode", "LOCAL lets other hosts only read."
    )
    simulationMode = modes.attribute(
        "simulationMode", "Simulation mode", "TRUE when values are simulated."
    )
    testMode = modes.attribute("testMode", "Test mode", "TEST flags the device as under test.")
    healthState = published(HealthState, "Health", "How much of its function the device delivers.")
    healthInfo = published(
        DataType.STRING,
        "Health information",
        "Why health is not OK, and what is in MAINTENANCE or simulated.",
        shape=(HEALTH_LINES,),
    )
    versionId = published(DataType.STRING, "Version", "The version of ska-elements.", expert=True)
    buildState = published(
        DataType.STRING, "Build state", "The software's name and version.", expert=True
    )
    droppedEvents = published(
        DataType.INT64,
        "Dropped events",
        "Events, sent or received, that a later value replaced because a queue was full.",
        unit="events",
        expert=True,
    )
    disconnectedClients = published(
        DataType.INT64,
        "Disconnected clients",
        "Clients that this device's server has disconnected for not taking their events.",
        unit="clients",
        expert=True,
    )
    inputLag = published(
        DataType.FLOAT64,
        "Input lag",
        "How far the device is behind the worst of those that it watches; 0 below a second.",
        unit="s",
        expert=True,
    )
    interfaceRevision = published(
        DataType.INT64,
        "Interface revision",
        "Rises whenever attributes are added, removed or changed.",
        expert=True,
    )
    activeInhibits = published(
        DataType.STRING,
        "Active inhibits",
        "What the property Inhibits refuses now, and why.",
        shape=(inhibits.MAX_SHOWN,),
    )
    elementLoggingLevel = _level(Target.ELEMENT, "the element's Logger")
    centralLoggingLevel = _level(Target.CENTRAL, "the telescope's Logger")
    storageLoggingLevel = _level(Target.STORAGE, "syslog, or the log files")
    loggingLevel = _level(None, "loggingTargets, and to the server's own output")
    loggingTargets = published(
        DataType.STRING,
        "Logging targets",
        "Where SKA's log line goes: console::cout, file::PATH, syslog::URL or tango::logger.",
        shape=(ska.MAX_TARGETS,),
        write=lambda device, texts: device._logs.write_targets(texts),
        expert=True,
    )
    droppedLogRecords = published(
        DataType.INT64,
        "Dropped log records",
        "Log records that a target will never get, because it fell too far behind.",
        unit="records",
        expert=True,
    )

    def __init__(self, tango_class: Any, name: str) -> None:
        self.log = device_logger(name)
        # Two underscores for names that a subclass may well use for something of its own.
        self.__display = Display(self.log)
        self._state_lock = self.__display.lock
        self._inhibits = inhibits.DeviceInhibits(self)
        tasks = DeviceTasks(self) if are_offered_by(type(self)) else None
        if tasks:
            self.tasks = tasks
        self.__life = Life(self, name, self.__display, self._inhibits, tasks)
        self._lifecycle_lock = self.__life.lock
        super().__init__(tango_class, name)

    # What a subclass overrides.

    @staticmethod
    def conflicts(settings: Any) -> Iterable[tuple[str, int, str]]:
        """Find mistakes that span values: the property, the index of its value, and the cause.

        `settings` has the parsed properties as attributes. `ska-elements check` calls this too.
        """
        return ()

    def start(self, stack: ExitStack) -> None:
        """Begin, after every Init. A ValueError gives FAULT. The stack is closed at the end.

        The `start` of the ska-elements class that you derive from runs once, with `super()` or not.
        """

    def activate(self, stack: ExitStack) -> None:
        """Go into service, which lasts while adminMode is ONLINE or MAINTENANCE.

        The device comes up in ON unless this sets another state. A ValueError gives FAULT. As with
        `start`, calling `super()` is optional.
        """

    def write_point(self, point: Point, value: Any) -> None:
        """Carry out a client's write to a dynamic attribute."""
        raise ElementError("NotSupported", f"{point.name} cannot be written")

    def _take_settings(self, settings: Any) -> None:
        """Take up new values of `_live_settings`, or raise ValueError and change nothing."""

    def _live_now(self) -> list[str]:
        """Name what `_take_settings` can take up, given that the device is in service."""
        return [*self._live_settings]

    def _command_started(self, name: str) -> None:
        """Note that a long-running command starts to run. It has `tasks.lock`; do not wait."""

    def _inhibitable_names(self) -> list[str] | None:
        """The names that an inhibit can match, or None while they are not known."""
        writable = [signal for signal in self.signals.dynamic() if signal.point.writable]
        dynamic = [name for signal in writable for name in (signal.name, signal.point.name)]
        return inhibits.declared_names(type(self)) + dynamic

    @classmethod
    def _unmatched_inhibits(cls, settings: Any) -> Iterable[tuple[str, int, str]]:
        """As `conflicts`, for `check`. A class with dynamic writes can tell only as it runs."""
        is_fixed = cls.write_point is ElementDevice.write_point
        return inhibits.unmatched(cls, settings.Inhibits) if is_fixed else ()

    # What a subclass calls.

    def publish(self, name: str, value: Any, quality: Quality = Quality.VALID) -> None:
        """Give an attribute a value, with events if it is a new one. From any thread."""
        self.signals[name].set(value, Quality(quality))

    def set_state(self, state: int, reason: str = "") -> None:
        """Set the operating state, and what Status says of it. ALARM follows from qualities."""
        with self._state_lock:
            self.model.operating.go(State.ON if state == State.ALARM else State(state))
            self.model.reason = reason
            self.__display.show()

    def set_status(self, status: str) -> None:
        """Set what Status says of the operating state."""
        self.set_state(self.model.operating.state, status)

    def set_health(self, part: str, health: Health) -> None:
        """Report on one part of the device. The worst part decides healthState."""
        with self._state_lock:
            self.model.parts[part] = health
            self.__display.show()

    def subscriber(self, make: Callable[..., Subscriber] = Subscriber) -> Subscriber:
        """Make a subscriber whose callbacks run on `worker`. Enter it on a stack."""
        return make(self.worker, self.__display.count_dropped_input, self.__display.take_timeliness)

    @functools.cached_property
    def remote(self) -> Remote:
        """Other devices, to read, command and write. Their commands may take an hour."""
        return Remote(timeout=3600)

    def waiting(self) -> AbstractContextManager[object]:
        """Let reads, events and other requests go on while a command waits for something."""
        return released(self)

    def caller(self) -> str:
        """The address of the client whose request is being served."""
        return access.caller(self)

    def state_path(self, suffix: str) -> Path:
        """A name for a file of this device's own, in StateDirectory or else the user's."""
        folder = if_readable(self, "StateDirectory") or default_state_directory()
        return folder / f"{state_prefix(self.get_name())}{suffix}"

    # What Tango calls.

    @command(dtype_out=(str,), doc_out="The class's name, then its buildState.")
    @query
    def GetVersionInfo(self) -> list[str]:
        return [f"{type(self).__name__}, {self.signals['buildState'].reading.value}"]

    @command(
        dtype_in="DevShort",
        dtype_out="DevVarCharArray",
        doc_in=f"From 0, the newest file, to {files.COUNT - 1}.",
        doc_out="One RFC 5424 message on each line. Empty if there is no such file yet.",
    )
    @query
    def GetLogFile(self, age: int) -> Any:
        return self._logs.read_file(age)

    @command(dtype_out=(str,), doc_out="What is stuck in this device's server.", **_EXPERT)
    @query
    def CheckServer(self) -> list[str]:
        return watchdog.stuck()

    @command(
        dtype_out="DevVarDoubleStringArray",
        doc_out="The seconds since each device of this server was last free to answer, and their "
        "names. It spares a watcher a request to each.",
        **_EXPERT,
    )
    @query
    def GetResponsiveDevices(self) -> Any:
        return responsive_devices()

    @command(
        dtype_in=(str,),
        doc_in="versionId or buildState, then attributes whose archive events are also to come, "
        "in bundles, as user events of that one.",
        dtype_out=(str,),
        doc_out="Those that will. It spares an Archiver a subscription to each.",
        **_EXPERT,
    )
    @query
    def BundleArchiveEvents(self, words: list[str]) -> list[str]:
        return self.signals.bundle("".join(words[:1]), words[1:])

    @command(**_EXPERT)
    def UpdateServer(self) -> None:
        """Have this device's server start and stop devices, to match the database."""

        def permit(device: object) -> None:
            if isinstance(device, ElementDevice):
                device._check_control()

        def stop(device: object) -> None:
            if isinstance(device, ElementDevice):
                device._make_way()

        with self.waiting():
            hosting.host_what_is_listed(self.get_name(), permit, stop)

    @command(
        dtype_out=str,
        doc_out="JSON: the properties that are `pending`, those that ReloadProperties takes "
        "(`live`), those of them that are `disturbing` to an observation, and those that need a "
        "`restart` of the server.",
        **_EXPERT,
    )
    @query
    def GetPendingProperties(self) -> str:
        """Say which properties, or files that they name, have changed since they were read."""
        with self.waiting():
            pending = self.__life.settings.pending()
        kinds = {"disturbing": [*self._disturbing_settings], "restart": [*self._server_settings]}
        return json.dumps({"pending": pending, "live": self.__live(), **kinds})

    @command(**_EXPERT)
    def ReloadProperties(self) -> None:
        """Take up the properties that need no Init. A mistake in them changes nothing."""
        with self.waiting(), self._lifecycle_lock:
            if names := self.__live():
                self._reload(names, self._take_settings)

    @command(**_EXPERT)
    @query
    def RefreshWildcards(self) -> None:
        """Have every formula in this device's server look for its wildcards' devices now."""
        with self.waiting():
            refresh_wildcards()

    def __live(self) -> list[str]:
        is_idle = self.model.adminMode.state.disables or self.model.faults.keys() - {"attributes"}
        return [] if is_idle or not self._running else self._live_now()

    def _reload(self, names: Collection[str], take: Callable[[Any], None]) -> None:
        with self.waiting(), self._lifecycle_lock:
            changed = ", ".join(sorted(self.__life.settings.reload(names, take))) or "nothing"
        self.log.info("%s had properties read anew; changed: %s", self.caller(), changed)

    def _preview(self, given: Mapping[str, list[str]]) -> Any:
        return self.__life.settings.preview(given)

    # A read can come between a change and its event, and the change be undone before that is sent.
    # So it publishes what it finds, or a watcher would take the events for false.

    def dev_state(self) -> Any:
        self.signals.follow_configuration()
        return tango.DevState(self.__display.show_state())

    def dev_status(self) -> str:
        self.signals.follow_configuration()
        return escaped(self.__display.show_status())

    def get_state(self) -> Any:
        return tango.DevState(self.model.state(self.signals.any_alarming))

    def get_status(self) -> str:
        with self._state_lock:
            return escaped(self.model.status(self.signals.alarming()))

    def _read_signal(self, attribute: Any) -> None:
        self.signals.serve(attribute)

    @access.guarded
    def _write_signal(self, attribute: Any) -> None:
        signal = self.signals[attribute.get_name()]
        self._check_inhibits(signal.name, signal.point.name)
        with self.signals.writing():
            self.write_point(signal.point, attribute.get_write_value())

    def init_device(self) -> None:
        self.__life.initialise()

    def delete_device(self) -> None:
        # Only Init can be refused. For the rest, Tango deletes the device whatever this says.
        leaving = startup.is_leaving(self.get_name())
        if self._running and not leaving:
            self._permit_init()
        self.__life.delete(leaving)

    # Who may ask what.

    @access.guarded
    def _permit_init(self) -> None:
        """Raise as a command would."""

    def _check_control(self) -> None:
        local = self.model.controlMode.state is ControlMode.LOCAL
        if local and not access.is_this_host(client := self.caller()):
            raise ElementError("NotAllowed", f"controlMode is LOCAL, and {client} is remote")

    def _check_permission(self) -> None:
        self._check_control()
        if not self._running and access.is_request(self):
            raise ElementError("NotAllowed", "the device is restarting; try again")

    def _check_inhibits(self, *names: str) -> None:
        for name in names:
            if refusal := self._inhibits.refusal(name):
                raise ElementError("Inhibited", refusal)

    # What the runtime and our own subclasses ask of the life cycle.

    @property
    def _running(self) -> bool:
        return self.__life.is_running

    @property
    def _is_discarded(self) -> bool:
        return self.__life.is_discarded

    @property
    def _is_writing(self) -> bool:
        return self.signals.writers > 0

    @property
    def _logs(self) -> Logging:
        return self.__life.logs

    def _begin(self) -> None:
        self.__life.begin()

    def _make_way(self) -> None:
        self.__life.make_way()

    def _change_mode(self, name: str, mode: IntEnum) -> None:
        self.__life.change_mode(name, mode)
