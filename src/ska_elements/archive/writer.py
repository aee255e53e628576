"""The thread that empties the spool into the database, and deletes what has expired."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ska_elements.archive.database import (
    ArchiveError,
    Database,
    FullError,
    connect,
    connect_in_place,
)
from ska_elements.archive.disk import Forecast, ReservedSpace, Space
from ska_elements.archive.expiry import ExpiryClock, TimeToLive, expire
from ska_elements.archive.handover import Withheld
from ska_elements.archive.location import File, Location
from ska_elements.archive.spool import Batch, Spool
from ska_elements.archive.store import BAD_DATA, Store
from ska_elements.archive.times import MICROSECONDS

EXPIRY_PERIOD = 600.0
_BYTES_AT_ONCE = 500_000
_RETRY_PERIOD = 1.0
_FEW_EVENTS, _GATHERING = 500, 1.8
"""After fewer events than this it rests for so many seconds: small transactions cost the most."""
_EXPIRY_SLICE = 0.05
_CLOSING_TIME = 2.0
_SIZING_PERIOD = 5.0
_TROUBLE_SHOWN = 60.0
_GROWTH = 100
"""A byte in the spool can become this many in the database, as an array's element does."""


@dataclass(slots=True)
class Extremes:
    """The shortest and longest of some durations."""

    least: float = math.inf
    most: float = -math.inf

    def add(self, seconds: float) -> None:
        self.least, self.most = min(self.least, seconds), max(self.most, seconds)


class _Disk:
    """The room for a database. One on another machine is its administrator's to watch."""

    def __init__(self, database: Database, reserved: ReservedSpace | None) -> None:
        self.warning = ""
        self._db, self._reserved, self.folder = database, reserved, database.folder()
        self._forecast = self.folder and Forecast(self.folder, time.monotonic())
        self._size, self._sized_at = 0, -math.inf

    def room(self) -> float:
        """Give the bytes by which the data may still grow, and renew `warning`."""
        if not self.folder or not self._forecast:
            return math.inf
        space, now, spare = Space.of(self.folder), time.monotonic(), 0
        if space.room <= 0 or now - self._sized_at > _SIZING_PERIOD:
            (self._size, spare), self._sized_at = self._db.usage(), now
        self.warning = self._forecast.warning(space, self._size, now)
        if self._reserved:
            self._reserved.keep(space)
        return max(space.room, spare - space.log_size)


