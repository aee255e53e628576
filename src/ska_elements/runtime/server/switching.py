"""Keeps a server that is short of processor time from spending its share on waiting for the GIL.

A thread that waits for the GIL wakes every 5 ms to ask for it. While its holder is itself waiting
for a processor that is no use, and dozens of such threads take all the time that the process gets.
Then more threads wait, and a machine that was overloaded for a moment stays so. So the threads ask
no more often than the kernel lets one run.
"""

import contextlib
import sys
from pathlib import Path

_LONGEST = 0.1
_STATISTICS = Path("/proc/thread-self/schedstat")


class SwitchInterval:
    """Follows how long the thread that calls `adapt` has to wait for a processor."""

    def __init__(self) -> None:
        self._usual = sys.getswitchinterval()
        self._waited = self._runs = 0

    def adapt(self) -> None:
        """Call this every few seconds, always on the same thread."""
        with contextlib.suppress(OSError):
            _, waited, runs = map(int, _STATISTICS.read_text().split())
            wait = (waited - self._waited) / 1e9 / max(1, runs - self._runs)
            self._waited, self._runs = waited, runs
            # It falls by halves, since one look can be lucky.
            least = max(self._usual, sys.getswitchinterval() / 2)
            sys.setswitchinterval(min(max(least, wait), _LONGEST))
