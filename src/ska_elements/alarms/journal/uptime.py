"""Journals the times when the handler was down, also if it had no chance to say so."""

import contextlib
import sys
from pathlib import Path
from typing import Any

from ska_elements.alarms.engine import Memory
from ska_elements.alarms.journal import store
from ska_elements.alarms.journal.store import DOWN, UP, handler_entry
from ska_elements.formula.live import Clock

PERIOD = 5.0
_PAUSE = 2 * PERIOD


def note_backup(copy: Path) -> None:
    """End the copy of a running handler's journal, which would otherwise tell of a crash."""
    with contextlib.closing(store.open_for_writing(copy)) as connection:
        saved = store.read_facts(connection).get("handler", {})
        last = max(saved.get("alive", 0), store.read_newest_time(connection))
        if last and not saved.get("stopped"):
            entry = handler_entry(last, DOWN, "the backup that was restored ends here")
            facts = {("handler", "alive"): last, ("handler", "stopped"): True}
            store.write(connection, [entry], facts, most=sys.maxsize, oldest=0)


class Uptime:
    """Stores the time every few seconds. The next run finds there when this one ended."""

    def __init__(self, clock: Clock, memory: Memory, saved: dict[str, Any], newest: float) -> None:
        """`saved` has the handler's facts, and `newest` is the time of the journal's last entry."""
        self._clock, self._memory = clock, memory
        now = clock.now()
        if (last := max(saved.get("alive", 0), newest)) and not saved.get("stopped"):
            self._down(last, "it ended without notice; this is its last sign of life")
        self._up(now, last)
        memory.put("handler", "stopped", None)

    def start(self) -> None:
        """Begin to store the time. It is apart, since loading many rules is no pause."""
        self._note(self._clock.now())

    def close(self) -> None:
        self._timer.cancel()
        now = self._clock.now()
        self._down(now, "it was stopped, or initialised again")
        self._memory.put("handler", "alive", now)
        self._memory.put("handler", "stopped", True)

    def _tick(self) -> None:
        now = self._clock.now()
        if now - self._alive > _PAUSE:
            self._down(self._alive, "it was held up, or the clock was set forward")
            self._up(now, self._alive)
        self._note(now)

    def _note(self, now: float) -> None:
        self._alive = now
        self._memory.put("handler", "alive", now)
        self._timer = self._clock.later(PERIOD, self._tick)

    def _down(self, time: float, why: str) -> None:
        self._memory.record(handler_entry(time, DOWN, why))

    def _up(self, now: float, down: float) -> None:
        detail = f"after {max(0, now - down):,.1f} s" if down else ""
        self._memory.record(handler_entry(now, UP, detail))
