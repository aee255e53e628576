"""The master's pool, as a subarray reaches it."""

from collections.abc import Mapping
from typing import Any

from ska_elements.devices.master.pool import write_request
from ska_elements.model import AdminMode, ElementError
from ska_elements.observing.pool import BookingRecord
from ska_elements.runtime import directory
from ska_elements.runtime.subscribe.remote import Remote, as_element_error


class MasterLedger:
    """Without a master in the database there is no pool, and only an empty booking succeeds."""

    def __init__(self, subarray: str, master: str | None, remote: Remote) -> None:
        self._subarray = subarray
        self._master = master
        self._remote = remote

    def entry(self, subarray: str) -> BookingRecord:
        if self._master is None:
            with as_element_error():
                masters = directory.devices_by_kind(["ElementMaster"])["ElementMaster"]
                self._master = directory.top_master(masters, self._subarray)
        if self._master is None:
            return BookingRecord(subarray)
        return BookingRecord.from_json(self._ask(self._master, "GetBooking", subarray))

    def book(self, request: BookingRecord, modes: Mapping[str, AdminMode]) -> None:
        if self._master is not None:
            self._ask(self._master, "Book", write_request(request, modes))
        elif request.booking.resources or request.booking.capabilities:
            raise ElementError("NotAvailable", "the database has no ElementMaster to own a pool")

    def _ask(self, master: str, name: str, argument: str) -> Any:
        try:
            with self._remote.proxy(master) as proxy:
                return proxy.command_inout(name, argument)
        except ElementError as error:
            if error.reason == "NotAvailable":
                raise
            raise ElementError("NoPool", f"the master {master}: {error}") from None
