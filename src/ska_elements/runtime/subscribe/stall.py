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

from ska_elements.runtime.subscribe.topics import disable_addresses

_PATIENCE = 1.0
_TURN_PATIENCE = 3.2

_calls: dict[object, float] = {}
_last_returned = 0.0
_turn = threading.Lock()


@contextlib.contextmanager
def changing_subscriptions() -> Iterator[None]:
    """Wait for a turn to make a call that can hold up all events.

    Tango takes them one at a time too, but fails those that have waited for some seconds, as they
    do on a busy machine. This fails likewise only if the turns stand still. And threads that make a
    process's first subscriptions together get an event consumer each. The spare ones deliver events
    again, after newer ones.
    """
    global _last_returned
    _calls[key := object()] = time.monotonic()
    try:
        while not _turn.acquire(timeout=_TURN_PATIENCE):
            if events_are_held():
                text = "a server that hangs holds up all subscriptions"
                tango.Except.throw_exception("API_CommandTimedOut", text, "subscribe")
        try:
            yield
        finally:
            disable_addresses()
            _last_returned = time.monotonic()
            _turn.release()
    finally:
        del _calls[key]


def events_are_held() -> bool:
    """Whether such a call has been waiting for a while, and not just for others to take turns."""
    began = min(_calls.copy().values(), default=math.inf)
    return time.monotonic() - max(began, _last_returned) > _PATIENCE
