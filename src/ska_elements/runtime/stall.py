"""Knows when Tango delivers no events to this process.

It delivers none, from any server, while a call that subscribes or unsubscribes is waiting. Such a
call waits for as long as Tango's keep-alive thread tries to reach a server that hangs.
"""

import contextlib
import time
from collections.abc import Iterator

_PATIENCE = 1.0

_calls: dict[object, float] = {}


@contextlib.contextmanager
def changing_subscriptions() -> Iterator[None]:
    """Mark a call that can hold up all events."""
    _calls[key := object()] = time.monotonic()
    try:
        yield
    finally:
        del _calls[key]


def events_are_held() -> bool:
    """Whether such a call has been waiting for a while."""
    return any(time.monotonic() - began > _PATIENCE for began in _calls.copy().values())
