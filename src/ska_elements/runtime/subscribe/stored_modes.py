"""The adminMode that the Tango database keeps for a device that has none, or is not running.

It is where Tango would memorize the attribute, which is also where a facility file puts it. A
database sends no events, so whoever stores a mode announces it in a free property of the device's
name, and then changes the one called `revision`. Each process asks for that one alone, once a
period, however many devices it follows.
"""

import contextlib
import threading
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

import tango

from ska_elements.model import AdminMode
from ska_elements.model.admin_mode import FIRST_VALUE
from ska_elements.parsing.names import facility_of, short_name
from ska_elements.runtime.database import borrowed_database, open_database
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import start_thread

PERIOD = 1.0
_OBJECT, _REVISION = "SkaElementsModes", "revision"

_last_known: dict[str, AdminMode | None] = {}
"""So that a database that is down does not put a device back into service."""


def stored_mode(device: str) -> AdminMode | None:
    """Ask the device's database, or else give its last answer. This blocks."""
    if _has_database(device):
        with contextlib.suppress(tango.DevFailed), borrowed_database(facility_of(device)) as db:
            _last_known[device] = read_stored_mode(db, short_name(device))
    return _last_known.get(device)


def store_mode(device: str, mode: AdminMode) -> None:
    """Store and announce a mode. This blocks, and may raise DevFailed."""
    if not _has_database(device):
        raise ValueError("it has no database to keep a mode in")
    db, name = open_database(facility_of(device)), short_name(device)
    db.get_device_info(name)  # which fails for a name that is not defined
    db.put_device_attribute_property(name, {"adminMode": {"__value": [str(mode.value)]}})
    announce_mode(db, name)
    _last_known[device] = mode


def announce_mode(db: Any, name: str) -> None:
    """Have running processes read a device's stored mode again."""
    for key in (name.lower(), _REVISION):
        db.put_property(_OBJECT, {key: [uuid.uuid4().hex]})


def read_stored_mode(db: Any, name: str) -> AdminMode | None:
    """Read the memorized value, or else the first value. This may raise DevFailed."""
    given = db.get_device_attribute_property(name, ["adminMode"])["adminMode"]
    try:
        return AdminMode(int((given.get("__value") or given[FIRST_VALUE])[0]))
    except (LookupError, ValueError):
        return None


def _has_database(device: str) -> bool:
    return not device.endswith("#dbase=no")


class StoredModeWatch:
    """Follows one device's stored mode while that is wanted. Use it on the subscriber's worker."""

    def __init__(self, subscriber: Subscriber, device: str, on_change: Callable[[], None]) -> None:
        self._subscriber = subscriber
        self._device = device
        self._on_change = on_change
        self._interest: _Interest | None = None
        self._answer: tuple[AdminMode | None, bool] | None = None
        self.is_awaited = False
        """Whether it is wanted, and the first attempt to read it has not ended."""

    def want(self, is_wanted: bool) -> None:
        """Begin or cease to follow. Nothing is kept from an earlier time."""
        if is_wanted and not self._interest and _has_database(self._device):
            self._interest = _Interest(self._subscriber, self._device, self._take)
            self.is_awaited = True
            _Poller.add(self._interest)
        elif self._interest and not is_wanted:
            self._interest.is_cancelled = True
            self._interest, self._answer, self.is_awaited = None, None, False

    def cancel(self) -> None:
        """Stop following."""
        self.want(False)

    def mode(self, is_plain: bool) -> AdminMode | None:
        """The mode that counts, if the database has told of one.

        Unless the device is known to have no adminMode, only an announced mode counts: a number
        that another project's device has memorized may mean something else.
        """
        if self._answer is None:
            return None
        mode, is_announced = self._answer
        if is_plain:
            return AdminMode.ONLINE if mode is None else mode
        return mode if is_announced else None

    def _take(self, interest: "_Interest", answer: tuple[AdminMode | None, bool] | None) -> None:
        if interest is self._interest:
            self._answer, self.is_awaited = answer, False
            self._on_change()


class _Interest:
    def __init__(self, subscriber: Subscriber, device: str, take: Callable[..., None]) -> None:
        self.subscriber, self.take = subscriber, take
        self.facility = facility_of(device)
        self.name = short_name(device)
        self.is_cancelled = self.is_told = False
        self.announcement: tuple[str, ...] | None = None
        """The one after which its mode was last read."""

    def tell(self, answer: tuple[AdminMode | None, bool] | None) -> None:
        self.is_told = True
        self.subscriber.soon(self.take, self, answer)


class _Poller:
    """The thread that asks one database for a whole process. It ends with the last interest."""

    _lock = threading.Lock()
    _running: ClassVar[dict[str, "_Poller"]] = {}

    @classmethod
    def add(cls, interest: _Interest) -> None:
        with cls._lock:
            if interest.facility not in cls._running:
                cls._running[interest.facility] = cls(interest.facility)
            poller = cls._running[interest.facility]
            poller._interests.append(interest)
            poller._wake.set()

    def __init__(self, facility: str) -> None:
        self._facility = facility
        self._interests: list[_Interest] = []
        self._wake = threading.Event()
        self._revision: tuple[str, ...] | None = None
        start_thread("stored modes", self._run)

    def _run(self) -> None:
        db = None
        while interests := self._take_stock():
            try:
                db = db or open_database(self._facility)
                self._ask(db, interests)
            except tango.DevFailed:
                db = None
                for interest in interests:
                    if not interest.is_told:
                        interest.tell(None)
            self._wake.wait(PERIOD)

    def _take_stock(self) -> list[_Interest]:
        with self._lock:
            self._wake.clear()
            alive = [i for i in self._interests if not (i.is_cancelled or i.subscriber.is_closed)]
            self._interests = alive
            if not alive:
                del self._running[self._facility]
            return list(alive)

    def _ask(self, db: Any, interests: list[_Interest]) -> None:
        revision = tuple(db.get_property(_OBJECT, _REVISION)[_REVISION])
        if revision == self._revision:
            interests = [each for each in interests if each.announcement is None]
        if interests:
            names = list({each.name for each in interests})
            announced = db.get_property(_OBJECT, names) if revision else {}
            for each in interests:
                if (announcement := tuple(announced.get(each.name, ()))) != each.announcement:
                    mode = _last_known[each.facility + each.name] = read_stored_mode(db, each.name)
                    each.announcement = announcement
                    each.tell((mode, bool(announcement)))
        self._revision = revision
