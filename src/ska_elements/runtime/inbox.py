"""What a subscriber has received, on its way to the worker."""

import threading
from collections.abc import Callable
from typing import Any

from ska_elements.runtime.thread_state import keep_thread_state
from ska_elements.runtime.worker import Worker

MAX_BACKLOG = 200_000
MAX_BYTES = 256 * 2**20


class Inbox:
    """Calls functions on a worker, in order, until it is closed."""

    def __init__(self, worker: Worker, on_drop: Callable[[], None]) -> None:
        self.closed = False
        self._worker = worker
        self._on_drop = on_drop
        self._delivering = threading.RLock()
        self._bytes_in = self._bytes_out = 0

    def put(self, function: Callable[[Any], None], argument: Any) -> None:
        """Queue a call that must not be lost."""
        self._worker.soon(self._deliver, function, argument, 0)

    def offer(self, function: Callable[[Any], None], event: Any, size: int) -> bool:
        """Queue a call with an event of some bytes, if there is room. On Tango's event thread."""
        keep_thread_state()
        if self._worker.backlog >= MAX_BACKLOG or self._bytes_in - self._bytes_out > MAX_BYTES:
            self._on_drop()
            return False
        self._bytes_in += size
        self._worker.soon(self._deliver, function, event, size)
        return True

    def close(self) -> None:
        """Wait for the call in hand, and make no more."""
        with self._delivering:
            self.closed = True

    def _deliver(self, function: Callable[[Any], None], argument: Any, size: int) -> None:
        self._bytes_out += size
        with self._delivering:
            if not self.closed:
                function(argument)
