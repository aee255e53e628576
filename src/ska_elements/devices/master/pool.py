"""The pool in the Tango database, where it outlives the master and the master's host."""

import json
from collections.abc import Collection, Mapping

import tango

from ska_elements.model import AdminMode, ElementError
from ska_elements.observing.pool import BookingRecord, Pool
from ska_elements.parsing.documents import read_document
from ska_elements.runtime import database
from ska_elements.runtime.subscribe.remote import as_element_error

# Where Tango memorizes values: tools that rewrite a database's configuration leave that alone.
_ATTRIBUTE, _PROPERTY = "assignedResources", "__value"


def open_pool(master: str, resources: Collection[str], limits: Mapping[str, int]) -> Pool:
    """Load the bookings, without those of subarrays that have been deleted."""
    if not tango.Util._UseDb or tango.Util._FileDb:
        return Pool(resources, limits)
    store = database.own_database()

    def save(lines: list[str]) -> None:
        try:
            with as_element_error():
                store.put_device_attribute_property(master, {_ATTRIBUTE: {_PROPERTY: lines}})
        except ElementError as error:
            raise ElementError("NotStored", f"the booking cannot be stored: {error}") from None

    stored = store.get_device_attribute_property(master, [_ATTRIBUTE])[_ATTRIBUTE]
    try:
        pool = Pool(resources, limits, stored.get(_PROPERTY, ()), save)
    except ValueError as error:
        place = f"the property {_PROPERTY} of the attribute {_ATTRIBUTE}"
        raise ValueError(f"the bookings in {place} cannot be read: {error}") from None
    pool.entries = {name: e for name, e in pool.entries.items() if database.find_devices(name)}
    return pool


def write_request(request: BookingRecord, modes: Mapping[str, AdminMode]) -> str:
    """Make the argument of Book."""
    return request.to_json(adminModes={name: mode.name for name, mode in modes.items()})


def read_request(text: str) -> tuple[BookingRecord, dict[str, AdminMode]]:
    """Read the argument of Book, or raise ValueError."""
    document = read_document(text)
    modes = document.get("adminModes", {})
    if not isinstance(modes, dict) or any(
        m not in [*AdminMode.__members__] for m in modes.values()
    ):
        raise ValueError("adminModes must give an adminMode's label for each device")
    return BookingRecord.from_json(json.dumps(document)), {
        n: AdminMode[m] for n, m in modes.items()
    }
