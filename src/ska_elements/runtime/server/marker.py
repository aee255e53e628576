"""A line in the Tango database that says what a device has stored on its disk.

Without one, a file that has gone would look like a first start.
"""

import contextlib
import threading
import time

import tango

from ska_elements.runtime import database
from ska_elements.runtime.worker import start_thread

_RETRY = 5.0


class Marker:
    """It is kept where Tango memorizes an attribute's value.

    A device keeps one across Init. It remembers its text, so Init works while the database is down.
    """

    def __init__(self, device: str, attribute: str) -> None:
        self._device, self._attribute = device, attribute
        self._known: dict[str, str] | None = None
        self._lock = threading.Lock()
        self._waiting: str | None = None
        """What `write_soon` has yet to write. Its thread runs for as long as there is any."""

    def __str__(self) -> str:
        return f"the Tango database's __value of {self._device}/{self._attribute}"

    def read(self) -> str | None:
        """Give the text, or raise DevFailed if the database has never answered."""
        if (waiting := self._waiting) is not None:
            return waiting
        try:
            self._known = database.memorized(self._device, [self._attribute])
        except tango.DevFailed:
            if self._known is None:
                raise
        return self._known.get(self._attribute)

    def write(self, text: str) -> None:
        """Wait until it is stored, or raise OSError."""
        if tango.Util._UseDb and not tango.Util._FileDb:
            try:
                database.own_database().put_device_attribute_property(
                    self._device, {self._attribute: {"__value": [text]}}
                )
            except tango.DevFailed as error:
                raise OSError(database.explain(error)) from None
            self._known = {self._attribute: text}

    def write_soon(self, text: str) -> None:
        """Store it without waiting, and try until the database answers. The latest text wins."""
        with self._lock:
            if self._waiting is None:
                start_thread("marker", self._write_waiting)
            self._waiting = text

    def _write_waiting(self) -> None:
        written = None
        while True:
            with self._lock:
                if (text := self._waiting) is None or text == written:
                    self._waiting = None
                    return
            with contextlib.suppress(OSError):
                self.write(text)
                written = text
                continue
            time.sleep(_RETRY)
