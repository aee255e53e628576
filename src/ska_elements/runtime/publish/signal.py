"""One attribute's latest reading, served to reads and pushed as events."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import tango

from ska_elements.model import Point, Quality, Reading
from ska_elements.runtime.datatypes import fitter, placeholder, same
from ska_elements.runtime.host import Host
from ska_elements.runtime.publish.bundles import Bundle
from ska_elements.runtime.publish.configuration import NOTHING_SET, Configuration
from ska_elements.runtime.publish.publisher import Hurry, Outbox

_TANGO_QUALITY = [tango.AttrQuality(int(quality)) for quality in Quality]
_INVALID = Quality.INVALID
_LAST_SECOND = 2**31 - 1  # of Tango's timestamps
_MISFIT = (TypeError, ValueError, ArithmeticError)
_NO_BUNDLES = frozenset[Bundle]()


class Signal:
    """The value behind an attribute. Any thread may update it; Tango's side needs the monitor.

    An update is fitted to the attribute's type, given the quality that the limits call for, kept
    for reads, and queued in the outbox. The publisher later applies the thresholds and pushes it.
    """

    __slots__ = (
        "_archived",
        "_changed",
        "_device",
        "_fit",
        "_on_quality",
        "_outbox",
        "attribute",
        "bundles",
        "configuration",
        "name",
        "point",
        "reading",
        "source",
    )

    def __init__(
        self,
        device: Host,
        name: str,
        point: Point,
        outbox: Outbox,
        on_quality: Callable[["Signal", Hurry | None], None],
    ) -> None:
        self.name = name
        """The attribute's Tango name."""
        self.point = point
        self.source = Reading.invalid("no value yet")
        """The latest reading, as it was given."""
        self.reading = self.source
        """The latest reading, with the quality that the limits give it."""
        self.attribute: Any = None
        """Tango's object, or None once the attribute is gone."""
        self.bundles: frozenset[Bundle] = _NO_BUNDLES
        """Those that are to have its archive events too."""
        self.configuration = NOTHING_SET
        self._device = device
        self._outbox = outbox
        self._on_quality = on_quality
        self._fit = fitter(point)
        self._changed: Reading | None = None
        self._archived: Reading | None = None

    def update(self, reading: Reading, hurry: Hurry | None = None) -> None:
        """Take a new reading and queue its events. One that does not fit turns INVALID.

        `hurry` is called if its quality has turned to WARNING or ALARM.
        """
        size = 0
        if not 0 <= reading.time < _LAST_SECOND:
            reading = reading._replace(time=time.time())
        if reading.quality is not _INVALID:
            try:
                value, size = self._fit(reading.value)
                if value is not reading.value:
                    reading = reading._replace(value=value)
            except _MISFIT as error:
                reading = Reading.invalid(f"the value does not fit: {error}", reading.time)
                self._device.log.warning("%s: %s", self.name, reading.reason)
        with self._outbox.lock:
            before = self.reading.quality
            self.source = reading
            limits = self.configuration.limits
            self.reading = limits.apply(reading) if limits else reading
            self._outbox.put(self._push, reading, size)
            moved = self.reading.quality is not before
        if moved:
            self._on_quality(self, hurry)

    def set(self, value: Any, quality: Quality = Quality.VALID) -> None:
        """Update with the present time, unless value and quality are what they were."""
        old = self.source
        if quality is _INVALID:
            self.invalidate("the device has no value for it")
            return
        if isinstance(value, np.ndarray):
            value = value.copy()  # The caller may fill its array anew.
        with contextlib.suppress(*_MISFIT):
            if old.quality is quality and same(old.value, self._fit(value)[0]):
                return
        self.update(Reading(value, time.time(), quality))

    def invalidate(self, reason: str) -> None:
        """Turn INVALID, with an event unless it already is."""
        if self.source.quality is not _INVALID:
            self.update(Reading.invalid(reason))

    def repeat(self) -> None:
        """Send the latest reading again, whatever the thresholds."""
        with self._outbox.lock:
            self._changed = self._archived = None
            self._outbox.put(self._push, self.source)

    def repeat_to_archive(self) -> None:
        """Send the archive event that a period calls for."""
        with self._outbox.lock:
            self._outbox.put(self._push_periodic, self.source)

    def configure(self, configuration: Configuration) -> None:
        """Apply new limits to the latest reading, with an event if its quality changes."""
        with self._outbox.lock:
            before = self.reading.quality
            self.configuration = configuration
            self.reading = self._limited(self.source)
            moved = self.reading.quality is not before
            if moved:
                self._outbox.put(self._push, self.source)
        if moved:
            self._on_quality(self, None)

    def subscriptions(self) -> list[str]:
        """The kinds of event that have subscribers, as Tango's admin device names them."""
        kinds = ("change", "archive", "alarm")
        return [kind for kind in kinds if getattr(self.attribute, f"{kind}_event_subscribed")()]

    def push_removal(self) -> None:
        """Tell subscribers that the attribute is going. The queue would be too late for that.

        The monitor, which the caller holds, keeps this apart from the pushing thread's events.
        """
        self._push(Reading.invalid("the attribute was removed"))
        for bundle in self.bundles:
            bundle.send()

    def serve(self, attribute: Any, reading: Reading) -> None:
        """Put a reading into Tango's attribute."""
        value, at, quality, _ = reading
        if quality is _INVALID:
            value = placeholder(self.point)
        elif self.point.writable:
            self._follow_with_set_point(value)
        # The public method only checks its arguments, which takes longer than the work.
        attribute._set_value_date_quality(value, at, _TANGO_QUALITY[quality])

    def _follow_with_set_point(self, value: Any) -> None:
        # Panels step from the set point, which Tango leaves at zero until it has seen a write.
        # During one, Tango keeps there the values that it has yet to hand over.
        if not self._device._is_writing:
            with contextlib.suppress(tango.DevFailed):  # It is beyond the limits for writing.
                self.attribute.set_write_value(value)

    def _limited(self, reading: Reading) -> Reading:
        limits = self.configuration.limits
        return limits.apply(reading) if limits else reading

    def _push(self, reading: Reading) -> None:
        attribute, configuration = self.attribute, self.configuration
        if attribute is None:
            return
        # Again, since a client may have set limits while the reading was in the queue.
        if configuration.limits:
            reading = configuration.limits.apply(reading)
        if not configuration.change or configuration.change.passes(self._changed, reading):
            self._changed = reading
            if attribute.change_event_subscribed() or attribute.alarm_event_subscribed():
                self.serve(attribute, reading)
                attribute.fire_change_event()
        if not configuration.archive or configuration.archive.passes(self._archived, reading):
            self._archived = reading
            self._archive(reading)

    def _push_periodic(self, reading: Reading) -> None:
        if self.attribute is None:
            return
        reading = self._limited(reading)
        known = self._archived is not None and self._archived.time == reading.time
        self._archived = reading
        if known:  # An archive keeps one row per timestamp, so a value that holds is stamped anew.
            reading = reading._replace(time=time.time())
        self._archive(reading)

    def _archive(self, reading: Reading) -> None:
        is_subscribed = self.attribute.archive_event_subscribed()
        if not (is_subscribed or self.bundles):
            return
        if self.point.writable and reading.quality is not _INVALID:
            self._follow_with_set_point(reading.value)
        if is_subscribed:
            self._push_archive_event(reading)
        for bundle in self.bundles:
            bundle.add(self.name, self.attribute, reading)

    def _push_archive_event(self, reading: Reading) -> None:
        value, at, quality, _ = reading
        if quality is _INVALID:
            value = placeholder(self.point)
        self._device.push_archive_event(self.name, value, at, _TANGO_QUALITY[quality])


class BuiltInSignal(Signal):
    """State or Status, whose events Tango fills from the device and not from the attribute."""

    __slots__ = ()

    def serve(self, attribute: Any, reading: Reading) -> None:
        if self.name == "State":
            tango.DeviceImpl.set_state(self._device, tango.DevState(reading.value))
        else:
            tango.DeviceImpl.set_status(self._device, reading.value)
        attribute.reset_value()

    def _push_archive_event(self, reading: Reading) -> None:
        self.serve(self.attribute, reading)
        self._device.push_archive_event(self.name)
