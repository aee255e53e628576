"""A thread that may call Tango, and runs jobs and timers one at a time."""

import heapq
import itertools
import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import tango

T = TypeVar("T")
Job = tuple[Callable[..., object], tuple[Any, ...]]

_FIRST_SWEEP = 1000


def start_thread(name: str, target: Callable[[], object]) -> threading.Thread:
    """Start a daemon thread that omniORB knows of, as every thread that calls Tango must be."""

    def run() -> None:
        with tango.EnsureOmniThread():
            target()

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    return thread


class Timer:
    """A job that is waiting for its time."""

    def __init__(self, job: Job) -> None:
        self._job: Job | None = job

    @property
    def cancelled(self) -> bool:
        return self._job is None

    def cancel(self) -> None:
        """Keep the job from running, unless it has begun."""
        self._job = None

    def fire(self) -> None:
        if job := self._job:
            job[0](*job[1])


class Worker:
    """Runs jobs in the order given. One that raises is logged, and the others go on.

    State that only one worker touches needs no lock. In return a job must not wait for the
    network, or all the others wait too; such work gets a worker of its own.
    """

    def __init__(self, name: str, log: logging.Logger) -> None:
        self._log = log
        self._jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._timers: list[tuple[float, int, Timer]] = []
        self._sweep_at = _FIRST_SWEEP
        self._order = itertools.count()
        self._futures: set[Future[Any]] = set()
        self.closed = False
        self.turn = 0
        """Numbers the job in hand, and is 0 between jobs."""
        self._thread = start_thread(name, self._run)

    @property
    def backlog(self) -> int:
        """How many jobs are waiting."""
        return self._jobs.qsize()

    def soon(self, function: Callable[..., object], *args: Any) -> None:
        """Queue a job, from any thread."""
        self._jobs.put((function, args))

    def later(self, delay: float, function: Callable[..., object], *args: Any) -> Timer:
        """Queue a job after some seconds, from any thread."""
        timer = Timer((function, args))
        entry = time.monotonic() + delay, next(self._order), timer
        if threading.current_thread() is self._thread:
            self._keep(entry)  # As a job it would count as a backlog.
        else:
            self.soon(self._keep, entry)
        return timer

    def submit(self, function: Callable[..., T], *args: Any) -> Future[T]:
        """Queue a job whose outcome is wanted. The future is cancelled if the worker closes."""
        future: Future[T] = Future()
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        self.soon(_complete, future, function, args)
        if self.closed:
            future.cancel()
        return future

    def close(self) -> None:
        """Wait for the job in hand, and drop the rest."""
        self.closed = True
        self.soon(bool)
        for future in list(self._futures):
            future.cancel()
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _keep(self, entry: tuple[float, int, Timer]) -> None:
        heapq.heappush(self._timers, entry)
        if len(self._timers) > self._sweep_at:
            # A chattering input cancels long timers far faster than they fall due.
            self._timers[:] = [each for each in self._timers if not each[2].cancelled]
            heapq.heapify(self._timers)
            self._sweep_at = max(_FIRST_SWEEP, 2 * len(self._timers))

    def _run(self) -> None:
        timers, turns = self._timers, itertools.count(1)
        while not self.closed:
            # A timer joins the queue's tail, so that it never overtakes news that would cancel it.
            while timers and timers[0][0] <= time.monotonic():
                self.soon(heapq.heappop(timers)[2].fire)
            try:
                wait = max(0, timers[0][0] - time.monotonic()) if timers else None
                function, args = self._jobs.get(timeout=wait)
            except queue.Empty:
                continue
            self.turn = next(turns)
            try:
                function(*args)
            except Exception:
                if not self.closed:
                    self._log.exception("a background job failed")
            self.turn = 0


def _complete(future: Future[T], function: Callable[..., T], args: tuple[Any, ...]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
