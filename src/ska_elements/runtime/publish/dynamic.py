"""Attributes that come and go while a device runs."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import tango

from ska_elements.model import ElementError, Point
from ska_elements.model.identifiers import Names, identifier
from ska_elements.model.interface import REVISION
from ska_elements.runtime import database
from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import released, timed_out
from ska_elements.runtime.publish import definitions
from ska_elements.runtime.publish.announcer import Announcer
from ska_elements.runtime.publish.signal import Signal
from ska_elements.runtime.publish.signals import Signals
from ska_elements.runtime.server import startup
from ska_elements.runtime.worker import Worker

MAX_POINTS = 50_000
_TIME_SLICE = 0.02
"""Seconds for which attributes are added before requests and events get their turn."""


@dataclass
class _Memory:
    """What a device's attributes keep through Init and DevRestart."""

    names: Names
    attributes: dict[str, Point] = field(default_factory=dict)
    subscribed: dict[str, list[str]] = field(default_factory=dict)
    revision: int = 0


_memories: dict[str, _Memory] = {}


class DynamicSignals(Signals):
    """Signals, with those of dynamic attributes. Change them from a command or the worker.

    `define` takes a whole description and works out what to add and remove, in short slices so
    that requests go on. The attributes outlast Init and DevRestart, as INVALID until redefined.
    """

    def __init__(
        self, device: Host, points: Iterable[Point], worker: Worker, on_change: Callable[[], None]
    ) -> None:
        super().__init__(device, points, worker, on_change)
        self.clashes: tuple[str, ...] = ()
        """Why the latest `define` left points out."""
        self.on_revision: Callable[[], None] = lambda: None
        """Called after each `define`, `add` and `remove`."""
        self.is_defined = False
        """Whether `define` has been called since the last Init."""
        self.announcer = Announcer(device, worker)
        self._definitions = definitions.Definitions(device, self.announcer)
        self._inherited = self._definitions.of_class()
        self._dynamic: dict[str, Signal] = {}
        self._changing = threading.RLock()
        self._name = device.get_name()
        self._own = {*self._by_name, *map(str.lower, device.get_device_class().attr_list)}
        first = _Memory(Names(self._own), self._definitions.of_device())
        self._memory = _memories.setdefault(device.get_name().lower(), first)

    def adopt(self, is_new: bool) -> None:
        """Take over the device's earlier attributes as INVALID, and shed its siblings'."""
        with self.structure():
            earlier = dict(self._memory.attributes)
            present = {name.lower(): point for name, point in earlier.items()}
            if is_new:
                inherited = self._inherited
                for name, point in inherited.items():
                    if present.get(name) != point:
                        self._definitions.remove(name)
                present = {n: point for n, point in present.items() if inherited.get(n) == point}
            for name, point in earlier.items():
                del self._memory.attributes[name]
                # `define` meets again whatever fails here, and reports it.
                with contextlib.suppress(ValueError, ConnectionError):
                    self._attach(name, point, exists=name.lower() in present)
            self._revise()

    def dynamic(self) -> list[Signal]:
        """The signals of the dynamic attributes."""
        return list(self._dynamic.values())

    def define(self, points: Iterable[Point]) -> dict[str, Signal]:
        """Make these the dynamic attributes, and return their signals by the points' names.

        An unchanged point keeps its signal, unless a newcomer's name forces it to be renamed.
        One that cannot be added is left out, in `clashes`.
        """
        wanted = {point.name: point for point in points}
        clashes = []
        if len(wanted) > MAX_POINTS:
            clashes.append(f"there are {len(wanted)} points, and the limit is {MAX_POINTS}")
            wanted = dict(sorted(wanted.items())[:MAX_POINTS])
        with _acquired(self._changing, self._device):
            names = self._memory.names.assign(wanted)
            stale = [
                signal
                for source, signal in self._dynamic.items()
                if (names.get(source), wanted.get(source)) != (signal.name, signal.point)
            ]
            self._in_slices(stale, self._detach)

            def attach(point: Point) -> None:
                try:
                    self._attach(names[point.name], point)
                except ValueError as error:
                    clashes.append(str(error))

            new = [point for point in wanted.values() if point.name not in self._dynamic]
            self._drop_limits([names[point.name] for point in new if not point.dtype.is_numeric])
            self._in_slices(new, attach)
            self.clashes = tuple(clashes)
            signals = dict(self._dynamic)
            self.is_defined = True
            if stale or new:
                self._revise()
            else:
                self.on_revision()
        self._on_change()
        return signals

    def amend(self, points: Iterable[Point]) -> None:
        """Take up new texts and limits in place. `define` would remove the attribute for them."""
        with _acquired(self._changing, self._device):
            changed = [
                (signal, point)
                for point in points
                if (signal := self._dynamic.get(point.name))
                and signal.point != point
                and definitions.is_amendable(signal.point, point)
            ]
            for signal, point in changed:
                # What Tango refuses is left to `define`.
                with contextlib.suppress(tango.DevFailed):
                    self._amend(signal, point)
            if changed:
                self._revise()

    def add(self, point: Point) -> Signal:
        """Add one attribute, or return the point's signal if it has one. Raises ValueError."""
        name = identifier(point.name)
        with _acquired(self._changing, self._device):
            if (signal := self._dynamic.get(point.name)) and signal.point == point:
                return signal
            self.remove(point.name)
            if name.lower() in self._own or name.lower() in self._by_name:
                raise ValueError(f"the device already has an attribute called {name}")
            if len(self._dynamic) >= MAX_POINTS:
                raise ValueError(f"the device already has its limit of {MAX_POINTS} attributes")
            with self.structure():
                signal = self._attach(name, point)
            self._revise()
            return signal

    def remove(self, name: str) -> None:
        """Remove the attribute of the point with this name, if there is one."""
        with _acquired(self._changing, self._device):
            if signal := self._dynamic.get(name):
                self._in_slices([signal], self._detach)
                self._revise()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Keep attributes in place during a write, which Tango tracks by its position."""
        self.writers += 1
        try:
            yield
        finally:
            self.writers -= 1

    def _attach(self, name: str, point: Point, exists: bool = False) -> Signal:
        if name.lower() in self._by_name:
            raise ValueError(f"{point.name} would be a second attribute called {name}")
        if not exists:
            try:
                self._definitions.add(name, point)
            except tango.DevFailed as error:
                if database.is_unreachable(error):
                    raise ConnectionError(f"{name} cannot be added without the database") from None
                raise ValueError(f"{name} cannot be added: {error.args[0].desc}") from None
        signal = self._dynamic[point.name] = self._new(name, point)
        self._memory.attributes[name] = point
        self._bind(signal)
        if kinds := self._memory.subscribed.pop(name.lower(), None):
            startup.admin_caller().soon(self._resubscribe, signal, kinds)
        return signal

    def _amend(self, signal: Signal, point: Point) -> None:
        with released(self._device):
            stored = database.attribute_properties(self._name, signal.name)
        with self.structure():
            written = self._definitions.amend(signal.name, signal.attribute, point, stored)
            signal.point = self._memory.attributes[signal.name] = point
            self._configure(signal)
        # In the database they would outrank every later description.
        with released(self._device):
            database.delete_attribute_properties(self._name, signal.name, written)

    def _detach(self, signal: Signal) -> None:
        signal.push_removal()
        if kinds := signal.subscriptions():
            self._memory.subscribed[signal.name.lower()] = kinds
        self._unbind(signal)
        del self._dynamic[signal.point.name], self._memory.attributes[signal.name]
        self._definitions.remove(signal.name)

    def _revise(self) -> None:
        self._memory.revision += 1
        if signal := self._by_name.get(REVISION.lower()):
            signal.set(self._memory.revision)
        self.on_revision()

    def _drop_limits(self, names: list[str]) -> None:
        # Tango refuses to read what was a number with limits and has come back as something else.
        device = self._name
        with released(self._device), contextlib.suppress(tango.DevFailed):
            configured = database.configured_attributes(device) if names else set()
            for name in names:
                if name.lower() in configured and (
                    deleted := database.delete_numeric_properties(device, name)
                ):
                    self._device.log.warning("%s is no longer a number; deleted %s", name, deleted)

    def _resubscribe(self, signal: Signal, kinds: list[str]) -> None:
        # Tango forgets a removed attribute's subscribers, who renew only every 200 s.
        startup.wait_until_exported(self._name, lambda: False)
        for kind in () if startup.is_leaving(self._name) else kinds:
            with contextlib.suppress(tango.DevFailed):
                startup.renew_subscription(self._name, signal.name, kind)
        signal.repeat()

    def _in_slices(self, items: list[Any], change: Callable[[Any], None]) -> None:
        waiting = items[::-1]
        while waiting:
            with self.structure():
                deadline = time.monotonic() + _TIME_SLICE
                while waiting and time.monotonic() < deadline:
                    change(waiting.pop())
            if not waiting or tango.Util.instance().is_svr_shutting_down():
                return
            time.sleep(0.001)

    @contextlib.contextmanager
    def structure(self) -> Iterator[None]:
        """Wait until the device's interface may be changed, and hold the locks for that."""
        while True:
            if self.outbox.closed:
                raise ElementError("NotAllowed", "the device is restarting")
            with _acquired(definitions.LOCK, self._device), contextlib.ExitStack() as held:
                try:
                    held.enter_context(tango.AutoTangoMonitor(self._device))
                except tango.DevFailed as error:
                    if timed_out(error):
                        continue
                    raise
                if not self.writers:
                    self.follow_configuration()
                    try:
                        yield
                    finally:
                        self._detector.reset()
                    return
            with released(self._device):
                time.sleep(0.005)


@contextlib.contextmanager
def _acquired(lock: "threading.RLock", device: Host) -> Iterator[None]:
    """Take a lock, without holding the device's monitor while waiting for it."""
    with contextlib.ExitStack() as held:
        if lock.acquire(blocking=False):
            held.callback(lock.release)
        else:
            with released(device):
                held.enter_context(lock)
        yield
