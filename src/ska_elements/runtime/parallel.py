"""Calls to many devices side by side, so that a slow one holds up no other."""

import contextlib
import queue
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from ska_elements.model import ElementError
from ska_elements.model.tasks import Task
from ska_elements.runtime.worker import start_thread

T = TypeVar("T")

MAX_THREADS = 64


def fan_out(
    purpose: str,
    jobs: Mapping[str, Callable[[], T]],
    at_once: int = MAX_THREADS,
    given_up: Callable[[], bool] = lambda: False,
) -> dict[str, Future[T]]:
    """Start named jobs in order, and return at once with a future for each.

    No more are started once `given_up` is true. Unlike a ThreadPoolExecutor's, the threads may
    call Tango, and one that hangs does not keep the process from exiting.
    """
    futures: dict[str, Future[T]] = {name: Future() for name in jobs}
    waiting: queue.SimpleQueue[str] = queue.SimpleQueue()
    for name in jobs:
        waiting.put(name)

    def serve() -> None:
        with contextlib.suppress(queue.Empty):
            while not given_up():
                name = waiting.get_nowait()
                try:
                    futures[name].set_result(jobs[name]())
                except BaseException as error:  # Aborted is not an Exception.
                    futures[name].set_exception(error)

    for _ in range(min(len(jobs), at_once)):
        start_thread(f"for {purpose}", serve)
    return futures


def in_parallel(
    task: Task,
    jobs: Mapping[str, Callable[[], object]],
    on_end: Callable[[str, ElementError | None], None] = lambda name, error: None,
) -> dict[str, ElementError]:
    """Fan out for a long-running command, and give the failures. An abort does not wait for them.

    `on_end` runs in the caller's thread as each job ends, so never after an abort.
    """
    in_order_of_ending: list[Future[str]] = [Future() for _ in jobs]
    unfilled = iter(in_order_of_ending)

    def note_end(name: str, _: Future[Any]) -> None:
        next(unfilled).set_result(name)

    futures = fan_out(task.name, jobs, given_up=lambda: task.aborted)
    for name, future in futures.items():
        future.add_done_callback(partial(note_end, name))
    failures = {}
    for end in in_order_of_ending:
        name = task.wait(end)
        if error := _failure(futures[name]):
            failures[name] = error
        on_end(name, error)
    return dict(sorted(failures.items()))


def _failure(future: Future[Any]) -> ElementError | None:
    try:
        future.result()
    except ElementError as error:
        return error
    except Exception as error:
        return ElementError("Failed", str(error) if isinstance(error, ValueError) else repr(error))
    return None
