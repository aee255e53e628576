"""Spares a run of subscriptions the millisecond that cppTango sleeps after each.

The sleep gives ZeroMQ time to pass the subscription on, for which one at the end of a run is
enough. It is taken under the lock that holds up all other subscriptions and all events, and is two
thirds of what a subscription costs. So during a run we give cppTango this in place of `nanosleep`:

    int short_sleep(const struct timespec *time, struct timespec *left)
    {
        return time->tv_sec == 0 && time->tv_nsec == 1000000 ? 0 : nanosleep(time, left);
    }

Its only other sleep of that length is a spin lock's. It cannot be Python, as it runs under locks
for which other threads wait while they hold the GIL.
"""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Iterator

from ska_elements.runtime import linkage

CALLS = {"sleep": "nanosleep"}
LISTINGS = {
    "x86_64": """
        f30f1efa                endbr64
        48833f00                cmp qword ptr [rdi], 0
        750d                    jne other
        48817f0840420f00        cmp qword ptr [rdi+8], 1000000
        7503                    jne other
        31c0                    xor eax, eax
        c3                      ret
        ff25dbffffff     other: jmp [rip+sleep]
    """,
    "aarch64": """
        5f2403d5                bti c
        020c40a9                ldp x2, x3, [x0]
        c20000b5                cbnz x2, other
        63d043d1                sub x3, x3, 999424
        7f0009f1                cmp x3, 576
        61000054                b.ne other
        00008052                mov w0, 0
        c0035fd6                ret
        d0feff58         other: ldr x16, sleep
        00021fd6                br x16
    """,
}
_PAUSE = 0.001

_log = logging.getLogger(__name__)
_lock = threading.Lock()
_runs: set[object] = set()


@contextlib.contextmanager
def one_pause() -> Iterator[None]:
    """Let the subscriptions of a block share one pause, at its end. Threads may overlap."""
    with _lock:
        _runs.add(run := object())
        if len(_runs) == 1 and (replacement := _replacement()):
            replacement.apply()
    try:
        yield
    finally:
        with _lock:
            _runs.remove(run)
            if not _runs and (replacement := _replacement()):
                replacement.undo()
        time.sleep(_PAUSE)


@functools.cache
def _replacement() -> linkage.Redirection | None:
    try:
        return linkage.Redirection("nanosleep", linkage.load_function(CALLS, LISTINGS))
    except OSError as error:
        _log.warning("subscribing to many attributes takes longer in this process: %s", error)
        return None
