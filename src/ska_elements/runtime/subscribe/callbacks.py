"""Spares an event the work that PyTango does around each callback, which is most of its cost."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import tango

_own = threading.local()


def subscribe(proxy: Any, name: str, kind: Any, callback: Callable[[Any], None]) -> int:
    """Subscribe to an attribute, without a first read, and take PyTango's wrapper off the callback.

    The wrapper builds two more for every event. They serve green modes, debuggers and the telemetry
    of a device's own methods, none of which a callback that only enqueues has a use for.
    """
    event_id = int(proxy.subscribe_event(name, kind, callback, tango.EventSubMode.Sync))
    proxy._subscribed_events[event_id][0].push_event = callback
    return event_id


def keep_thread_state() -> None:
    """Let Python remember the calling thread between callbacks.

    PyTango makes a thread state for each callback and destroys it afterwards, which maps and unmaps
    memory. One more claim on the state keeps it for good.
    """
    if not hasattr(_own, "kept"):
        _own.kept = True
        ctypes.pythonapi.PyGILState_Ensure()
