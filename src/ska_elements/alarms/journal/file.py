"""The journal's file on a disk that may fill up, and that others may damage."""

import contextlib
import fcntl
import itertools
import os
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.reserve import Reserve
from ska_elements.alarms.journal.salvage import Salvage
from ska_elements.alarms.journal.store import Extent, Facts, JournalRecord
from ska_elements.storage.sqlite import Damaged

T = TypeVar("T")
Changes = dict[tuple[str, str], Any]
"""Facts by kind and key. None deletes one."""
Check = Callable[[str, str, Any], bool]
"""Whether the value of a kind and key is fit to start from."""

MAX_RESTORED = 100_000
_SUFFIXES = ("", "-wal", "-shm")


class Restored(NamedTuple):
    facts: Facts
    entries: list[JournalRecord]
    """Those that the figures are made from."""
    whole_since: float | None = None
    """From when on the journal has every entry."""
    newest: float = 0
    """The time of its last entry."""
    loss: str = ""
    """Why states, rules or history may be missing."""
    rival: str = ""
    """Says that another handler has the same file."""


class JournalFile:
    """Used by one thread at a time.

    A damaged file stays in its place until a new one with all that could be read is complete, so
    that a kill in between loses nothing more. The file `.lock` beside it holds the number of
    commits, which shows a journal that is sound but has lost its end, or is gone.
    """

    def __init__(self, path: Path, most: int, days: float) -> None:
        self.path = path
        self.extent = Extent(0, 0, None)
        self.reserve = Reserve(Path(f"{path}.reserve"))
        self.loss = ""
        """The latest damage that was found after `restore`."""
        self._most, self._days = most, days
        self._connection: sqlite3.Connection | None = None
        self._lock_file: int | None = None
        self._is_released = False
        self._facts: Changes = {}
        """All of them, for a new file."""
        self._seen: dict[str, os.stat_result] = {}
        self._aside: Path | None = None
        """Where the file is to go, while it is damaged."""

    def restore(self, since: float, is_expected: bool, is_sound: Check) -> Restored:
        """Read what the last run left. `is_expected` says that there was one."""
        rival, commits = self._claim()
        try:
            try:
                found = self._read(since, commits, is_expected, is_sound)
            except (sqlite3.Error, ValueError, KeyError) as error:
                if not store.is_damage(error):
                    raise
                found = self._salvage(since, self._mark_damaged(error), is_sound)
        except (sqlite3.Error, OSError) as error:
            found = Restored({}, [], loss=f"states could not be restored from {self.path}: {error}")
        found.facts.pop("journal", None)
        self._facts = {
            (kind, key): value
            for kind, facts in found.facts.items()
            for key, value in facts.items()
        }
        return found._replace(rival=rival)

    def write(self, entries: Sequence[JournalRecord], facts: Changes) -> None:
        """Commit, or raise sqlite3.Error or OSError."""
        self._facts.update(facts)
        try:
            try:
                self._check_files()
                self._commit(entries, facts)
            except (sqlite3.Error, ValueError) as error:
                if not store.is_damage(error):
                    raise
                self.found_damaged(error)
                self._commit(entries, facts)
        except (sqlite3.Error, OSError):
            # On a full disk, closing would give away the space of the write-ahead log.
            if not self.reserve.is_in_use:
                self.disconnect()
            raise

    def found_damaged(self, error: Exception) -> None:
        """Have the next write begin a new file."""
        if not self._aside:
            self.disconnect()
            self.loss = (
                f"{self._mark_damaged(error)}; states and rules are safe, but history may be lost"
            )

    def disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
            # Closing moves the log into the file, and deletes it.
            self._seen.pop("-wal", None)

    def release_claim(self) -> None:
        """Leave the file to a successor. Any thread may call it, and it ends a long rebuild."""
        self._is_released = True
        if self._lock_file is not None:
            lock_file, self._lock_file = self._lock_file, None
            os.close(lock_file)

    def _claim(self) -> tuple[str, int]:
        """Facilities on one host may have handlers of one name, and the same default folder.

        It only warns, since the other may be a hung predecessor whose states are wanted.
        """
        commits = 0
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock_file = os.open(f"{self.path}.lock", os.O_RDWR | os.O_CREAT, 0o666)
            text = os.read(self._lock_file, 20).strip()
            commits = int(text) if text.isdigit() else 0
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return f"another handler uses {self.path}; give each its own StateDirectory", 0
        except OSError:
            pass  # The first write reports a bad disk.
        return "", commits

    def _read(self, since: float, commits: int, is_expected: bool, is_sound: Check) -> Restored:
        if not self.path.exists():
            if commits or is_expected or Path(f"{self.path}-wal").exists():
                raise Damaged("it is gone")
            return Restored({}, [])
        # Before SQLite looks, since it deletes the log of an empty file.
        if (size := self.path.stat().st_size) % 512 or not size:
            raise Damaged("it is cut short or overwritten" if size else "it is empty")
        with store.reading(self.path) as connection:
            store.check_pages(connection)
            extent = store.read_extent(connection)
            if extent.commits < commits:
                raise Damaged(f"it lacks its last {commits - extent.commits:,} writes")
            recent = store.read_recent(connection, since, MAX_RESTORED)
            self.extent = extent
            facts, newest = store.read_facts(connection), store.read_newest_time(connection)
            for kind, values in facts.items():
                for key, value in values.items():
                    if not is_sound(kind, key, value):
                        raise Damaged(f"its {kind} {key} is garbled")
            return Restored(facts, recent, extent.whole_since, newest)

    def _mark_damaged(self, error: Exception) -> str:
        now = time.gmtime()
        stem = f"{self.path}.damaged-{time.strftime('%Y%m%dT%H%M%S', now)}"
        names = (f"{stem}-{number}" if number else stem for number in itertools.count())
        self._aside = Path(next(n for n in names if not _files(Path(n))))
        # SQLite's own message would quote the whole of a text that is not UTF-8.
        cause = str(error).partition(" with text ")[0]
        kept = f" and is kept as {self._aside}" if _files(self.path) else ""
        return f"{self.path} was damaged ({cause}, at {time.strftime('%F %T', now)} UTC){kept}"

    def _salvage(self, since: float, damage: str, is_sound: Check) -> Restored:
        with contextlib.closing(Salvage(self.path)) as salvage:
            facts, first = salvage.facts(is_sound), next(salvage.rows(), None)
            last = next(salvage.rows(newest_first=True), None)
            rows = itertools.takewhile(lambda row: row[1] >= since, salvage.rows(newest_first=True))
            recent = [store.bare_entry(*row[1:7]) for row in itertools.islice(rows, MAX_RESTORED)]
        states, rules = (len(facts.get(kind, ())) for kind in ("status", "rule"))
        rescued = f"recovered: {states:,} alarms' states, {rules:,} rules changed at run time"
        loss = f"{damage}; states, rules and history may be lost; {rescued}"
        return Restored(
            facts, recent[::-1], first[1] if first else None, last[1] if last else 0, loss
        )

    def _check_files(self) -> None:
        """SQLite would go on writing to a file that was removed or emptied, and nobody reads it."""
        for suffix, before in self._seen.items():
            try:
                now = os.stat(f"{self.path}{suffix}")
            except FileNotFoundError:
                raise Damaged(f"{self.path.name}{suffix} is gone") from None
            if now.st_ino != before.st_ino or now.st_size < before.st_size:
                raise Damaged(f"{self.path.name}{suffix} was replaced or cut short")

    def _commit(self, entries: Sequence[JournalRecord], facts: Changes) -> None:
        if self._aside:
            self._rebuild(self._aside)
        if not self._connection:
            self._connection = self._with_room(lambda: store.open_for_writing(self.path))
            self.reserve.replenish()  # Its folder may only now have been made.
        connection = self._connection
        self.extent = self._with_room(lambda: self._store(connection, entries, facts))
        with contextlib.suppress(sqlite3.Error, OSError):  # The next write meets it again.
            if self.reserve.is_in_use:
                # The log then starts again from its beginning, and needs no new space.
                self._with_room(lambda: connection.execute("PRAGMA wal_checkpoint").fetchone())
        with contextlib.suppress(OSError):
            self._seen = {suffix: os.stat(f"{self.path}{suffix}") for suffix in ("", "-wal")}
            if self._lock_file is not None:
                os.pwrite(self._lock_file, b"%-20d" % self.extent.commits, 0)

    def _store(
        self, connection: sqlite3.Connection, entries: Sequence[JournalRecord], facts: Changes
    ) -> Extent:
        return store.write(connection, entries, facts, self._most, time.time() - self._days * 86400)

    def _with_room(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF not in _NO_ROOM or not self.reserve.release():
                    raise

    def _rebuild(self, aside: Path) -> None:
        new = Path(f"{self.path}.new")
        try:
            self._fill(new, with_history=True)
        except sqlite3.OperationalError:
            # There is no room for a copy. The history is still in the damaged file.
            self._with_room(lambda: self._fill(new, with_history=False))
        if self._is_released:
            raise OSError("the handler stopped before the damaged file was replaced")
        for suffix in _SUFFIXES:
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{self.path}{suffix}", f"{aside}{suffix}")
        new.rename(self.path)
        self._aside, self._seen = None, {}

    def _fill(self, new: Path, with_history: bool) -> None:
        for file in _files(new):
            file.unlink()
        with (
            contextlib.closing(Salvage(self.path)) as salvage,
            contextlib.closing(store.open_for_writing(new)) as connection,
        ):
            # Without a log, which would need the space a second time.
            connection.execute("PRAGMA journal_mode = MEMORY")
            last_id = max(self.extent.last_id, next(salvage.rows(newest_first=True), [0])[0])
            rows = itertools.takewhile(lambda _: not self._is_released, salvage.rows())
            store.refill(connection, rows if with_history else (), last_id)
            self._store(connection, (), self._facts)


_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)


def _files(path: Path) -> list[Path]:
    return [file for suffix in _SUFFIXES if (file := Path(f"{path}{suffix}")).exists()]
