"""Keeps changes of a device's interface clear of Tango's thread that announces them.

That thread starts with a change, and wants the device's monitor 50 ms after the last one. A change
that holds the monitor just then waits for the thread, and both wait until Tango gives up after
3.2 s. So changes either follow each other closely, or let the thread finish first.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import tango

from ska_elements.runtime.monitor import released, timed_out

_CLOSELY = 0.02
_ANNOUNCED = 0.08


class Pacing:
    """The timing of one device's changes."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._last: float | None = None

    @property
    def clear(self) -> bool:
        """Whether a change may begin now."""
        return self._last is None or time.monotonic() - self._last < _CLOSELY

    def wait(self) -> None:
        """Pause with the monitor released, and for long enough to be clear again."""
        last = None if self.clear else self._last
        with released(self._device):
            time.sleep(max(0.005, (last or 0) + _ANNOUNCED - time.monotonic()))
        if self._last == last:
            self._last = None

    @contextlib.contextmanager
    def change(self) -> Iterator[None]:
        """Surround one call that adds or removes something. The monitor must be held."""
        try:
            yield
        except tango.DevFailed as error:
            # A slow database can still cause the wait. It comes last, when the change is made.
            if not timed_out(error):
                raise
        # Tango wants some attribute's name here, though the event is the whole device's.
        if self._device.is_there_subscriber("State", tango.EventType.INTERFACE_CHANGE_EVENT):
            self._last = time.monotonic()
