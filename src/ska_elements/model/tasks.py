"""One long-running command: what its work may use, and how it is shown."""

import contextlib
import json
import random
import threading
from concurrent.futures import Future
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class ResultCode(IntEnum):
    """SKA's codes. A reply has one of the first four; a final result has OK or a later one."""

    OK = 0
    STARTED = 1
    QUEUED = 2
    FAILED = 3
    UNKNOWN = 4
    REJECTED = 5
    NOT_ALLOWED = 6
    ABORTED = 7


class Result(NamedTuple):
    """A code with its text, which is the command's id for STARTED and QUEUED."""

    code: ResultCode
    message: str


class Status(IntEnum):
    """Where a command stands, under SKA's names and numbers."""

    STAGING = 0
    QUEUED = 1
    IN_PROGRESS = 2
    ABORTED = 3
    NOT_FOUND = 4
    COMPLETED = 5
    REJECTED = 6
    FAILED = 7


STATUS = {
    ResultCode.OK: Status.COMPLETED,
    ResultCode.FAILED: Status.FAILED,
    ResultCode.UNKNOWN: Status.FAILED,
    ResultCode.REJECTED: Status.REJECTED,
    ResultCode.NOT_ALLOWED: Status.REJECTED,
    ResultCode.ABORTED: Status.ABORTED,
}


class Aborted(BaseException):
    """Unwinds a command that was asked to stop. `except Exception` does not swallow it."""


class AlreadyDone(Exception):
    """What a command asks for is already so. Its result is OK, with this text."""


class Task:
    """The handle that a long-running command's work is given.

    An abort cannot interrupt a thread, so the work has to look: `check`, `progress`, `sleep` and
    `wait` raise `Aborted` once it has been asked to stop. Let that exception pass.
    """

    def __init__(self, name: str, submitted: float, due: float | None = None) -> None:
        self.id = f"{submitted:.6f}_{random.getrandbits(48)}_{name}"
        self.name = name
        self._submitted = submitted
        self._due = due
        self._started: float | None = None
        self._percent: int | None = None
        self._why_aborted = ""
        self._waits: set[threading.Event] = set()
        self._on_progress: Any = lambda: None

    @property
    def aborted(self) -> bool:
        """Whether the command has been asked to stop."""
        return bool(self._why_aborted)

    def progress(self, percent: float) -> None:
        """Report how far the work is, from 0 to 100. Ends an aborted command."""
        self.check()
        whole = max(0, min(100, int(percent)))
        if whole != self._percent:
            self._percent = whole
            self._on_progress()

    def check(self) -> None:
        """End the command here if it has been aborted."""
        if self.aborted:
            raise Aborted(self._why_aborted)

    def sleep(self, seconds: float) -> None:
        """Wait, unless the command is aborted."""
        with contextlib.suppress(TimeoutError):
            self.wait(Future(), seconds)

    def wait(self, future: Future[T], timeout: float | None = None) -> T:
        """Wait for a future's result, unless the command is aborted. May raise TimeoutError."""
        woken = threading.Event()
        future.add_done_callback(lambda _: woken.set())
        self._waits.add(woken)
        try:
            self.check()
            woken.wait(timeout)
        finally:
            self._waits.discard(woken)
        self.check()
        return future.result(0)

    def _abort(self, why: str) -> None:
        self._why_aborted = self._why_aborted or why
        for woken in self._waits.copy():
            woken.set()


def describe(task: Task, result: Result | None = None, finished: float | None = None) -> str:
    """A command's entry in lrcQueue, lrcExecuting or lrcFinished."""
    entry: dict[str, Any] = {"uid": task.id, "name": task.name}
    times = {
        "submitted_time": task._submitted,
        "scheduled_time": task._due,
        "started_time": task._started,
        "finished_time": finished,
    }
    entry |= {key: timestamp(at) for key, at in times.items() if at is not None}
    if result:
        entry |= {"status": STATUS[result.code].name, "result": result}
    elif task._percent is not None:
        entry["progress"] = task._percent
    return json.dumps(entry)


def timestamp(at: float) -> str:
    """Unix seconds in ISO 8601, as SKA writes them."""
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="microseconds")
