"""A TelModel's own items: each group's attributes, kept true as updates begin and expire."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import DataType, ElementError, Health, HealthState, Point, Reading
from ska_elements.runtime.worker import Timer
from ska_elements.telmodel.groups import Group, Update, current, iso, pending
from ska_elements.telmodel.items import GROUP_SUFFIXES
from ska_elements.telmodel.store import Lost, Store

_LONGEST_WAIT = 1.0
"""Timers count elapsed time, and updates go by the clock, which may be set."""
_MEANINGS = (
    "When the values of {} were received, in Unix seconds.",
    "When the values of {} took effect, in Unix seconds.",
    "For how long after their activation the values of {} hold. Infinite if they do not expire.",
)


def points_of(group: Group) -> list[Point]:
    """A group's attributes. An item that is a group by itself can simply be written."""
    items = [dataclasses.replace(p, writable=len(group.points) == 1) for p in group.points]
    return items + [
        Point(group.name + suffix, DataType.FLOAT64, meaning.format(group.name), "s", format="%.3f")
        for suffix, meaning in zip(GROUP_SUFFIXES, _MEANINGS, strict=True)
    ]


class StoredGroup:
    """One group in service. Its attributes change under the monitor, so a read sees one update."""

    def __init__(self, device: ElementDevice, group: Group, store: Store) -> None:
        self._device, self._group, self._store = device, group, store
        self._signals = [device.signals[point.name] for point in points_of(group)]
        self._writing = threading.Lock()
        self._timer: Timer | None = None
        self._shown: object = ()
        self._closed = False
        self._misfit = ""
        self._updates: list[Update] = []
        try:
            self._updates = store.load(group)
        except Lost as error:
            self._misfit = f"{group.name} has lost its stored values: {error}"
        except ValueError as error:
            self._misfit = f"{group.name} has stored values that no longer fit: {error}"
        # It stays out of the updates, so that it is never stored and the property stays in charge.
        now = time.time()
        self._initial = Update(group.initial, now, now) if group.initial else None
        self._show()

    def change(self, edit: Callable[[Sequence[Update], float], list[Update]]) -> None:
        """Store and show the updates that `edit` makes of the present ones. For a command."""
        with self._device.waiting(), self._writing:
            if self._closed:
                raise ElementError("NotAllowed", "the TelModel is restarting; try again")
            after = edit(self._updates, time.time())
            self._store.save(self._group, self._updates, after)
            self._updates, self._misfit = after, ""
        self._show()

    def describe(self) -> dict[str, Any]:
        now, updates = time.time(), self._updates
        update, why = self._in_force(updates, now)
        return {
            "group": self._group.name,
            "valid": not why,
            "reason": why,
            "values": update.values if update and not why else None,
            "update_time": update.update_time if update else None,
            "activation_time": update.activation_time if update else None,
            "lifetime": update.lifetime if update and update.lifetime < math.inf else None,
            "pending": [each.activation_time for each in pending(updates, now)],
        }

    def close(self) -> None:
        with self._writing, tango.AutoTangoMonitor(self._device):
            self._closed = True
            for signal in self._signals:
                signal.invalidate("the TelModel is not in service")

    def _in_force(self, updates: Sequence[Update], now: float) -> tuple[Update | None, str]:
        """The latest update that has begun, and why its values cannot be used, if so."""
        name = self._group.name
        update = None if self._misfit else current(updates, now) or self._initial
        if update is None:
            return None, self._misfit or f"{name} has no values yet"
        return update, f"{name} expired at {iso(update.expiry)}" if update.expiry <= now else ""

    def _tick(self) -> None:
        try:
            self._show()
        except tango.DevFailed:  # A request has held the monitor for too long.
            self._device.worker.soon(self._tick)

    def _show(self) -> None:
        with tango.AutoTangoMonitor(self._device):
            if self._closed:
                return
            now, updates = time.time(), self._updates
            update, why = self._in_force(updates, now)
            if self._shown != (update, why):
                self._shown = update, why
                self._publish(update, why)
            due = [each.activation_time for each in pending(updates, now)[:1]]
            due += [update.expiry] if update and not why and update.expiry < math.inf else []
            if self._timer:
                self._timer.cancel()
            if due:
                wait = min(_LONGEST_WAIT, min(due) - time.time())
                self._timer = self._device.worker.later(wait, self._tick)

    def _publish(self, update: Update | None, why: str) -> None:
        readings = [Reading.invalid(why)] * len(self._signals)
        if update:
            # One timestamp for all, by which a subscriber knows the events of one update.
            stamp = max(update.update_time, update.activation_time)
            times = (update.update_time, update.activation_time, update.lifetime)
            readings[-len(times) :] = [Reading(value, stamp) for value in times]
            if not why:
                items = [Reading(update.values[point.name], stamp) for point in self._group.points]
                readings[: len(items)] = items
        for signal, reading in zip(self._signals, readings, strict=True):
            # At expiry the times stay as they are, and need no second event.
            if reading.reason or not why or reading != signal.source:
                signal.update(reading)
        unwell = self._misfit or (update and why)
        state = HealthState.DEGRADED if unwell else HealthState.OK
        self._device.set_health(f"group {self._group.name}", Health(state, (why,) if why else ()))
