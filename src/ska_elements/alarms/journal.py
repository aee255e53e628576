"""Writes the journal on a thread of its own, so that no alarm waits for a disk."""

import contextlib
import fcntl
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ska_elements.alarms import store
from ska_elements.alarms.store import Entry, Facts

MAX_WAITING = 100_000
_GATHER = 0.02
"""Seconds to let a transition's events leave, and its neighbours join it, before writing."""
_MOST_GATHERS = 25
_BURST = 5
_RETRY = 2.0
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


_log = logging.getLogger(__name__)


class Progress(NamedTuple):
    last_id: int
    dropped: int
    failure: str


class Journal:
    """What cannot be written waits in memory and is tried again."""

    def __init__(self, path: Path, most: int, days: float) -> None:
        self.path = path
        self.damage = ""
        """Says why the restored states may be wrong, such as that the file was damaged."""
        self._most, self._days = most, days
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        """The condition's own, which is quicker for an alarm to take."""
        self._condition = threading.Condition(self._lock)
        self._entries: deque[Entry] = deque(maxlen=MAX_WAITING)
        self._facts: dict[tuple[str, str], Any] = {}
        self._progress = Progress(0, 0, "")
        self._dropped = self._asked = self._answered = 0
        self._closing = False
        self._idle = self._rewrite = False
        self._known: dict[tuple[str, str], Any] = {}
        """Every fact, for the writing thread."""
        self._thread: threading.Thread | None = None
        self._claim = contextlib.ExitStack()

    def restore(self, since: float) -> tuple[Facts, list[Entry]]:
        """Read what the last run left. A failure shows in the first progress report."""
        self._look_for_rival()
        try:
            if not self.path.exists() or not self.path.stat().st_size:
                return {}, []
            with store.reading(self.path) as connection:
                facts = store.read_facts(connection)
                self._known = {
                    (kind, key): facts[kind][key] for kind in facts for key in facts[kind]
                }
                return facts, store.read_recent(connection, since, 100_000)
        except (sqlite3.Error, OSError, ValueError, KeyError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGED or isinstance(error, ValueError | KeyError):
                self._move_aside(error)
            else:
                self.damage = f"states could not be restored from {self.path}: {error}"
            return {}, []

    def start(self, report: Callable[[Progress], None]) -> None:
        self._thread = threading.Thread(
            target=self._run, args=(report,), name="journal", daemon=True
        )
        self._thread.start()

    def record(self, entry: Entry) -> None:
        with self._lock:
            self._dropped += len(self._entries) == MAX_WAITING
            self._entries.append(entry)
            self._rouse()

    def put(self, kind: str, key: str, value: Any) -> None:
        """Remember a fact, or with None forget it."""
        with self._lock:
            self._facts[kind, key] = value
            self._rouse()

    def hurry(self) -> None:
        """Write without gathering, and without waiting for it."""
        with self._condition:
            if not self._progress.failure:
                self._asked += 1
                self._condition.notify_all()

    def flush(self, timeout: float) -> str:
        """Wait until all that was handed in is on disk. Return why it is not, or nothing."""
        with self._condition:
            self._asked += 1
            ticket = self._asked
            self._condition.notify_all()
            if not self._condition.wait_for(lambda: self._answered >= ticket, timeout):
                return f"{self.path} has not been written after {timeout:g} s"
            return self._progress.failure

    def close(self) -> None:
        with self._condition:
            self._closing = True
            self._condition.notify_all()
        if self._thread:
            self._thread.join(10)
        self._claim.close()

    def _look_for_rival(self) -> None:
        """Facilities on one host may have handlers of one name, and the same default folder.

        It only warns, since the other may be a hung predecessor whose states are wanted.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            file = self._claim.enter_context(Path(f"{self.path}.lock").open("ab"))  # noqa: SIM115
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.damage = f"another handler uses {self.path}; give each its own StateDirectory"
        except OSError:
            pass  # The first write reports a bad disk.

    def _rouse(self) -> None:
        if self._idle:
            self._idle = False
            self._condition.notify_all()

    def _run(self, report: Callable[[Progress], None]) -> None:
        last = False
        while not last:
            with self._condition:
                ticket, last = self._asked, self._closing
                entries, self._entries = self._entries, deque(maxlen=MAX_WAITING)
                facts, self._facts = self._facts, {}
            last_id, failure = self._write(entries, facts)
            with self._condition:
                if failure:
                    self._dropped += max(0, len(entries) + len(self._entries) - MAX_WAITING)
                    entries.extend(self._entries)
                    self._entries, self._facts = entries, facts | self._facts
                before, self._progress = self._progress, Progress(last_id, self._dropped, failure)
                self._answered = ticket
                self._condition.notify_all()
            if failure and failure != before.failure:
                _log.error("the journal has failed: %s", failure)
            if self._progress.dropped > before.dropped:
                _log.error("%s has lost %d entries so far", self.path, self._progress.dropped)
            if not last:
                report(self._progress)
                self._pause(_RETRY if failure else _GATHER)
        self._disconnect()

    def _pause(self, seconds: float) -> None:
        def pressed() -> bool:
            return self._closing or self._asked > self._answered

        with self._condition:
            self._idle = not (self._entries or self._facts or self._progress.failure)
            self._condition.wait_for(lambda: pressed() or not self._idle)
            # Writing costs as much as evaluating, so it lets a flood pass first.
            for _ in range(_MOST_GATHERS):
                before = len(self._entries)
                self._condition.wait_for(pressed, seconds)
                if pressed() or self._progress.failure or len(self._entries) - before < _BURST:
                    break

    def _write(self, entries: deque[Entry], facts: dict[tuple[str, str], Any]) -> tuple[int, str]:
        try:
            if not self.path.exists():
                # If it was removed in use, SQLite would go on writing where nobody can read.
                self._disconnect()
                self._rewrite = True
            self._known.update(facts)
            self._connection = self._connection or store.open_for_writing(self.path)
            oldest = time.time() - self._days * 86400
            facts = self._known if self._rewrite else facts
            last_id = store.write(self._connection, entries, facts, self._most, oldest)
            self._rewrite = False
            return last_id, ""
        except (sqlite3.Error, OSError) as error:
            self._disconnect()
            return self._progress.last_id, f"{self.path} cannot be written: {error}"

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _move_aside(self, error: Exception) -> None:
        kept = f"{self.path}.damaged-{time.strftime('%Y%m%dT%H%M%S')}"
        self.damage = f"{self.path} was damaged ({error}), so states and loaded rules were lost"
        try:
            for suffix in ("", "-wal", "-shm"):
                if (file := Path(f"{self.path}{suffix}")).exists():
                    file.rename(kept + suffix)
            self.damage += f"; it is kept as {kept}"
        except OSError as refusal:
            self.damage += f"; it cannot be moved aside: {refusal.strerror}"
