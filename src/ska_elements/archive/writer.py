"""The thread that empties the spool into the database, and deletes what has expired."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ska_elements.archive.database import ArchiveError, RefusedError, connect
from ska_elements.archive.expiry import expire
from ska_elements.archive.location import Location
from ska_elements.archive.spool import Batch, Spool
from ska_elements.archive.store import Store
from ska_elements.archive.times import MICROSECONDS

EXPIRY_PERIOD = 600.0
_BYTES_AT_ONCE = 500_000
_RETRY_PERIOD = 1.0
_EXPIRY_TURN = 0.05
_CLOSING_TIME = 2.0
_BAD_DATA = (RefusedError, ValueError, TypeError, LookupError)


@dataclass(slots=True)
class Extremes:
    """The shortest and longest of some durations."""

    least: float = math.inf
    most: float = -math.inf

    def add(self, seconds: float) -> None:
        self.least, self.most = min(self.least, seconds), max(self.most, seconds)


class Writer:
    """Tries again for as long as it takes. `problem` says why it has to."""

    def __init__(
        self,
        location: Location,
        spool: Spool,
        ttl_of: Callable[[str], int | None],
        log: logging.Logger,
    ) -> None:
        self.problem = ""
        self.written = 0
        """The number of the last batch that the database has."""
        self.stored = self.lost = 0
        self.lacks_values = False
        """Set when steady values have to be stored again. Whoever does so clears it."""
        self.store_time, self.processing_time = Extremes(), Extremes()
        self._location, self._spool, self._ttl_of, self._log = location, spool, ttl_of, log
        self._woken, self._closing = threading.Event(), threading.Event()
        self._abandoned = False
        self._suspect_until = self._refused = 0
        self._thread = threading.Thread(target=self._run, name="archive writer", daemon=True)
        self._thread.start()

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
            except Exception as error:
                if self.problem != repr(error):
                    self._log.exception("writing to the archive failed")
                self.problem = repr(error)
            if self._closing.wait(_RETRY_PERIOD):
                return

    def _serve(self) -> None:
        with contextlib.closing(connect(self._location, writing=True)) as database:
            store = Store(database, self._spool.id, self._ttl_of)
            if store.written < self.written:  # It is a new file, or was restored from a backup.
                self.lacks_values, self.written = True, store.written
            expiry: Iterator[None] = iter(())
            expire_at = 0.0
            while not self._abandoned:
                self._woken.clear()
                closing = self._closing.is_set()
                wrote = self._write(store)
                if closing and not wrote:
                    return
                if time.monotonic() >= expire_at:
                    expire_at = math.inf
                    expiry = expire(database, self._spool.id, self._ttl_of, time.time())
                if expire_at == math.inf:
                    if _is_done_within(expiry, _EXPIRY_TURN):
                        expire_at = time.monotonic() + EXPIRY_PERIOD
                elif not wrote:
                    self._woken.wait(_RETRY_PERIOD)

    def _write(self, store: Store) -> bool:
        if not (first := self._spool.first()):
            return False
        if first == self._refused:
            self._give_up(store, first)
            return True
        alone, started = first <= self._suspect_until, time.monotonic()
        try:
            batches = self._spool.oldest(0 if alone else _BYTES_AT_ONCE)
            store.write(batches)
        except _BAD_DATA:
            # Batches are tried one by one, so that a damaged one holds up no other for good.
            if alone:
                self._refused = first
            else:
                self._suspect_until = self._spool.newest
            raise
        self.store_time.add(time.monotonic() - started)
        for number in (min(batches), max(batches)):
            self.processing_time.add(max(0, time.time() - batches[number].until))
        self.written, self.problem = max(batches), ""
        self.stored += self._spool.remove(self.written)
        return True

    def _give_up(self, store: Store, number: int) -> None:
        reason = "events were lost: they could not be written"
        store.write({number: Batch({}, min(number / MICROSECONDS, time.time()), reason)})
        self._log.error("%s: %s", reason, self.problem)
        self.written, self.problem, self.lacks_values = number, "", True
        self.lost += self._spool.remove(number)


def _is_done_within(steps: Iterator[None], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    return all(time.monotonic() < deadline for _ in steps)
