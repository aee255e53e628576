"""What a master keeps in the Tango database, where it outlives the master and the master's host."""

import tango

from ska_elements.model import ElementError
from ska_elements.runtime import database
from ska_elements.runtime.subscribe.remote import as_element_error

# Where Tango memorizes values: tools that rewrite a database's configuration leave that alone.
_PROPERTY = "__value"


class StoredLines:
    """Lines of text under the name of an attribute. A server without a database keeps none."""

    def __init__(self, master: str, attribute: str, what: str) -> None:
        self._master, self._attribute, self._what = master, attribute, what
        self._db = database.own_database() if tango.Util._UseDb and not tango.Util._FileDb else None

    def __str__(self) -> str:
        return f"the property {_PROPERTY} of the attribute {self._attribute}"

    def load(self) -> list[str]:
        """Read the lines. This blocks, and may raise DevFailed."""
        if self._db is None:
            return []
        found = self._db.get_device_attribute_property(self._master, [self._attribute])
        return list(found[self._attribute].get(_PROPERTY, ()))

    def save(self, lines: list[str]) -> None:
        """Replace the lines. This blocks, and may raise ElementError."""
        if self._db is None:
            return
        try:
            with as_element_error():
                properties = {self._attribute: {_PROPERTY: lines}}
                self._db.put_device_attribute_property(self._master, properties)
        except ElementError as error:
            raise ElementError("NotStored", f"{self._what} cannot be stored: {error}") from None
