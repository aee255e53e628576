"""Tango's lock on a device, which every request and every push takes."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tango


def released(device: Any) -> AbstractContextManager[object]:
    """Let go of a device's monitor for the length of a block, if this thread holds it."""
    # The main thread serves no request, and Tango mistakes it for the holder of a free monitor.
    if threading.current_thread() is threading.main_thread():
        return nullcontext()
    context: AbstractContextManager[object] = tango.AutoTangoAllowThreads(device)
    return context


def timed_out(error: Any) -> bool:
    """Whether a DevFailed says that a monitor stayed taken for Tango's 3.2 s."""
    return bool(error.args[0].reason == "API_CommandTimedOut")
