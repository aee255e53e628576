"""Archive events of many attributes, sent together as one user event to Archivers that ask.

The event's value is JSON: a list with, for each archive event, the attribute's name in lower case,
Tango's number for its type, the time, the quality, the value and the set point.
"""

import json
from typing import Any

import tango

from ska_elements.model import DataType, Point, Quality, Reading
from ska_elements.runtime.host import Host


def can_bundle(point: Point, attribute: Any) -> bool:
    """Whether JSON gives a client the very value that Tango's own event would."""
    if point.dtype is DataType.STRING:  # To ask PyTango for a set point of text can crash it.
        return len(point.shape) < 2 and not _has_set_point(attribute)
    return not point.shape and point.dtype is not DataType.FLOAT32


class Bundle:
    """What one carrier attribute has yet to send. The device's monitor must be held."""

    def __init__(self, device: Host, carrier: Any) -> None:
        self._device, self._carrier = device, carrier
        self._events: list[tuple[Any, ...]] = []

    def add(self, name: str, attribute: Any, reading: Reading) -> None:
        if not self._carrier.user_event_subscribed():
            return
        value, at, quality, _ = reading
        set_point = None
        if quality is Quality.INVALID:
            value = None
        elif _has_set_point(attribute):
            set_point = attribute.get_write_value()
        # Only the value has been fitted, and JSON refuses NumPy's numbers.
        kind = attribute.get_data_type()
        self._events.append((name.lower(), kind, float(at), int(quality), value, set_point))

    def send(self) -> None:
        if self._events:
            events, self._events = self._events, []
            self._device.push_event(self._carrier.get_name(), [], [], json.dumps(events))


def _has_set_point(attribute: Any) -> bool:
    return bool(attribute.get_writable() != tango.AttrWriteType.READ)
