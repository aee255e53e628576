"""Writes the journal on a thread of its own, so that no alarm waits for a disk."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ska_elements.alarms.journal.file import Changes, Check, JournalFile, Restored
from ska_elements.alarms.journal.store import KEPT_EVENTS, JournalRecord

MAX_WAITING = 100_000
_GATHER = 0.02
"""Seconds to let a transition's events leave, and its neighbours join it, before writing."""
_MOST_GATHERS = 25
_BURST = 5
_RETRY = 2.0
_MOST_ON_RESERVE = 200
"""Entries in one write, so that a flood does not use up the reserve at one go."""

_log = logging.getLogger(__name__)


class Progress(NamedTuple):
    last_id: int = 0
    dropped: int = 0
    failure: str = ""
    warning: str = ""
    loss: str = ""
    whole_since: float | None = None


class _Waiting:
    """Entries in their order. When there are too many, the oldest go, but for kept events."""

    def __init__(self) -> None:
        self.dropped = 0
        self._older: deque[JournalRecord] = deque(maxlen=MAX_WAITING)
        self._newer: deque[JournalRecord] = deque()

    def __len__(self) -> int:
        return len(self._older) + len(self._newer)

    def add(self, entry: JournalRecord) -> None:
        self._newer.append(entry)
        if len(self._newer) > MAX_WAITING:
            oldest = self._newer.popleft()
            is_kept = oldest.event in KEPT_EVENTS
            self.dropped += not is_kept or len(self._older) == MAX_WAITING
            if is_kept:
                self._older.append(oldest)

    def extend(self, entries: Iterable[JournalRecord]) -> None:
        for entry in entries:
            self.add(entry)

    def take(self) -> list[JournalRecord]:
        entries = [*self._older, *self._newer]
        self._older.clear()
        self._newer.clear()
        return entries


class Journal:
    """What cannot be written waits in memory and is tried again."""

    def __init__(self, path: Path, most: int, days: float, is_expected: bool = False) -> None:
        """`is_expected` says that the handler has written a journal before."""
        self.path = path
        self._file = JournalFile(path, most, days)
        self._is_expected = is_expected
        self._lock = threading.Lock()
        """The condition's own, which is quicker for an alarm to take."""
        self._condition = threading.Condition(self._lock)
        self._entries = _Waiting()
        self._facts: Changes = {}
        self._unwritten = _Waiting()
        """The writing thread's own: entries that it has taken, and could not write."""
        self._damage: Exception | None = None
        self._progress = Progress()
        self._asked = self._answered = 0
        self._closing = self._idle = False
        self._thread: threading.Thread | None = None

    def restore(self, since: float, is_sound: Check = lambda *fact: True) -> Restored:
        """Read what the last run left. A failure to write shows in the first progress report."""
        return self._file.restore(since, self._is_expected, is_sound)

    def start(self, report: Callable[[Progress], None]) -> None:
        self._thread = threading.Thread(
            target=self._run, args=(report,), name="journal", daemon=True
        )
        self._thread.start()

    def record(self, entry: JournalRecord) -> None:
        with self._lock:
            self._entries.add(entry)
            self._wake()

    def put(self, kind: str, key: str, value: Any) -> None:
        """Remember a fact, or with None forget it."""
        with self._lock:
            self._facts[kind, key] = value
            self._wake()

    def found_damaged(self, error: Exception) -> None:
        """Take a reader's word that the file is damaged. The next write begins a new one."""
        with self._lock:
            self._damage = error

    def flush_soon(self) -> None:
        """Write without gathering, and without waiting for it."""
        with self._condition:
            if not self._progress.failure:
                self._asked += 1
                self._condition.notify_all()

    def flush(self, timeout: float) -> str:
        """Wait until all that was handed in is on disk. Return why it is not, or nothing.

        On a full disk that holds for facts and kept events. Other entries may go on waiting.
        """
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
        self._file.release_claim()

    def _wake(self) -> None:
        if self._idle:
            self._idle = False
            self._condition.notify_all()

    def _run(self, report: Callable[[Progress], None]) -> None:
        file, last = self._file, False
        while not last:
            with self._condition:
                ticket, last = self._asked, self._closing
                entries = self._entries.take()
                facts, self._facts = self._facts, {}
                damage, self._damage = self._damage, None
            if damage:
                file.found_damaged(damage)
            failure = self._write(entries, facts)
            with self._condition:
                if failure:
                    self._facts = facts | self._facts
                dropped = self._entries.dropped + self._unwritten.dropped
                last_id, _, whole_since = file.extent
                now = Progress(
                    last_id, dropped, failure, file.reserve.warning, file.loss, whole_since
                )
                before, self._progress = self._progress, now
                self._answered = ticket
                self._condition.notify_all()
            if failure and failure != before.failure:
                _log.error("the journal has failed: %s", failure)
            if dropped > before.dropped:
                _log.error("%s has lost %d entries so far", self.path, dropped)
            if not last:
                if now != before:
                    report(now)
                self._pause(_RETRY if failure or self._unwritten else _GATHER)
        file.disconnect()

    def _pause(self, seconds: float) -> None:
        def pressed() -> bool:
            return self._closing or self._asked > self._answered

        with self._condition:
            self._idle = not (self._entries or self._facts or self._progress.failure)
            patience = _RETRY if self._progress.warning else None
            self._condition.wait_for(lambda: pressed() or not self._idle, patience)
            # Writing costs as much as evaluating, so it lets a flood pass first.
            for _ in range(_MOST_GATHERS):
                before = len(self._entries)
                self._condition.wait_for(pressed, seconds)
                if pressed() or seconds > _GATHER or len(self._entries) - before < _BURST:
                    break

    def _write(self, new: list[JournalRecord], facts: Changes) -> str:
        """Write what there is room for, and say why not if that fails."""
        reserve = self._file.reserve
        reserve.replenish()
        due = entries = self._unwritten.take() + new
        held: list[JournalRecord] = []
        if reserve.is_in_use:
            # Chatter must not use the reserve up, so its second half is for what people do.
            room, due = 0 if reserve.is_low else _MOST_ON_RESERVE, []
            for entry in entries:
                room -= (is_routine := entry.event not in KEPT_EVENTS)
                (held if is_routine and room < 0 else due).append(entry)
        try:
            self._file.write(due, facts)
        except (sqlite3.Error, OSError, ValueError) as error:
            self._unwritten.extend(entries)
            return f"{self.path} cannot be written: {error}"
        self._unwritten.extend(held)
        return ""
