"""Runs jobs on one thread, and on more while those wait for the network. No Tango."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
Job = Callable[[], None]

_SLOW_CALL = 0.03
_STUCK_CALL = 0.5
_STANDSTILL = 3.0
"""Seconds in which no job begins after which a thread is added, whatever the others are doing."""

_log = logging.getLogger(__name__)
_waiting_since: dict[int, float] = {}


def wait_for(call: Callable[..., T], *args: Any) -> T:
    """Make a call in a job, and let `Runners` know that it waits for another process."""
    thread = threading.get_ident()
    _waiting_since[thread] = time.monotonic()
    try:
        return call(*args)
    finally:
        _waiting_since.pop(thread, None)


class Runners:
    """A queue whose threads end when it is empty. There is one, until `reinforce` adds more.

    It adds them only while every thread is in `wait_for`. If jobs are late for want of the
    processor or of a lock, more threads would make them later still, and so call for yet more.

    A job may be queued for `patience` seconds. If jobs come `in_bulk` a long queue is normal, and
    that is how long a call may take instead.
    """

    def __init__(
        self, start_thread: Callable[[Job], object], patience: float, in_bulk: bool = False
    ) -> None:
        self._start_thread = start_thread
        self._patience, self._in_bulk = patience, in_bulk
        self._lock = threading.Lock()
        self._jobs: deque[tuple[float, Job]] = deque()
        self._count = 0
        self._threads: set[int] = set()
        """Those of `_count` that have begun to run."""
        self._moved_at = 0.0

    @property
    def has_queue(self) -> bool:
        return bool(self._jobs)

    def submit(self, job: Job) -> None:
        """Queue a job, from any thread. Someone must call `reinforce` while there is a queue."""
        with self._lock:
            self._jobs.append((time.monotonic(), job))
            if self._count:
                return
            self._count = 1
        self._start(1)

    def reinforce(self, are_all_waiting: bool = False) -> None:
        """Add threads if jobs are held up. The caller may know of a wait that `wait_for` misses."""
        with self._lock:
            count = min(self._wanted(are_all_waiting), len(self._jobs)) if self._jobs else 0
            if count:
                self._count += count
                self._moved_at = time.monotonic()
        self._start(count)

    def _wanted(self, are_all_waiting: bool) -> int:
        now = time.monotonic()
        queued = now - self._jobs[0][0]
        stood = min(queued, now - self._moved_at)
        if not self._count or stood > _STANDSTILL:
            return 1
        if queued < self._patience or len(self._threads) < self._count:
            return 0
        waited = now - max(_waiting_since.get(thread, math.inf) for thread in self._threads)
        if self._in_bulk:
            return self._count if waited > self._patience else 0
        if waited > _STUCK_CALL or (are_all_waiting and stood > _STUCK_CALL):
            return self._count  # Doubling soon gets past many that are stuck.
        return int(waited > _SLOW_CALL)

    def _start(self, count: int) -> None:
        for _ in range(count):
            try:
                self._start_thread(self._run)
            except RuntimeError as error:  # The next `reinforce` tries again.
                _log.warning("a watched device has to wait: %s", error)
                with self._lock:
                    self._count -= 1

    def _run(self) -> None:
        while job := self._next(threading.get_ident()):
            try:
                job()
            except Exception:
                _log.exception("a background job failed")

    def _next(self, thread: int) -> Job | None:
        with self._lock:
            if not self._jobs or (thread in self._threads and self._is_spare(thread)):
                self._threads.discard(thread)
                self._count -= 1
                return None
            self._threads.add(thread)
            self._moved_at = time.monotonic()
            return self._jobs.popleft()[1]

    def _is_spare(self, thread: int) -> bool:
        """Whether enough others are at work, so that this one would only compete with them."""
        others = self._threads - {thread}
        if not self._in_bulk:
            return 2 * sum(other not in _waiting_since for other in others) > len(others) + 1
        now = time.monotonic()
        return any(now - _waiting_since.get(other, now) < self._patience for other in others)
