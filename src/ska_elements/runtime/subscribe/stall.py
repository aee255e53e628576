"""Guards the calls that subscribe, and knows when Tango delivers no events to this process.

It delivers none, from any server, while a call that subscribes or unsubscribes is waiting. Such a
call waits for as long as Tango's keep-alive thread tries to reach a server that hangs.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

import tango

_PATIENCE = 1.0

_calls: dict[object, float] = {}
_last_returned = 0.0
_first_call = threading.Lock()


@contextlib.contextmanager
def changing_subscriptions() -> Iterator[None]:
    """Mark a call that can hold up all events."""
    global _last_returned
    _calls[key := object()] = time.monotonic()
    try:
        with _alone_if_first():
            yield
    finally:
        del _calls[key]
        _last_returned = time.monotonic()


def events_are_held() -> bool:
    """Whether such a call has been waiting for a while, and not just for others to take turns."""
    began = min(_calls.copy().values(), default=math.inf)
    return time.monotonic() - max(began, _last_returned) > _PATIENCE


@contextlib.contextmanager
def _alone_if_first() -> Iterator[None]:
    """Let one call make Tango's event consumer.

    Threads that subscribe together would make one each. The spare ones stay connected, and deliver
    events again, after newer ones.
    """
    with contextlib.ExitStack() as stack:
        while not tango.ApiUtil.instance().is_zmq_event_consumer_created():
            if _first_call.acquire(timeout=0.01):
                stack.callback(_first_call.release)
                break
        yield
