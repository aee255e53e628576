"""Runs calls that may block on few threads, and on more while those are held up. No Tango."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

Job = Callable[[], None]

_log = logging.getLogger(__name__)


class Runners:
    """A queue whose threads end when it is empty. There is one, until `reinforce` adds more.

    Jobs are held up when the first in the queue has waited for `patience` seconds. If they come
    `in_bulk` a long queue is normal, and they are held up only when none has begun for that long.
    """

    def __init__(
        self, start_thread: Callable[[Job], object], patience: float, in_bulk: bool = False
    ) -> None:
        self._start_thread = start_thread
        self._patience, self._in_bulk = patience, in_bulk
        self._lock = threading.Lock()
        self._jobs: deque[tuple[float, Job]] = deque()
        self._threads = 0
        self._last_began = 0.0

    @property
    def has_queue(self) -> bool:
        return bool(self._jobs)

    def submit(self, job: Job) -> None:
        """Queue a job, from any thread. Someone must call `reinforce` while there is a queue."""
        with self._lock:
            self._jobs.append((time.monotonic(), job))
            if not self._threads:
                self._add_threads(1)

    def reinforce(self) -> None:
        """Double the threads if jobs are held up, so that many stuck calls are soon passed."""
        with self._lock:
            if self._jobs:
                since = max(self._jobs[0][0], self._last_began if self._in_bulk else 0)
                if time.monotonic() - since > self._patience:
                    self._add_threads(min(self._threads or 1, len(self._jobs)))

    def _add_threads(self, count: int) -> None:
        try:
            for _ in range(count):
                self._start_thread(self._run)
                self._threads += 1
        except RuntimeError as error:  # The next `reinforce` tries again.
            _log.warning("a watched device has to wait: %s", error)

    def _run(self) -> None:
        while job := self._next():
            try:
                job()
            except Exception:
                _log.exception("a background job failed")

    def _next(self) -> Job | None:
        with self._lock:
            now = time.monotonic()
            # While another thread gets through the bulk, this one would only compete with it.
            is_spare = self._in_bulk and now - self._last_began < self._patience / 4
            if not self._jobs or (is_spare and self._threads > 1):
                self._threads -= 1
                return None
            self._last_began = now
            return self._jobs.popleft()[1]
