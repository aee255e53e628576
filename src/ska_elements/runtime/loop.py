"""An asyncio event loop in a thread of its own, for a device whose requests come in threads."""

import asyncio
import concurrent.futures
import contextlib
import math
import selectors
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ska_elements.runtime.worker import start_thread

T = TypeVar("T")


class _Selector(selectors.DefaultSelector):
    """Notes when no socket had anything left to read."""

    idle_at = -math.inf
    busy_since = 0.0
    """When the callbacks that are running began, or 0 if none are."""

    def select(self, timeout: float | None = None) -> Any:
        now, self.busy_since = time.time(), 0.0
        if not (ready := super().select(0)):
            self.idle_at = now
            if timeout != 0:
                ready = super().select(timeout)
        self.busy_since = time.monotonic()
        return ready


_running: dict[_Selector, str] = {}


def busy() -> list[tuple[str, float]]:
    """Name the process's loops that are running callbacks, each with the time when those began."""
    return [(name, since) for each, name in _running.copy().items() if (since := each.busy_since)]


class Loop:
    """Runs one main coroutine until closed, and others on request."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._selector = _Selector()
        self._loop = asyncio.SelectorEventLoop(self._selector)
        self._closing = asyncio.Event()

    def start(self, main: Callable[[], Coroutine[Any, Any, object]]) -> None:
        self._thread = start_thread(self._name, lambda: self._run(main))

    @property
    def caught_up(self) -> float:
        """The last Unix time at which the loop had read all that had arrived."""
        return self._selector.idle_at

    def call(self, coroutine: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
        """Start a coroutine from another thread. Cancelling the future cancels it."""
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        except RuntimeError:
            coroutine.close()
            raise concurrent.futures.CancelledError from None

    def close(self) -> None:
        """Cancel everything, and wait until it has cleaned up."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def _run(self, main: Callable[[], Coroutine[Any, Any, object]]) -> None:
        async def supervise() -> None:
            task = asyncio.create_task(main())
            await self._closing.wait()
            # Repeated, since code that was already handling a time-out can swallow one.
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=5)
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for other in others:
                other.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        # Unlike asyncio.run, this does not wait for a name lookup that is stuck in its thread.
        with contextlib.closing(self._loop), contextlib.ExitStack() as stack:
            _running[self._selector] = self._name
            stack.callback(_running.pop, self._selector)
            self._loop.run_until_complete(supervise())
            self._loop.run_until_complete(self._loop.shutdown_asyncgens())
