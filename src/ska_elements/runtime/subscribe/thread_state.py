"""Spares Tango's event thread from being introduced to Python anew for every event."""

import ctypes
import threading

_own = threading.local()


def keep_thread_state() -> None:
    """Let Python remember the calling thread between callbacks.

    PyTango makes a thread state for each callback and destroys it afterwards, which maps and unmaps
    memory and is a third of an event's cost. One more claim on the state keeps it for good.
    """
    if not hasattr(_own, "kept"):
        _own.kept = True
        ctypes.pythonapi.PyGILState_Ensure()
