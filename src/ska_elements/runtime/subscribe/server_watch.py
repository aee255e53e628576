"""What all of a process's sources in one device server share: its pings, retries and threads."""

import functools
import logging
import math
import random
import threading
import time
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import tango

from ska_elements.model.beat import until_next
from ska_elements.parsing.names import facility_of, short_name
from ska_elements.runtime.database import borrowed_database, is_undefined, is_unreachable
from ska_elements.runtime.proxies import is_hosted
from ska_elements.runtime.subscribe.liveness import PING_PERIOD, Contact
from ska_elements.runtime.subscribe.runners import Runners, wait_for
from ska_elements.runtime.subscribe.stall import events_are_held
from ska_elements.runtime.worker import start_thread

if TYPE_CHECKING:
    from ska_elements.runtime.subscribe.source import Source

_WORK_PATIENCE, _CONNECT_PATIENCE = 0.2, 1.0
"""Seconds for which a device may hold up its siblings: those that are connected, and the others."""
_QUEUE_CHECK = 0.1
_GRAIN = 0.05
"""Seconds by which work may be put off, so that one thread does that of several sources."""
_RETRY_ROUND, _RETRY_ROUND_WHILE_DOWN = 5, 30
"""Retries in which each lost device has a turn. If a whole server is down, any one will tell."""
_BACK_OFF_AFTER, _SLOW_RETRY = 30.0, 3.0

_log = logging.getLogger(__name__)


class Address(NamedTuple):
    facility: str
    server: str = ""
    """Empty for the devices that the facility's database has not placed yet."""


def locate(device: str) -> tuple[Address, bool]:
    """Ask which server a device belongs to, and if it may be running. It blocks, and may raise."""
    facility = facility_of(device)
    if device.endswith("#dbase=no"):
        return Address(facility, "#dbase=no"), True
    try:
        with borrowed_database(facility) as database:
            numbers, texts = database.command_inout("DbImportDevice", short_name(device))
    except tango.DevFailed as error:
        if is_undefined(error) or is_unreachable(error):
            raise
        return Address(facility, device), True  # Tango may yet find it, as in a file database.
    # Tango reaches a device of this process whatever the database says.
    return Address(facility, texts[3].lower()), bool(numbers[0]) or is_hosted(short_name(device))


