"""Keeps a master's attributes that name the element's other devices true to the database."""

import tango

from ska_elements.devices.element import ElementDevice
from ska_elements.runtime import database, directory
from ska_elements.runtime.worker import Worker

REFRESH_PERIOD = 10.0
_SINGLE = {
    "elementLoggerAddress": "Logger",
    "elementAlarmAddress": "AlarmHandler",
    "elementTelModelAddress": "TelModel",
    "elementTelStateAddress": "TelModel",
}


def follow_addresses(master: ElementDevice, worker: Worker) -> None:
    """Look now and every few seconds, on a worker that may wait for the database."""
    worker.later(REFRESH_PERIOD, follow_addresses, master, worker)
    near = master.get_name()
    try:
        found = directory.devices_by_kind([*_SINGLE.values(), "Subarray"])
        for attribute, kind in _SINGLE.items():
            name = directory.topmost(found[kind], near)
            master.publish(attribute, directory.address(name) if name else "")
        nearby = [name for name in found["Subarray"] if directory.same_domain(name, near)]
        subarrays = [directory.address(name) for name in nearby or found["Subarray"]]
        master.publish("elementSubarrayAddresses", subarrays)
        master.publish(
            "elementDatabaseAddress", directory.address(database.own_database().dev_name())
        )
    except tango.DevFailed as error:
        # An address does not go stale while the database is down, since nobody can change it.
        master.log.debug("the addresses were not refreshed: %s", database.explain(error))
