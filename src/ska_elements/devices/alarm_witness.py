"""Notes in the Tango database that a handler has a journal, so that its loss can be told."""

import contextlib

import tango

from ska_elements.runtime.database import own_database
from ska_elements.runtime.worker import start_thread

_ATTRIBUTE, _PROPERTY = "lastJournalId", "__begun"


class Witness:
    """Without it, a state folder that has gone as a whole would look like a first start."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._is_possible = tango.Util._UseDb and not tango.Util._FileDb
        self.is_set = False
        if self._is_possible:
            with contextlib.suppress(tango.DevFailed):
                database = tango.Util.instance().get_database()
                found = database.get_device_attribute_property(device, [_ATTRIBUTE])
                self.is_set = _PROPERTY in found[_ATTRIBUTE]

    def set(self) -> None:
        """It does not wait for the database. If that fails, the next call tries again."""
        if self._is_possible and not self.is_set:
            self.is_set = True
            start_thread("journal witness", self._write)

    def _write(self) -> None:
        try:
            given = {_ATTRIBUTE: {_PROPERTY: ["true"]}}
            own_database().put_device_attribute_property(self._device, given)
        except tango.DevFailed:
            self.is_set = False