class ServerWatch:
    """Pings one server on a thread of its own, and has its sources take their steps on others.

    So a quiet device costs no thread and no ping, a server that hangs holds up no other, and a
    device that is stuck holds up its siblings only until `Runners` has another thread.
    """

    _lock = threading.Lock()
    _all: ClassVar[dict[Address, "ServerWatch"]] = {}
    watched = 0
    """How many sources the whole process has."""

    @classmethod
    def join(cls, address: Address, source: "Source") -> "ServerWatch":
        with cls._lock:
            if address not in cls._all:
                cls._all[address] = cls(address)
            cls._all[address]._sources.add(source)
            cls.watched += 1
            return cls._all[address]

    def __init__(self, address: Address) -> None:
        self.address = address
        self._sources: set[Source] = set()
        self._contact: Contact | None = None
        start = functools.partial(start_thread, f"sources {address.server}")
        self._working = Runners(start, _WORK_PATIENCE)
        self._connecting = Runners(start, _CONNECT_PATIENCE, in_bulk=True)
        self._woken = threading.Event()
        self._ping_at = time.monotonic() + PING_PERIOD
        self._wakes_at = math.inf
        self._retry_at = 0.0
        start_thread(f"server {address.server}", self._run)

    def leave(self, source: "Source") -> None:
        with self._lock:
            self._sources.remove(source)
            ServerWatch.watched -= 1

    def contact(self, pinged: str) -> Contact:
        """Give the present contact, or make one with a device to ping. This may block and raise."""
        if (contact := self._contact) is None or contact.failure:
            new = wait_for(Contact, pinged)
            with self._lock:
                if (contact := self._contact) is None or contact.failure:
                    contact = self._contact = new
                    self._ping_at = time.monotonic() + PING_PERIOD
            self.retry_all()
        return contact

    def is_prompt(self, now: float) -> bool:
        """Whether it is in contact, and its pings and events come in time."""
        return (contact := self._contact) is not None and contact.flow.is_prompt(now)

    def retry_all(self) -> None:
        """Try the lost devices at once, since what kept them away seems to be over."""
        for source in self._sources.copy():
            if source.is_lost:
                source.retry()

    def submit(self, source: "Source") -> None:
        """Have a source take a step."""
        (self._working if source.is_connected else self._connecting).submit(source.step)
        self.wake_by(time.monotonic() + _WORK_PATIENCE)

    def wake_by(self, moment: float) -> None:
        """Look at the sources' `due` no later than at a monotonic time."""
        if moment < self._wakes_at and not self._woken.is_set():
            self._woken.set()

    def _run(self) -> None:
        while True:
            self._wakes_at = math.inf
            self._woken.clear()
            with self._lock:
                if not (sources := list(self._sources)):
                    del self._all[self.address]
                    return
            try:
                self._wakes_at = self._attend(sources)
            except Exception:
                _log.exception("watching the server %s failed", self.address.server)
                self._wakes_at = time.monotonic() + PING_PERIOD
            self._woken.wait(self._wakes_at - time.monotonic())

    def _attend(self, sources: list["Source"]) -> float:
        """Do what is due, and say when there will be more."""
        if time.monotonic() >= self._ping_at:
            self._ping(sources)
            self._retry_some([source for source in sources if source.is_lost])
        now = time.monotonic()
        for source in [source for source in sources if source.due <= now]:
            source.wake()
        if self._working.has_queue or self._connecting.has_queue:
            self._working.reinforce(are_all_waiting=events_are_held())
            self._connecting.reinforce()
        self._woken.clear()  # What has been asked for so far is seen below.
        if self._working.has_queue or self._connecting.has_queue:
            return min(self._ping_at, now + _QUEUE_CHECK)
        due = min([source.due for source in self._sources.copy()], default=now)
        return min(self._ping_at, max(due, now + _GRAIN))

    def _ping(self, sources: list["Source"]) -> None:
        if contact := self._contact:
            contact.ping()
        now, is_held = time.monotonic(), events_are_held()
        self._ping_at = now + until_next(PING_PERIOD)
        if contact and contact.failure:
            with self._lock:
                if self._contact is contact:
                    self._contact = None
            for source in self._sources.copy():
                source.lose_contact(contact)
        elif contact:
            contact.flow.tick(now, not is_held)
            if not is_held and contact.flow.arrived < contact.flow.looked - PING_PERIOD:
                sources = [source for source in sources if source.rests_until <= now]
            for source in sources:
                source.tick(now, is_held)
            contact.roll_call.hold(now, self._working.submit)

    def _retry_some(self, lost: list["Source"]) -> None:
        now, is_down = time.monotonic(), self._contact is None
        is_one_server = is_down and bool(self.address.server)
        if not lost or now < self._retry_at:
            return
        if now - max(source.lost_at for source in lost) > _BACK_OFF_AFTER:
            self._retry_at = now + _SLOW_RETRY - PING_PERIOD / 2
        turns = _RETRY_ROUND_WHILE_DOWN if is_one_server else _RETRY_ROUND
        idle = sorted((each for each in lost if not each.is_busy), key=lambda each: each.tried_at)
        # Attempts on a server that hangs would pile up.
        count = math.ceil(len(lost) / turns) - (len(lost) - len(idle) if is_down else 0)
        chosen = idle[: max(count, 0)]
        random.shuffle(chosen)  # The server may come back without the one that is always first.
        for number, source in enumerate(chosen):
            source.retry(only_if_moved=is_one_server and number > 0)
