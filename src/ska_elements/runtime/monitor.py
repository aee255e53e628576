"""Tango's lock on a device, which every request and every push takes."""

import threading
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tango

from ska_elements.runtime.host import Host

responsive: dict[str, float] = {}
"""For each running device, the monotonic time at which the watchdog last got its monitor."""


def responsive_devices() -> tuple[list[float], list[str]]:
    """Give the seconds since each device could last have served a request, and their names."""
    found, now = responsive.copy(), time.monotonic()
    return [now - at for at in found.values()], list(found)


def released(device: Host) -> AbstractContextManager[object]:
    """Let go of a device's monitor for the length of a block, if this thread holds it."""
    # The main thread serves no request, and Tango mistakes it for the holder of a free monitor.
    if threading.current_thread() is threading.main_thread():
        return nullcontext()
    context: AbstractContextManager[object] = tango.AutoTangoAllowThreads(device)
    return context


def unlock_replies(attribute: Any) -> None:
    """Keep a client that stops in the middle of a large reply from holding up the device.

    Tango locks an attribute until its reply has been sent, and the next reader waits for that with
    the monitor held. The lock guards the device's buffer, but PyTango gives each reply a copy.
    """
    if attribute.get_attr_serial_model() == tango.AttrSerialModel.ATTR_BY_KERNEL:
        attribute.set_attr_serial_model(tango.AttrSerialModel.ATTR_NO_SYNC)


def timed_out(error: Any) -> bool:
    """Whether a DevFailed says that a monitor stayed taken for Tango's 3.2 s."""
    return bool(error.args[0].reason == "API_CommandTimedOut")
