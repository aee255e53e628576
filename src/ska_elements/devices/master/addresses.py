"""Keeps a master's attributes that name the element's other devices true to the database."""

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.runtime import database, directory

_SINGLE = {
    "elementLoggerAddress": "Logger",
    "elementAlarmAddress": "AlarmHandler",
    "elementTelModelAddress": "TelModel",
    "elementTelStateAddress": "TelModel",
}


def refresh_addresses(master: ElementDevice) -> None:
    """Look in the database, from a thread that may wait for it."""
    near = master.get_name()
    try:
        found = directory.devices_by_kind([*_SINGLE.values(), "Subarray"])
        for attribute, kind in _SINGLE.items():
            name = directory.topmost(found[kind], near)
            master.publish(attribute, directory.address(name) if name else "")
        subarrays = [directory.address(n) for n in directory.nearest(found["Subarray"], near)]
        master.publish("elementSubarrayAddresses", subarrays)
        master.publish("elementDatabaseAddress", directory.database_address())
    except tango.DevFailed as error:
        # An address does not go stale while the database is down, since nobody can change it.
        master.log.debug("the addresses were not refreshed: %s", database.explain(error))
