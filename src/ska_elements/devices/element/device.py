"""The base of every device: its modes, and its life from start to end."""

import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from enum import IntEnum
from typing import Any, ClassVar

import tango

from ska_elements.devices.element.display import MODES
from ska_elements.devices.element.logging import ElementLogging
from ska_elements.model import (
    AdminMode,
    ControlMode,
    ElementError,
    Point,
    SimulationMode,
    State,
)
from ska_elements.model.control import ControlModel
from ska_elements.parsing import values
from ska_elements.runtime import database
from ska_elements.runtime.logging.log import logging_as
from ska_elements.runtime.monitor import released
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.server import access, startup
from ska_elements.runtime.server.memory import release_memory_soon
from ska_elements.runtime.server.settings import check_settings, setting
from ska_elements.runtime.worker import Worker


def _mode(name: str, label: str, description: str) -> published:
    def write(device: "ElementDevice", value: int) -> None:
        device._change_mode(name, MODES[name](value))

    return published(MODES[name], label, description, write=write, memorized=True)


class ElementDevice(ElementLogging):
    """A device under the SKA Control Model. Subclasses override `start` and `activate`."""

    factory_admin_mode: ClassVar[AdminMode] = AdminMode.MAINTENANCE
    simulates: ClassVar[bool] = False
    """Whether simulationMode can be TRUE. `activate` is called anew when it changes."""

    SkaLevel = setting(values.integer(1, 4), "Level in the hierarchy, from 1 (top) to 4.", "4")

    adminMode = _mode("adminMode", "Admin mode", "What operations allow the device to be used for.")
    controlMode = _mode("controlMode", "Control mode", "LOCAL lets other hosts only read.")
    simulationMode = _mode("simulationMode", "Simulation mode", "TRUE when values are simulated.")
    testMode = _mode("testMode", "Test mode", "TEST flags the device as under test.")

    def __init__(self, tango_class: Any, name: str) -> None:
        self._lifecycle_lock = threading.RLock()
        """Orders starts, stops and changes of mode. Never waited for with the monitor held."""
        self._life, self._activity = ExitStack(), ExitStack()
        self._born = self._running = self._replaced = self._deleted = False
        super().__init__(tango_class, name)

    @staticmethod
    def conflicts(settings: Any) -> Iterable[tuple[str, int, str]]:
        """Find mistakes that span values: the property, the index of its value, and the cause.

        `settings` has the parsed properties as attributes. `ska-elements check` calls this too.
        """
        return ()

    def start(self, stack: ExitStack) -> None:
        """Begin, after every Init. A ValueError gives FAULT. The stack is closed at the end."""

    def activate(self, stack: ExitStack) -> None:
        """Go into service, which lasts while adminMode is ONLINE or MAINTENANCE.

        The device comes up in ON unless this sets another state. A ValueError gives FAULT.
        """

    def write_point(self, point: Point, value: Any) -> None:
        """Carry out a client's write to a dynamic attribute."""
        raise ElementError("NotSupported", f"{point.name} cannot be written")

    def waiting(self) -> AbstractContextManager[object]:
        """Let reads, events and other requests go on while a command waits for something."""
        return released(self)

    def caller(self) -> str:
        """The address of the client whose request is being served."""
        return access.caller(self)

    # Tango calls these.

    def init_device(self) -> None:
        with self.waiting(), self._lifecycle_lock:
            if self._replaced:
                return
            startup.note_initialised(self)
            self._end()
            self._prepare()
            if self._born:
                self.signals.adopt(newborn=False)
                self._begin()

    def delete_device(self) -> None:
        # Only Init can be refused. For the rest, Tango deletes the device whatever this says.
        leaving = self._replaced or startup.is_leaving(self.get_name())
        if self._running and not leaving:
            self._permit_init()
        with self.waiting():
            self._end()
        self._deleted = leaving
        startup.note_deleted(self)

    @access.guarded
    def _permit_init(self) -> None:
        """Raise as a command would."""

    @access.guarded
    def _write_signal(self, attribute: Any) -> None:
        with self.signals.writing():
            self.write_point(self.signals[attribute.get_name()].point, attribute.get_write_value())

    def _check_permission(self) -> None:
        local = self.model.controlMode.state is ControlMode.LOCAL
        if local and not access.is_this_host(client := self.caller()):
            raise ElementError("NotAllowed", f"controlMode is LOCAL, and {client} is remote")
        if not self._running and access.is_request(self):
            raise ElementError("NotAllowed", "the device is restarting; try again")

    # The device's life.

    def _prepare(self) -> None:
        """Make what a subclass's init_device may already use."""
        earlier = self.model if self._born else None
        attributes = self.get_device_class().attr_list.values()
        points = [item.point for item in attributes if isinstance(item, published)]
        self.worker = Worker(f"worker {self.get_name()}", self.log)
        with tango.AutoTangoMonitor(self), self._state_lock:
            self.model = ControlModel(self.factory_admin_mode, self.simulates)
            self.signals = DynamicSignals(self, points, self.worker, self._show)
        last_to_end = self._life.enter_context(ExitStack())
        self._life.callback(self.worker.close)
        self._life.callback(self.signals.outbox.close)
        self.worker.soon(self._open, self.signals, startup.is_restarting(self.get_name()))
        self._attempt("properties", lambda: self._load(earlier, last_to_end))
        self._show_version()
        self._show()

    def _load(self, earlier: ControlModel | None, stack: ExitStack) -> None:
        try:
            stored = database.memorized(self.get_name(), MODES)
            self.get_device_properties()
        except tango.DevFailed as error:
            if earlier is None:
                raise
            self.log.warning("keeping the earlier properties: %s", database.explain(error))
            modes = {name: getattr(earlier, name) for name in MODES}
            stored = {name: mode.state.name for name, mode in modes.items() if mode.is_chosen}
        finally:
            self._open_log(stack)
        for name, text in stored.items():
            try:
                kind = MODES[name]
                mode = kind(int(text)) if text.isdigit() else values.member(kind)(text)
                getattr(self.model, name).go(mode)
            except (ValueError, ElementError) as error:
                raise ValueError(f"the memorized {name} is of no use: {error}") from None
        check_settings(self)
        for name, _, mistake in self.conflicts(self):
            raise ValueError(f"property {name} {mistake}")

    def _open(self, signals: DynamicSignals, restarted: bool) -> None:
        startup.wait_until_exported(self.get_name(), lambda: signals.outbox.closed)
        if restarted:
            startup.after_restart(signals.outbox.open)
        else:
            signals.outbox.open()
        # Early, since Init would ask the admin device while a DevRestart may be holding that.
        if not signals.outbox.closed:
            startup.make_interface_changes_safe()

    def _begin(self) -> None:
        with self._lifecycle_lock:
            self._born = True
            with tango.AutoTangoMonitor(self):
                for name in MODES:
                    self.signals[name].attribute.set_write_value(getattr(self.model, name).state)
                for target, level in self._logs.levels.items():
                    self.signals[target.attribute].attribute.set_write_value(level)
            if not self.model.faults:
                stack = self._life.enter_context(ExitStack())
                self._attempt("start", lambda: self.start(stack))
            self._life.callback(lambda: self._activity.close())
            self._enter_service()
            self.signals.repeat_invalid()
            self._running = True

    def _end(self) -> None:
        with self._lifecycle_lock:
            self._running = False
            try:
                self._life.close()
            except Exception:
                self.log.exception("the device did not stop cleanly")
            release_memory_soon()

    def _enter_service(self) -> None:
        self.model.faults.pop("activate", None)
        # A clash of attributes can only be cleared in service, by a new description.
        hindrances = self.model.faults.keys() - {"attributes"}
        if not self.model.adminMode.state.disables and not hindrances:
            parts = set(self.model.parts)
            self._activity.callback(release_memory_soon)
            self._activity.callback(self._forget_health, parts)
            self.set_state(State.INIT)
            self._attempt("activate", lambda: self.activate(self._activity))
            with self._state_lock:
                if self.model.operating.state is State.INIT and not self.model.reason:
                    self.set_state(State.ON)
        self._show()

    def _forget_health(self, keep: set[str]) -> None:
        with self._state_lock:
            self.model.parts = {part: h for part, h in self.model.parts.items() if part in keep}

    def _attempt(self, origin: str, step: Callable[[], None]) -> None:
        try:
            with logging_as(self.get_name()):
                step()
            return
        except tango.DevFailed as error:
            fault = database.explain(error)
        except (ValueError, OSError, ElementError) as error:
            fault = str(error)
        except Exception as error:
            self.log.exception("the device could not start")
            fault = repr(error)
        self.log.error("FAULT: %s", fault)
        with self._state_lock:
            self.model.faults[origin] = fault

    def _change_mode(self, name: str, mode: IntEnum) -> None:
        with self.waiting(), self._lifecycle_lock:
            before = self._service()
            with self._state_lock:
                getattr(self.model, name).go(mode)
                if self._service() != before:
                    self.model.operating.go(State.INIT)
            self.log.info("%s set %s to %s", self.caller(), name, mode.name)
            if self._service() != before and self._running:
                self._activity.close()
                self._enter_service()
            self._show()

    def _service(self) -> tuple[bool, SimulationMode]:
        return self.model.adminMode.state.disables, self.model.simulationMode.state
