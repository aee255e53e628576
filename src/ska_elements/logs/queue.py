"""A bounded queue to one destination, so that a dead or slow one holds up nothing else."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Lost = Callable[[str], None]
Spawn = Callable[[str, Callable[[], object]], object]

CAPACITY = 10_000
BATCH = 200
_LINGER = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0

_busy: set["LogQueue[Any]"] = set()


def _plain_thread(name: str, target: Callable[[], object]) -> None:
    threading.Thread(target=target, name=name, daemon=True).start()


class LogQueue(Generic[T]):
    """Delivers items in order, on a thread that exists only while there is work.

    `deliver` returns how many of the items it took. An OSError has it tried again later, and any
    other exception loses them. `rest` is called before the thread ends.
    """

    def __init__(
        self,
        name: str,
        deliver: Callable[[list[T]], int],
        rest: Callable[[], None] = lambda: None,
        spawn: Spawn = _plain_thread,
    ) -> None:
        self.name = name
        self.failure = ""
        """Why the latest attempt failed, if it did."""
        self._deliver, self._rest, self._spawn = deliver, rest, spawn
        self._waiting: deque[tuple[T, Lost]] = deque()
        self._in_hand: list[tuple[T, Lost]] = []
        self._changed = threading.Condition()
        self._running = False

    def put(self, item: T, lost: Lost) -> None:
        """Queue an item, without waiting. If it is ever dropped, `lost` is told why."""
        with self._changed:
            oldest = self._waiting.popleft() if len(self._waiting) >= CAPACITY else None
            self._waiting.append((item, lost))
            self._changed.notify_all()
            idle, self._running = not self._running, True
            _busy.add(self)
        if idle:
            self._spawn(f"log to {self.name}", self._run)
        if oldest:
            oldest[1](f"{self.name}: {self.failure or 'it is too slow'}")

    def flush(self, timeout: float) -> bool:
        """Wait until all is delivered, unless the destination is failing. Say whether it is."""
        with self._changed:
            self._changed.wait_for(lambda: self._empty() or self.failure, timeout)
            return self._empty()

    def _empty(self) -> bool:
        return not self._waiting and not self._in_hand

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        while batch := self._next():
            failure = ""
            try:
                taken = self._deliver([item for item, _ in batch])
            except OSError as error:
                taken, failure = 0, error.strerror or str(error)
            except Exception as error:
                taken = len(batch)
                for _, lost in batch:
                    lost(f"{self.name}: {error!r}")
            with self._changed:
                self._in_hand, self.failure = batch[taken:], failure
                self._changed.notify_all()
            if failure:
                time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE) if failure else _FIRST_PAUSE

    def _next(self) -> list[tuple[T, Lost]]:
        with self._changed:
            if not self._changed.wait_for(lambda: not self._empty(), _LINGER):
                self._rest()
                self._running = False
                _busy.discard(self)
            elif not self._in_hand:
                count = min(BATCH, len(self._waiting))
                self._in_hand = [self._waiting.popleft() for _ in range(count)]
            return self._in_hand


def flush_all(timeout: float) -> None:
    """Give every queue a last chance, before the process ends."""
    deadline = time.monotonic() + timeout
    for queue in list(_busy):
        queue.flush(max(0, deadline - time.monotonic()))
