"""A master's pool: its bookings in the Tango database, and the attributes that show them."""

import json
import threading
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.master.stored import StoredLines
from ska_elements.model import AdminMode
from ska_elements.observing.pool import BookingRecord, Pool
from ska_elements.parsing.documents import read_document
from ska_elements.parsing.text import suggestion
from ska_elements.runtime import database

Usable = Callable[[Mapping[str, int]], dict[str, int] | None]
"""Says how many of the unbooked instances could be used, or None if that is not known."""


class Bookings:
    """The pool of one master, from one Init to the next. Any thread may call any method."""

    def __init__(
        self, master: ElementDevice, resources: Collection[str], limits: Mapping[str, int]
    ) -> None:
        self._master = master
        self._usable: Usable | None = None
        self._lock = threading.RLock()
        """Held while showing, so that an older state never overwrites a newer one."""
        self.pool = _open_pool(master.get_name().lower(), resources, limits)
        self.change(resources, limits)

    def change(self, resources: Collection[str], limits: Mapping[str, int]) -> None:
        """Say what there is to book from now on. What is booked stays so."""
        with self._lock:
            self.pool.resources, self.pool.limits = resources, limits
            lines = [f"{kind}:{count}" for kind, count in limits.items()]
            self._master.publish("maxCapabilities", lines)
            self.show()

    def count_with(self, usable: Usable | None) -> None:
        """Take up, or let go of, what is known of the capabilities."""
        with self._lock:
            self._usable = usable
            self.show()

    def book(self, request: BookingRecord, modes: Mapping[str, AdminMode]) -> None:
        """Replace a subarray's booking. This waits for the database."""
        self.pool.book(request, modes)
        self.show()

    def is_achievable(self, counts: Sequence[int], kinds: Sequence[str]) -> bool:
        """Whether that many instances of each type could be configured now."""
        if len(counts) != len(kinds) or any(count < 0 for count in counts):
            raise ValueError("give one number of instances, 0 or more, for each type")
        totals: Counter[str] = Counter()
        for count, kind in zip(counts, kinds, strict=True):
            if kind not in self.pool.limits:
                hint = suggestion(kind, self.pool.limits)
                raise ValueError(f'MaxCapabilities has no "{kind}"{hint}')
            totals[kind] += int(count)
        available = self._available()
        return available is not None and totals <= Counter(available)

    def show(self) -> None:
        """Publish what is booked and what is available."""
        with self._lock:
            master, owners = self._master, self.pool.owners()
            master.publish("assignedResources", [f"{n} {owner}" for n, owner in owners.items()])
            master.publish(
                "availableResources", [n for n in self.pool.resources if n not in owners]
            )
            signal = master.signals["availableCapabilities"]
            if (counts := self._available()) is not None:
                signal.set([f"{kind}:{count}" for kind, count in counts.items()])
            elif self._usable:
                signal.invalidate("a capability has not been heard from yet")
            else:
                signal.invalidate("the master is not in service")

    def _available(self) -> dict[str, int] | None:
        usable = self._usable
        return usable(self.pool.available()) if usable else None


def _open_pool(master: str, resources: Collection[str], limits: Mapping[str, int]) -> Pool:
    """Load the bookings, without those of subarrays that have been deleted."""
    stored = StoredLines(master, "assignedResources", "the booking")
    try:
        pool = Pool(resources, limits, stored.load(), stored.save)
    except ValueError as error:
        raise ValueError(f"the bookings in {stored} cannot be read: {error}") from None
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
