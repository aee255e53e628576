"""An element's resources and capability instances, and which subarray has them."""

import contextlib
import dataclasses
import json
import re
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from ska_elements.model.enums import AdminMode
from ska_elements.model.errors import ElementError
from ska_elements.parsing import values
from ska_elements.parsing.text import suggestion

MAX_RESOURCES = 512
MAX_TYPES = 100
MAX_INSTANCES = 65535
_VERSION = "version 1"


def capability_type(text: str) -> str:
    """Read the name of a type of capability."""
    if not re.fullmatch(r"[A-Za-z][\w-]{0,63}", text, re.ASCII):
        raise ValueError(f'"{text}" is not a name of letters, digits, dashes and underscores')
    return text


def capability_limit(text: str) -> tuple[str, int]:
    """Read `TYPE:count`."""
    kind, colon, count = text.partition(":")
    if not colon:
        raise ValueError(f'"{text}" is not of the form TYPE:count')
    return capability_type(kind.strip()), values.integer(0, MAX_INSTANCES)(count.strip())


@dataclass(frozen=True, slots=True)
class Booking:
    """All that one subarray has."""

    resources: tuple[str, ...] = ()
    capabilities: Mapping[str, int] = field(default_factory=dict)
    observing: bool = False
    """Whether its devices may be configured, which a subarray needs to know after a restart."""


@dataclass(frozen=True, slots=True)
class BookingRecord:
    """A booking as the pool holds it. As a request, `revision` is the one that it replaces."""

    subarray: str
    revision: int = 0
    booking: Booking = Booking()

    def to_json(self, **more: Any) -> str:
        fields = {"subarray": self.subarray, "revision": self.revision}
        return json.dumps(fields | dataclasses.asdict(self.booking) | more)

    @classmethod
    def from_json(cls, text: str) -> "BookingRecord":
        """Read what `to_json` wrote, or raise ValueError."""
        match json.loads(text):
            case {
                "subarray": str(subarray),
                "revision": int(revision),
                "resources": list(names),
                "capabilities": dict(counts),
                "observing": bool(observing),
            } if all(type(n) is str for n in names) and all(
                type(count) is int and count >= 0 for count in counts.values()
            ):
                return cls(subarray.lower(), revision, Booking(tuple(names), counts, observing))
        raise ValueError(f"{text[:100]} is not a booking")


class Ledger(Protocol):
    """The pool as a subarray sees it. A call that fails may still take effect, even later."""

    def entry(self, subarray: str) -> BookingRecord: ...

    def book(self, request: BookingRecord, modes: Mapping[str, AdminMode]) -> None: ...


