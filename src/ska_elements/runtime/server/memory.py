"""Gives back the memory that was needed only to start, or by a device that has stopped its work.

What that leaves is old and refers to itself, and a quiet process may make no full collection for
hours. Freeing is not enough either, since glibc keeps all that lies below a piece that is in use.
"""

import ctypes
import gc
import threading
import time

from ska_elements.runtime.worker import start_thread

_DELAY = 3.0
"""Seconds for the old threads to end. It also makes one collection serve many devices."""
_M_ARENA_MAX = -8

_due = threading.Lock()


def use_one_heap() -> None:
    """Keep glibc from giving each thread a heap. The GIL has them take turns anyway."""
    if configure := getattr(ctypes.pythonapi, "mallopt", None):
        configure(_M_ARENA_MAX, 1)


def release_memory_soon() -> None:
    if _due.acquire(blocking=False):
        start_thread("memory", _release)


def _release() -> None:
    time.sleep(_DELAY)
    _due.release()
    gc.collect()
    if trim := getattr(ctypes.pythonapi, "malloc_trim", None):
        trim(ctypes.c_size_t(0))
