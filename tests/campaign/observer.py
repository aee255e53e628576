"""A plain PyTango client that sees each attribute in two ways: by reading, and by events."""

import functools
import threading
import time
from typing import Any, NamedTuple

import tango

from ska_elements.runtime.subscribe.callbacks import unsubscribe
from ska_elements.runtime.subscribe.stall import changing_subscriptions

WAYS = ("read", "event")
_READ_PERIOD = 0.3
_JOINING = 1.5
"""Seconds after subscribing in which ZeroMQ, connecting in the background, may drop events."""


class Sighting(NamedTuple):
    value: Any
    quality: str
    """Tango's without `ATTR_`, or the reason of an error."""
    at: float
    """By the monotonic clock: when the read began, or the event arrived."""

    @property
    def is_good(self):
        return self.quality in ("VALID", "WARNING", "ALARM", "CHANGING")


_NOTHING = Sighting(None, "not seen yet", 0.0)


class Observer:
    """`attributes` lists names by device. `tell(device, name, way, sighting)` hears everything."""

    def __init__(self, attributes, tell):
        self._watches = {name: _Watch(name, names, tell) for name, names in attributes.items()}

    def latest(self, device, name, way):
        return self._watches[device].seen.get((name, way), _NOTHING)

    def subscribe_again(self, devices):
        """For a server that was started anew, which Tango itself takes up to 20 s to find."""
        for device in devices:
            self._watches[device].outdate()

    def close(self):
        for watch in self._watches.values():
            watch.ended.set()
        for watch in self._watches.values():
            watch.thread.join(20)


class _Watch:
    def __init__(self, device, names, tell):
        self.seen = {}
        self.ended = threading.Event()
        self._device, self._names, self._tell = device, names, tell
        self._proxy = tango.DeviceProxy(device)
        self._subscriptions = {}
        self._is_outdated = False
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def outdate(self):
        self._is_outdated = True
        self.seen.clear()

    def _run(self):
        with tango.EnsureOmniThread():
            while not self.ended.wait(_READ_PERIOD):
                if self._is_outdated:
                    self._is_outdated = False
                    self._unsubscribe()
                for name in self._read(self._names):
                    if name not in self._subscriptions:
                        self._subscribe(name)
            self._unsubscribe()

    def _read(self, names):
        """Return the names that could be read."""
        began = time.monotonic()
        try:
            results = self._proxy.read_attributes(names)
        except tango.DevFailed as error:
            if len(names) > 1 and error.args[0].reason == "API_AttrNotFound":
                return [found for name in names for found in self._read([name])]
            for name in names:
                self._note(name, "read", Sighting(None, error.args[0].reason, began))
            return []
        for name, result in zip(names, results, strict=True):
            self._note(name, "read", sighting := _sighting(result, began))
            _, since = self._subscriptions.get(name, (None, -_JOINING))
            if began < since + _JOINING and self.seen.get((name, "event"), _NOTHING).at < began:
                self.seen[name, "event"] = sighting
        return names

    def _subscribe(self, name):
        callback = functools.partial(self._take, name)
        try:
            with changing_subscriptions():
                number = self._proxy.subscribe_event(name, tango.EventType.CHANGE_EVENT, callback)
        except tango.DevFailed as error:
            refusal = f"refused: {error.args[0].desc}"
            self.seen[name, "event"] = Sighting(None, refusal, time.monotonic())
        else:
            self._subscriptions[name] = number, time.monotonic()

    def _unsubscribe(self):
        while self._subscriptions:
            unsubscribe(self._proxy, self._subscriptions.popitem()[1][0])

    def _take(self, name, event):
        now = time.monotonic()
        if event.err:
            self._note(name, "event", Sighting(None, event.errors[0].reason, now))
        else:
            self._note(name, "event", _sighting(event.attr_value, now))

    def _note(self, name, way, sighting):
        self.seen[name, way] = sighting
        self._tell(self._device, name, way, sighting)


def _sighting(attribute, at):
    if attribute.has_failed:
        return Sighting(None, attribute.get_err_stack()[0].reason, at)
    quality = attribute.quality.name.removeprefix("ATTR_")
    return Sighting(attribute.value, quality, at)
