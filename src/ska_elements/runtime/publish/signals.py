"""All the signals of one device, from its init to its end."""

import heapq
import time
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.model import DataType, Point, Quality, Reading, State
from ska_elements.model.interface import CARRIERS
from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import unlock_replies
from ska_elements.runtime.publish import event_clients
from ska_elements.runtime.publish.bundles import Bundle, can_bundle
from ska_elements.runtime.publish.configuration import ChangeDetector, read_configuration
from ska_elements.runtime.publish.publisher import Hurry, Outbox
from ska_elements.runtime.publish.signal import BuiltInSignal, Signal
from ska_elements.runtime.worker import Timer, Worker

_DISCONNECTED = "disconnectedclients"
_NAMED_IN_STATUS = 10
_BUILT_IN = (
    Point("State", DataType.ENUM, labels=tuple(state.name for state in State)),
    Point("Status", DataType.STRING),
)

_bundled: dict[str, dict[str, set[str]]] = {}
"""By device and carrier, the attributes that have been asked for. It outlasts DevRestart."""


class Signals:
    """Serves reads, follows the engineer's configuration, and knows what is out of range.

    `on_change` is called when something that the device's State or Status shows may have changed.
    """

    def __init__(
        self, device: Host, points: Iterable[Point], worker: Worker, on_change: Callable[[], None]
    ) -> None:
        self.outbox = Outbox(device, self.follow_configuration, self._send_bundles, self._tick)
        self.writers = 0
        """How many writes to dynamic attributes are under way."""
        self._device = device
        self._worker = worker
        self._on_change = on_change
        self._by_name: dict[str, Signal] = {}
        self._alarming: set[str] = set()
        self._periodic: dict[Signal, Timer] = {}
        self._bundled = _bundled.setdefault(device.get_name().lower(), {})
        self._bundles: dict[str, Bundle] = {}
        self._detector = ChangeDetector(device)
        self._shown = self._changes = self._dropped = 0
        self._disconnected: int | None = None
        for point in _BUILT_IN:
            device.set_change_event(point.name, True, False)
            device.set_archive_event(point.name, True, False)
            self._bind(BuiltInSignal(device, point.name, point, self.outbox, self._on_quality))
        for point in points:
            self._bind(self._new(point.name, point))
        self._show_disconnected()

    def __getitem__(self, name: str) -> Signal:
        """Find a signal by its attribute's Tango name."""
        return self._by_name[name.lower()]

    @property
    def any_alarming(self) -> bool:
        """Whether any attribute has WARNING or ALARM quality."""
        return bool(self._alarming)

    def alarming(self) -> list[str]:
        """Name the first few attributes that have WARNING or ALARM quality."""
        names = self._alarming.copy()
        more = len(names) - _NAMED_IN_STATUS
        return heapq.nsmallest(_NAMED_IN_STATUS, names) + ([f"and {more} more"] if more > 0 else [])

    def repeat_invalid(self) -> None:
        """Tell subscribers what has no value, since they may hold one from before a restart."""
        for signal in list(self._by_name.values()):
            if signal.source.quality is Quality.INVALID:
                signal.repeat()

    def bundle(self, carrier: str, names: Iterable[str]) -> list[str]:
        """Have a carrier send the archive events of some attributes, and name those it will."""
        if (carrier := carrier.lower()) not in CARRIERS:
            raise ValueError(f"the first word must be {' or '.join(CARRIERS)}")
        found = self._by_name.keys() & map(str.lower, names)
        granted = [name for name in sorted(found) if self._join(self._by_name[name], carrier)]
        self._bundled.setdefault(carrier, set()).update(granted)
        return granted

    def serve(self, attribute: Any) -> None:
        """Answer a read."""
        signal = self._by_name.get(attribute.get_name().lower())
        if signal is None:
            attribute.set_quality(tango.AttrQuality.ATTR_INVALID)
        elif self.outbox.closed:
            signal.serve(attribute, Reading.invalid("the device is restarting"))
        else:
            self.follow_configuration()
            signal.serve(attribute, signal.reading)

    def follow_configuration(self) -> None:
        """Take up whatever a client has configured. The monitor must be held."""
        if self._detector.changed() and not self.outbox.closed:
            self._detector.reset()
            for signal in list(self._by_name.values()):
                self._configure(signal)

    def _new(self, name: str, point: Point) -> Signal:
        return Signal(self._device, name, point, self.outbox, self._on_quality)

    def _bind(self, signal: Signal) -> None:
        signal.attribute = self._device.get_device_attr().get_attr_by_name(signal.name)
        unlock_replies(signal.attribute)
        self._by_name[signal.name.lower()] = signal
        self._configure(signal)
        for carrier, names in self._bundled.items():
            if signal.name.lower() in names:
                self._join(signal, carrier)

    def _join(self, signal: Signal, carrier: str) -> bool:
        if isinstance(signal, BuiltInSignal) or not can_bundle(signal.point, signal.attribute):
            return False
        if carrier not in self._bundles:
            attribute = self._device.get_device_attr().get_attr_by_name(carrier)
            self._bundles[carrier] = Bundle(self._device, attribute)
        signal.bundles |= {self._bundles[carrier]}
        return True

    def _send_bundles(self) -> None:
        for bundle in self._bundles.values():
            bundle.send()

    def _unbind(self, signal: Signal) -> None:
        signal.attribute = None
        del self._by_name[signal.name.lower()]
        if timer := self._periodic.pop(signal, None):
            timer.cancel()
        self._on_quality(signal)

    def _configure(self, signal: Signal) -> None:
        configuration = read_configuration(signal.attribute, signal.point.dtype.is_numeric)
        if configuration.archive_period != signal.configuration.archive_period:
            if timer := self._periodic.pop(signal, None):
                timer.cancel()
            if period := configuration.archive_period:
                self._archive_at(signal, period, time.monotonic() + period)
        signal.configure(configuration)

    def _archive_at(self, signal: Signal, period: float, due: float) -> None:
        def archive() -> None:
            if signal.attribute is not None and signal.configuration.archive_period == period:
                signal.repeat_to_archive()
                self._archive_at(signal, period, max(due + period, time.monotonic()))

        self._periodic[signal] = self._worker.later(due - time.monotonic(), archive)

    def _on_quality(self, signal: Signal, hurry: Hurry | None = None) -> None:
        with self.outbox.lock:
            count = len(self._alarming)
            alarming = signal.reading.quality in (Quality.WARNING, Quality.ALARM)
            if alarming and signal.attribute is not None:
                self._alarming.add(signal.name)
            else:
                self._alarming.discard(signal.name)
            if count != len(self._alarming):
                self._changes += 1
                self.outbox.tick_soon()
            flipped = bool(count) != bool(self._alarming)
        if hurry and alarming:
            hurry()  # Not earlier: whoever gets the event may read State.
        # State cannot wait. The names in Status can, so that a flood does not double its events.
        if flipped:
            self._on_change()

    def _show_disconnected(self) -> None:
        count = event_clients.disconnected()
        if count != self._disconnected and (signal := self._by_name.get(_DISCONNECTED)):
            self._disconnected = count
            signal.set(count)

    def _tick(self) -> None:
        self._show_disconnected()
        if self._detector.changed():
            self.outbox.wake()
        if (self._shown, self._dropped) != (self._changes, self.outbox.dropped):
            self._shown, self._dropped = self._changes, self.outbox.dropped
            self._on_change()
