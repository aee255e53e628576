"""Starts and stops a device, by the table in `model.lifecycle`."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from enum import IntEnum
from importlib.metadata import version
from typing import TYPE_CHECKING

import tango

from ska_elements.devices.element import inhibits, modes
from ska_elements.devices.element.display import MODES, Display
from ska_elements.devices.element.logging import Logging
from ska_elements.model import ElementError, SimulationMode, State, lifecycle
from ska_elements.model.control import ControlModel
from ska_elements.model.lifecycle import Event, Phase
from ska_elements.runtime import database
from ska_elements.runtime.logging.log import logging_as
from ska_elements.runtime.monitor import responsive, timed_out
from ska_elements.runtime.publish import early_subscribers
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.server import health, hooks, startup, watchdog
from ska_elements.runtime.server.memory import release_memory_soon
from ska_elements.runtime.server.reloading import LoadedSettings
from ska_elements.runtime.server.settings import check_settings
from ska_elements.runtime.server.tasks import DeviceTasks
from ska_elements.runtime.worker import Worker

if TYPE_CHECKING:
    from ska_elements.devices.element.device import ElementDevice

VERSION = version("ska-elements")
_LONGEST_START = 120.0
"""Seconds of running time after which a start, a stop or a change of mode counts as stuck."""


class Life:
    """One device's phase, and all that has to be closed when it stops or leaves service.

    At each Init it gives the device a new model, signals and worker. A failed start gives FAULT.
    """

    logs: Logging
    settings: LoadedSettings

    def __init__(
        self,
        device: "ElementDevice",
        name: str,
        display: Display,
        device_inhibits: inhibits.DeviceInhibits,
        tasks: DeviceTasks | None,
    ) -> None:
        self.lock = threading.RLock()
        """Orders starts, stops and changes of mode. Never waited for with the monitor held."""
        self._device, self._name = device, name
        self._display, self._inhibits, self._tasks = display, device_inhibits, tasks
        self._phase = Phase.NEW
        self._until_init, self._while_in_service = ExitStack(), ExitStack()

    @property
    def is_running(self) -> bool:
        return self._phase is Phase.RUNNING

    @property
    def is_discarded(self) -> bool:
        return self._phase is Phase.DISCARDED

    @property
    def _is_replaced(self) -> bool:
        return self._phase in (Phase.REPLACED, Phase.DISCARDED)

    def initialise(self) -> None:
        """Make the parts anew, and after an Init start again."""
        device = self._device
        with device.waiting(), self.lock:
            if self._is_replaced:
                return
            early_subscribers.hold_back()  # The program may be another than ours.
            health.watch_other_program()
            watchdog.watched[id(device)] = self._in_hand
            self._end()
            self._prepare()
            if self._phase is not Phase.NEW:  # A new device is begun by its class.
                device.signals.adopt(is_new=False)
                self.begin()

    def delete(self, is_leaving: bool) -> None:
        """Stop, for an Init or because Tango is deleting the device."""
        device = self._device
        with device.waiting(), self.lock:
            self._end()
            if is_leaving or self._is_replaced:
                self._advance(Event.DELETE)
        watchdog.watched.pop(id(device), None)
        responsive.pop(self._name, None)

    def begin(self) -> None:
        """Run `start`, and go into service if adminMode allows."""
        device = self._device
        with self.lock:
            self._advance(Event.START)
            set_points = {name: getattr(device.model, name).state for name in MODES}
            with tango.AutoTangoMonitor(device):
                for name, value in (set_points | self.logs.set_points()).items():
                    device.signals[name].attribute.set_write_value(value)
            self._inhibits.open(self._until_init)
            if not device.model.faults:
                stack = self._until_init.enter_context(ExitStack())
                self._attempt("start", lambda: hooks.run(device, "start", stack))
            self._until_init.callback(self._while_in_service.close)
            if self._tasks:
                self._tasks.open()
            self._enter_service()
            device.signals.repeat_invalid()
            device.signals.on_revision = self._inhibits.review
            self._inhibits.review()
            self._advance(Event.STARTED)

    def change_mode(self, name: str, mode: IntEnum) -> None:
        """Take a mode, and leave or enter service if that follows from it."""
        device = self._device
        with device.waiting(), self.lock:
            before = self._modes_for_activate()
            with self._display.lock:
                getattr(device.model, name).go(mode)
                if self._modes_for_activate() != before:
                    device.model.operating.go(State.INIT)
            device.log.info("%s set %s to %s", device.caller(), name, mode.name)
            if self._modes_for_activate() != before and self.is_running:
                self._while_in_service.close()
                self._enter_service()
            self._display.show()

    def make_way(self) -> None:
        """Stop for good, because the device is being removed, or made anew by DevRestart."""
        with self.lock:
            if self._is_replaced:  # It was removed, and its name is in use again.
                return
            self._end()
            self._advance(Event.REPLACE)
        watchdog.watched.pop(id(self._device), None)
        responsive.pop(self._name, None)

    def _advance(self, event: Event) -> None:
        self._phase = lifecycle.after(self._phase, event)

    def _prepare(self) -> None:
        """Make what a subclass's init_device may already use."""
        device = self._device
        earlier = None if self._phase is Phase.NEW else device.model
        attributes = device.get_device_class().attr_list.values()
        points = [item.point for item in attributes if isinstance(item, published)]
        device.worker = Worker(f"worker {device.get_name()}", device.log)
        with tango.AutoTangoMonitor(device), self._display.lock:
            device.model = self._display.model = ControlModel(
                device.factory_admin_mode, device.simulates
            )
            device.signals = DynamicSignals(device, points, device.worker, self._display.show)
            self._display.signals = device.signals
        last_to_end = self._until_init.enter_context(ExitStack())
        self._until_init.callback(device.worker.close)
        self._until_init.callback(device.signals.outbox.close)
        device.worker.soon(
            self._open_outbox, device.signals, startup.is_restarting(device.get_name())
        )
        self._attempt("properties", lambda: self._load(earlier, last_to_end))
        device.publish("versionId", VERSION)
        device.publish("buildState", f"ska-elements, {VERSION}, Element LMC")
        self._display.show()

    def _load(self, earlier: ControlModel | None, stack: ExitStack) -> None:
        device = self._device
        try:
            stored = database.memorized(device.get_name(), MODES)
            device.get_device_properties()
        except tango.DevFailed as error:
            if earlier is None:
                raise
            device.log.warning("keeping the earlier properties: %s", database.explain(error))
            stored = modes.chosen(earlier)
        finally:
            self.settings = LoadedSettings(device)
            self.logs = Logging(device)
            stack.callback(self.logs.end)
            self.logs.open()
        modes.restore(device.model, stored)
        check_settings(device)
        self.logs.take_ska_defaults()
        for name, _, mistake in device.conflicts(device):
            raise ValueError(f"property {name} {mistake}")

    def _open_outbox(self, signals: DynamicSignals, restarted: bool) -> None:
        startup.wait_until_exported(self._device.get_name(), lambda: signals.outbox.closed)
        if restarted:
            startup.after_restart(signals.outbox.open)
        else:
            signals.outbox.open()
        # Early, since Init would ask the admin device while a DevRestart may be holding that.
        if not signals.outbox.closed:
            startup.make_interface_changes_safe()

    def _end(self) -> None:
        with self.lock:
            was_running = self.is_running
            self._advance(Event.STOP)
            if self._tasks and was_running:
                self._tasks.close()
            try:
                self._until_init.close()
            except Exception:
                self._device.log.exception("the device did not stop cleanly")
            release_memory_soon()

    def _enter_service(self) -> None:
        device = self._device
        device.model.faults.pop("activate", None)
        # A clash of attributes can only be cleared in service, by a new description.
        blocking_faults = device.model.faults.keys() - {"attributes"}
        if not device.model.adminMode.state.disables and not blocking_faults:
            parts = set(device.model.parts)
            self._while_in_service.callback(release_memory_soon)
            self._while_in_service.callback(self._forget_health, parts)
            device.set_state(State.INIT)
            self._attempt("activate", lambda: hooks.run(device, "activate", self._while_in_service))
            with self._display.lock:
                if device.model.operating.state is State.INIT and not device.model.reason:
                    device.set_state(State.ON)
        if self._tasks and not device.model.adminMode.state.disables:
            # Last, so that commands have stopped before what they use is closed.
            self._while_in_service.callback(self._tasks.leave_service)
        self._display.show()

    def _forget_health(self, keep: set[str]) -> None:
        with self._display.lock:
            self._device.model.parts = {
                part: h for part, h in self._device.model.parts.items() if part in keep
            }

    def _attempt(self, origin: str, step: Callable[[], None]) -> None:
        device = self._device
        try:
            with logging_as(device.get_name()):
                step()
            return
        except tango.DevFailed as error:
            fault = database.explain(error)
        except (ValueError, OSError, ElementError) as error:
            fault = str(error)
        except Exception as error:
            device.log.exception("the device could not start")
            fault = repr(error)
        device.log.error("FAULT: %s", fault)
        with self._display.lock:
            device.model.faults[origin] = fault

    def _modes_for_activate(self) -> tuple[bool, SimulationMode]:
        return self._device.model.adminMode.state.disables, self._device.model.simulationMode.state

    def _in_hand(self) -> Iterator[watchdog.Work]:
        """Runs on the watchdog's thread."""
        name, found = self._name, []
        # The lock keeps Tango from deleting the device, and its monitor with it.
        if not self.lock.acquire(blocking=False):
            yield watchdog.Work(f"{name} has been starting or stopping", None, _LONGEST_START)
            return
        try:
            if self.is_running:
                if turn := self._device.worker.turn:
                    found.append(watchdog.Work(f"the worker of {name} has been at one job", turn))
                with tango.AutoTangoMonitor(self._device):
                    responsive[name] = time.monotonic()
        except tango.DevFailed as error:
            if not timed_out(error):
                raise
            found.append(watchdog.Work(f"a request has held {name}"))
        finally:
            self.lock.release()
        yield from found