class Writer:
    """Tries again for as long as it takes. `problem` says why it has to.

    `home` is given if gaps in other facilities will be filled.
    """

    def __init__(
        self,
        location: Location,
        spool: Spool,
        ttl_of: TimeToLive,
        log: logging.Logger,
        home: str = "",
        is_shard: bool = False,
    ) -> None:
        self._home = home
        self.withheld: Withheld | None = {} if is_shard else None
        self.problem = ""
        self.disk_warning = ""
        self.folder: Path | None = None
        """Where the database lies, once it is known to be on this machine."""
        self.written = 0
        """The number of the last batch that the database has."""
        self.stored = self.lost = 0
        self.lacks_values = False
        """Set when steady values have to be stored again. Whoever does so clears it."""
        self.store_time, self.processing_time = Extremes(), Extremes()
        self._location, self._spool, self._ttl_of, self._log = location, spool, ttl_of, log
        self._woken, self._closing = threading.Event(), threading.Event()
        self._abandoned = False
        self._reserved = ReservedSpace(location.path) if isinstance(location, File) else None
        self._clock, self._rescue_at = ExpiryClock(), 0.0
        self._store: Store | None = None
        self._renamings: int | None = None
        self._troubles: dict[str, tuple[str, float]] = {}
        self._suspect_until = self._refused = 0
        self._thread = threading.Thread(target=self._run, name="archive writer", daemon=True)
        self._thread.start()

    @property
    def troubles(self) -> list[str]:
        """What has lately gone wrong with events that were written, or given up."""
        return [text for text, until in list(self._troubles.values()) if time.monotonic() < until]

    def wake(self) -> None:
        self._woken.set()

    def close(self) -> None:
        """Write what little time allows. The rest stays in the spool for the next start."""
        self._closing.set()
        self.wake()
        self._thread.join(_CLOSING_TIME)
        self._abandoned = True

    def _run(self) -> None:
        while True:
            try:
                self._serve()
            except (ArchiveError, OSError) as error:
                self.problem = str(error)
                if isinstance(error, FullError):
                    self.problem += self._remedy()
                    self._make_room()
            except Exception as error:
                if self.problem != repr(error):
                    self._log.exception("writing to the archive failed")
                self.problem = repr(error)
            if self._closing.wait(_RETRY_PERIOD):
                return

    def _remedy(self) -> str:
        """Release 0.1 filled a disk with rows in SQLite's log, which needs room to be merged."""
        if not isinstance(self._location, File):
            return ""
        with contextlib.suppress(OSError):
            log = Path(f"{self._location.path.resolve()}-wal")
            if size := log.stat().st_size:
                needed = math.ceil(size / 1e6) + 1
                return f"; free {needed} MB, so that rows can be deleted, but keep {log.name}"
        return ""

    def _make_room(self) -> None:
        """Find the space that SQLite needs even to open its log, or to delete rows."""
        location = self._location
        if not isinstance(location, File) or ReservedSpace(location.path).release():
            return
        if time.monotonic() < self._rescue_at:
            return
        # The last resort, for a disk that was full before any space was reserved.
        self._rescue_at = time.monotonic() + EXPIRY_PERIOD
        with (
            contextlib.suppress(ArchiveError, OSError),
            contextlib.closing(connect_in_place(location)) as database,
        ):
            for _ in expire(database, self._spool.id, self._ttl_of, self._clock.now()):
                space = Space.of(location.path.parent)
                if self._closing.is_set() or space.free > 4 * space.log_size:
                    return

    def _serve(self) -> None:
        with contextlib.closing(connect(self._location, writing=True)) as database:
            self._store, disk = None, _Disk(database, self._reserved)
            self.folder = disk.folder
            expiry: Iterator[None] = iter(())
            expire_at = 0.0
            while not self._abandoned:
                self._woken.clear()
                closing = self._closing.is_set()
                room, self.disk_warning = disk.room(), disk.warning
                is_trickle = 0 < self._spool.events < _FEW_EVENTS
                wrote = self._write_within(database, room)
                if closing and not wrote:
                    return
                if time.monotonic() >= expire_at:
                    expire_at = math.inf
                    now, cramped = self._clock.now(), bool(disk.warning)
                    expiry = expire(database, self._spool.id, self._ttl_of, now, cramped=cramped)
                if expire_at == math.inf:
                    if _is_done_within(expiry, _EXPIRY_SLICE):
                        expire_at = time.monotonic() + EXPIRY_PERIOD
                elif not wrote:
                    self._woken.wait(_RETRY_PERIOD)
                elif is_trickle and self.written == self._spool.newest:
                    self._closing.wait(_GATHERING)

    def _write_within(self, database: Database, room: float) -> bool:
        """A full disk is no failure here, since expiry has to go on."""
        if room <= 0:
            self.problem = "the disk is full, but for a reserve that is left for the alarm journal"
            return False
        try:
            self._store = self._store or Store(
                database, self._spool.id, self._ttl_of, self._home, self.withheld
            )
            return self._write(self._store, int(min(_BYTES_AT_ONCE, room / _GROWTH)))
        except (FullError, OSError) as error:
            self._store, self.problem = None, str(error)
            return False

    def _write(self, store: Store, size: int) -> bool:
        if not (first := self._spool.first()):
            return False
        if first == self._refused:
            self._give_up(store, first)
            return True
        alone, started = first <= self._suspect_until, time.monotonic()
        try:
            batches = self._spool.oldest(0 if alone else size)
            store.write(batches)
        except BAD_DATA:
            # Batches are tried one by one, so that a damaged one holds up no other for good.
            if alone:
                self._refused = first
            else:
                self._suspect_until = self._spool.newest
            raise
        self.store_time.add(time.monotonic() - started)
        for number in (min(batches), max(batches)):
            self.processing_time.add(max(0, time.time() - number / MICROSECONDS))
        self.written, self.problem = max(batches), ""
        if store.lacks_values or self._renamings not in (None, store.renamings):
            self.lacks_values, store.lacks_values = True, False
        self._renamings = store.renamings
        if store.lacks_batches and not self._spool.damage:
            cause = "it is new, or was emptied or restored from a backup"
            self._tell("loss", f"{self._location} lacks events that were archived before: {cause}")
        store.lacks_batches = False
        if store.is_clock_behind:
            store.is_clock_behind = False
            self._tell(
                "clock", "rows are dated too late: the archive is ahead of this host's clock"
            )
        if store.refusals:
            self._lose(len(store.refusals), store.refusals[0])
        self.stored += self._spool.remove(self.written) - len(store.refusals)
        return True

    def _give_up(self, store: Store, number: int) -> None:
        reason = "events were lost: they could not be written"
        store.write({number: Batch({}, min(number / MICROSECONDS, time.time()), reason)})
        self._lose(self._spool.remove(number), self.problem)
        self.written, self.problem, self.lacks_values = number, "", True

    def _lose(self, events: int, cause: str) -> None:
        self._tell("refusal", f"events could not be written: {cause}")
        self.lost += events

    def _tell(self, kind: str, text: str) -> None:
        """Show a trouble for a while. Only the first of a series is logged."""
        first, until = self._troubles.get(kind, ("", 0.0))
        if time.monotonic() >= until:
            first = text
            self._log.error("%s", text)
        self._troubles[kind] = first, time.monotonic() + _TROUBLE_SHOWN


def _is_done_within(steps: Iterator[None], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    return all(time.monotonic() < deadline for _ in steps)
