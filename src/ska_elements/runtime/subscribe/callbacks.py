"""Gives Tango our event callbacks, and takes them back."""

import ctypes
import logging
import threading
from collections.abc import Callable
from typing import Any

import tango
from tango.device_proxy import _add_event_to_map

from ska_elements.runtime.database import explain
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.subscribe.stall import changing_subscriptions

_log = logging.getLogger(__name__)
_own = threading.local()
_never_released: list[object] = []
"""The callbacks of subscriptions that could not be ended, which Tango may still call."""


def subscribe(proxy: Any, name: str, kind: Any, callback: Callable[[Any], None]) -> int:
    """Subscribe to an attribute, without a first read and without PyTango's wrappers.

    Those double the cost of receiving an event. They serve green modes, debuggers and the telemetry
    of a device's own methods, none of which a callback that only enqueues has a use for.
    """
    receiver = tango._tango.__EventCallBack()
    receiver.push_event = callback
    call = proxy.__subscribe_event_attrib_with_sub_mode
    with changing_subscriptions():
        event_id = int(call(name, kind, receiver, tango.EventSubMode.Sync, tango.ExtractAs.Numpy))
    _add_event_to_map(proxy, event_id, receiver, kind, name)
    return event_id


def unsubscribe(proxy: Any, event_id: int) -> None:
    """End a subscription, however long Tango's keep-alive thread is busy with servers that hang.

    PyTango forgets the callback before it calls cppTango. If that call fails, the subscription
    stands, and its next event or error would be given to freed memory.
    """
    while subscription := proxy._subscribed_events.get(event_id):
        try:
            with changing_subscriptions():
                proxy.unsubscribe_event(event_id)
        except tango.DevFailed as error:
            _log.debug("cannot unsubscribe from %s: %s", proxy.dev_name(), explain(error))
            if timed_out(error):
                proxy._subscribed_events[event_id] = subscription
            else:
                _never_released.append(subscription)


def keep_thread_state() -> None:
    """Let Python remember the calling thread between callbacks.

    PyTango makes a thread state for each callback and destroys it afterwards, which maps and unmaps
    memory. One more claim on the state keeps it for good.
    """
    if not hasattr(_own, "kept"):
        _own.kept = True
        ctypes.pythonapi.PyGILState_Ensure()
