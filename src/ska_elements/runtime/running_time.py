"""Time as a process has had it, by which one that is stuck is told from one that is starved."""

import contextlib
import time
from pathlib import Path

_LONGEST_STEP = 15.0
"""A longer pause between two looks means that whoever looks was itself suspended."""
_LEAST_SHARE = 0.1
"""Threads that wait for the processor must not excuse for ever another that is deadlocked."""


class RunningTime:
    """Counts the seconds since it was made, without those spent waiting for a processor."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._seconds = 0.0
        self._at, self._waits = time.monotonic(), _waits(pid)

    def read(self) -> float:
        """Call this every few seconds."""
        now, waits = time.monotonic(), _waits(self._pid)
        step = min(now - self._at, _LONGEST_STEP)
        waited = sum(max(0, wait - self._waits.get(thread, 0)) for thread, wait in waits.items())
        self._seconds += max(step * _LEAST_SHARE, step - waited)
        self._at, self._waits = now, waits
        return self._seconds


def _waits(pid: int) -> dict[str, float]:
    """The seconds for which each thread has been ready to run, and has not run."""
    found = {}
    with contextlib.suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(OSError):
                found[thread.name] = int((thread / "schedstat").read_text().split()[1]) / 1e9
    return found