class Pool:
    """Decides every booking, and has `save` store it before it counts."""

    def __init__(
        self,
        resources: Collection[str] = (),
        limits: Mapping[str, int] | None = None,
        stored: Iterable[str] = (),
        save: Callable[[list[str]], None] = lambda lines: None,
    ) -> None:
        self.resources = resources
        self.limits = limits or {}
        version, *lines = list(stored) or [_VERSION]
        if version != _VERSION:
            raise ValueError(f'they begin with "{version[:100]}", not "{_VERSION}"')
        self.entries = {entry.subarray: entry for entry in map(BookingRecord.from_json, lines)}
        """Replaced as a whole, so it can be read without the lock."""
        self._save = save
        self._withheld: set[str] = set()
        self._lock = threading.Lock()

    def entry(self, subarray: str) -> BookingRecord:
        return self.entries.get(subarray, BookingRecord(subarray))

    def owners(self) -> dict[str, str]:
        """The subarray of each resource that has one."""
        return {r: name for name, entry in self.entries.items() for r in entry.booking.resources}

    def available(self) -> dict[str, int]:
        """How many instances of each type nobody has booked."""
        bookings = [entry.booking.capabilities for entry in self.entries.values()]
        return {
            kind: max(0, limit - sum(each.get(kind, 0) for each in bookings))
            for kind, limit in self.limits.items()
        }

    def book(self, request: BookingRecord, modes: Mapping[str, AdminMode]) -> None:
        """Replace a subarray's booking, whole or not at all.

        `modes` has the adminMode of the subarray and of each resource that it adds.
        """
        with self._lock:
            present = self.entry(request.subarray)
            # This is what makes a request harmless that arrives after its sender gave up on it.
            if request.revision != present.revision:
                raise ElementError("Stale", "the booking has changed meanwhile; try again")
            refusals = [*self._refuse_resources(request, modes), *self._refuse_counts(request)]
            if refusals:
                raise ElementError("NotAvailable", "; ".join(refusals))
            new = dataclasses.replace(request, revision=request.revision + 1)
            entries = self.entries | {new.subarray: new}
            self._save([_VERSION, *(entry.to_json() for entry in entries.values())])
            self.entries = entries

    @contextlib.contextmanager
    def withhold(self, name: str) -> Iterator[None]:
        """Keep a device from every subarray during its upgrade, or refuse if one has it."""
        with self._lock:
            if owner := self.owners().get(name):
                raise ElementError("NotAvailable", f"it is booked by {owner}")
            self._withheld.add(name)
        try:
            yield
        finally:
            self._withheld.discard(name)

    def _refuse_resources(
        self, request: BookingRecord, modes: Mapping[str, AdminMode]
    ) -> Iterable[str]:
        if len(request.booking.resources) > MAX_RESOURCES:
            yield f"a subarray can have at most {MAX_RESOURCES} resources"
            return
        owners = self.owners()
        for name in request.booking.resources:
            mode = modes.get(name)
            if owners.get(name) == request.subarray:
                continue
            if name in owners:
                yield f"{name} is assigned to {owners[name]}"
            elif name in self._withheld:
                yield f"{name} is being upgraded"
            elif name not in self.resources:
                yield f"{name} is not in the master's pool{suggestion(name, self.resources)}"
            elif mode is None or mode.disables:
                yield f"{name} is {mode.name if mode else 'out of reach'}"
            elif mode is AdminMode.MAINTENANCE and modes.get(request.subarray) is not mode:
                yield f"{name} is in MAINTENANCE, and {request.subarray} is not"

    def _refuse_counts(self, request: BookingRecord) -> Iterable[str]:
        free, own = self.available(), self.entry(request.subarray).booking.capabilities
        for kind, count in request.booking.capabilities.items():
            most = free.get(kind, 0) + own.get(kind, 0)
            if count > most and kind not in self.limits:
                yield f"the master's MaxCapabilities has no {kind}{suggestion(kind, self.limits)}"
            elif count > most:
                yield f"{count} of {kind} are wanted, and {most} are available"


class Holdings:
    """A subarray's side. What it holds is always within what the pool has booked for it.

    So it books before it takes, and lets go before it tells the pool. When a call fails it is
    unsettled until `settle` succeeds. Any thread may call any method.
    """

    def __init__(self, subarray: str, ledger: Ledger) -> None:
        self.held = Booking()
        self.settled = False
        self._subarray = subarray
        self._ledger = ledger
        self._lock = threading.RLock()

    def adopt(self) -> None:
        """Take over what an earlier life of the subarray had."""
        with self._lock:
            entry = self._ledger.entry(self._subarray)
            self._ledger.book(entry, {})  # so that no request of that life can follow
            self.held, self.settled = entry.booking, True

    def take(self, more: Booking, modes: Mapping[str, AdminMode]) -> None:
        """Add resources, and raise capabilities to at least these counts."""
        with self._lock:
            held = self.held
            counts = {k: max(n, held.capabilities.get(k, 0)) for k, n in more.capabilities.items()}
            wanted = Booking(
                tuple(dict.fromkeys(held.resources + more.resources)),
                {**held.capabilities, **counts},
                held.observing or more.observing,
            )
            if wanted != held:
                self._send(wanted, modes)
                self.held = wanted

    def keep(self, less: Callable[[Booking], Booking]) -> None:
        """Let go of something. That much has happened even if this raises."""
        with self._lock:
            self.let_go(less)
            self.settle()

    def let_go(self, less: Callable[[Booking], Booking]) -> None:
        """As `keep`, but leave it to a later `settle` to tell the pool."""
        with self._lock:
            if (kept := less(self.held)) != self.held:
                self.held, self.settled = kept, False

    def settle(self) -> None:
        """Make the pool agree with what is held."""
        with self._lock:
            if not self.settled:
                self._send(self.held, {})

    def _send(self, booking: Booking, modes: Mapping[str, AdminMode]) -> None:
        revision = self._ledger.entry(self._subarray).revision
        before, self.settled = self.settled, False
        try:
            self._ledger.book(BookingRecord(self._subarray, revision, booking), modes)
        except ElementError as error:
            self.settled = before and error.reason == "NotAvailable"
            raise
        self.settled = True
