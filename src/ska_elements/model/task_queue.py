"""Runs a device's long-running commands one at a time, and gives each exactly one result."""

import functools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ska_elements.model.errors import ElementError
from ska_elements.model.tasks import (
    STATUS,
    Aborted,
    AlreadyDone,
    Result,
    ResultCode,
    Status,
    Task,
    describe,
    timestamp,
)

MAX_QUEUED = 32
MAX_RUNNING = 8
"""Only urgent commands run beside another."""
MAX_FINISHED = 100
MAX_MESSAGE = 10_000
MAX_DELAY = 31 * 86400
_CLOCK_CHECK = 0.25
"""The wall clock can be set while a timed command waits."""

Spawn = Callable[[str, Callable[[], None]], object]
Show = Callable[[list[str], list[str], list[str]], None]


@dataclass(frozen=True, slots=True)
class Submission:
    """A request for a long-running command."""

    name: str
    work: Callable[[Task], str | None]
    """Runs in a thread of its own, and returns the result's message."""
    check: Callable[[], None] = lambda: None
    """Raises ElementError or AlreadyDone. Called on arrival and again at the start."""
    begin: Callable[[], None] = lambda: None
    """Called at the start, so that its effect shows before a STARTED reply does."""
    key: Any = None
    """Submissions of one name with equal keys ask for the same thing. None equals nothing."""
    urgent: bool = False
    """Whether it aborts all others, and starts without waiting for them."""


class TaskQueue:
    """Takes a device's long-running commands, and runs each in a thread of its own.

    `show` gets the queued, executing and finished commands as JSON whenever they change. Any thread
    may call any method. The callbacks are called with `lock` held, and must not wait.
    """

    def __init__(
        self, spawn: Spawn, show: Show, log: logging.Logger, clock: Callable[[], float] = time.time
    ) -> None:
        self.lock = threading.Condition(threading.RLock())
        """Held around `check`, `begin` and aborts. Work takes it to act only if not aborted."""
        self.replies_as_ska = False
        self.on_start: Callable[[str], None] = lambda name: None
        """Told a command's name as it starts to run."""
        self.on_update: Callable[[Task, dict[str, Any]], None] = lambda task, update: None
        """Told of each change of a command's status or progress. The last has its result."""
        self._spawn = spawn
        self._show = show
        self._log = log
        self._clock = clock
        self._queued: dict[Task, Submission] = {}
        self._running: dict[Task, Submission] = {}
        self._finished: deque[tuple[str, Status, str]] = deque(maxlen=MAX_FINISHED)
        self._timing = False

    @property
    def busy(self) -> bool:
        """Whether a command is running."""
        return bool(self._running)

    def submit(self, submission: Submission, due: float | None = None) -> Result:
        """Take a command, for now or for an instant, and give the reply of guideline 5.9.

        One that is not taken answers OK if it is already so, and otherwise FAILED. With
        `replies_as_ska` it answers REJECTED, or raises ElementError if `check` does not allow it.
        """
        with self.lock:
            task = Task(submission.name, self._clock(), due)
            try:
                return (
                    self._accept(task, submission)
                    if due is None
                    else self._schedule(task, submission, due)
                )
            finally:
                self.show()

    def status(self, command_id: str) -> Status:
        """Where a command stands, if it is still to finish or among the latest that did."""
        with self.lock:
            known = {uid: status for uid, status, _ in self._finished}
            known |= {task.id: Status.QUEUED for task in self._queued}
            known |= {task.id: Status.IN_PROGRESS for task in self._running}
            return known.get(command_id, Status.NOT_FOUND)

    def wait_for_aborted(self, task: Task) -> None:
        """The work of a command that is done once the ones that it aborted have stopped."""
        with self.lock:
            while any(other.aborted for other in self._running):
                task.check()
                self.lock.wait(_CLOCK_CHECK)

    def flush(self, why: str = "the queue was flushed") -> int:
        """Give up the commands that have not started, and count them."""
        with self.lock:
            waiting = list(self._queued)
            for task in waiting:
                self._stop(task, why)
            self.show()
            return len(waiting)

    def abort(self, why: str = "aborted on request") -> int:
        """Flush the queue, ask the running commands to stop, and count both."""
        with self.lock:
            for task in self._running:
                self._stop(task, why)
            return self.flush(why) + len(self._running)

    def cancel(self, command_id: str) -> bool:
        """Abort one command, and say whether it was still to finish."""
        with self.lock:
            found = [task for task in (*self._queued, *self._running) if task.id == command_id]
            for task in found:
                self._stop(task, "cancelled on request")
            self.show()
            return bool(found)

    def stop(self, why: str, patience: float) -> None:
        """Abort everything and wait. Work that does not stop in time is given up."""
        with self.lock:
            self.abort(why)
            stopping = list(self._running)
            self.lock.wait_for(lambda: self._running.keys().isdisjoint(stopping), patience)
            for task in stopping:
                self._end(task, Result(ResultCode.ABORTED, f"{why}; its work has not stopped"))

    def show(self) -> None:
        """Report the three lists."""
        with self.lock:
            queued, running = list(map(describe, self._queued)), list(map(describe, self._running))
            self._show(queued, running, [text for _, _, text in self._finished])

    def _accept(self, task: Task, submission: Submission) -> Result:
        now = self._clock()
        waiting = [other for other in self._queued if submission.urgent or (other._due or 0) <= now]
        ahead = [*self._running, *waiting]
        # Only the last counts: after On and then Off, another On is new work.
        if ahead and submission.key is not None and not (last := ahead[-1]).aborted:
            twin = self._running.get(last) or self._queued[last]
            if (twin.name, twin.key) == (submission.name, submission.key):
                code = ResultCode.STARTED if last in self._running else ResultCode.QUEUED
                return Result(code, last.id)
        verdict = self._judge(task, submission.check)
        # What is so now may be undone by the commands ahead.
        if verdict and not (ahead and verdict.code is ResultCode.OK):
            return self._decline(task, verdict)
        if ahead and not submission.urgent:
            return self._enqueue(task, submission)
        if len(self._running) >= MAX_RUNNING:
            text = f"{MAX_RUNNING} aborted commands have not stopped yet"
            return self._decline(task, Result(ResultCode.REJECTED, text))
        if submission.urgent:
            self.abort(f"aborted by {submission.name}")
        if verdict := self._judge(task, submission.begin):
            return self._decline(task, verdict)
        self._announce(task, Status.STAGING, Status.QUEUED)
        self._start(task, submission)
        return Result(ResultCode.STARTED, task.id)

    def _schedule(self, task: Task, submission: Submission, due: float) -> Result:
        now = self._clock()
        if not now < due <= now + MAX_DELAY:
            task._due = None
            text = f"the time must be within {MAX_DELAY // 86400} days after {timestamp(now)}"
            return self._decline(task, Result(ResultCode.REJECTED, text))
        reply = self._enqueue(task, submission)
        self.lock.notify_all()
        if not self._timing:
            self._timing = True
            self._spawn("timed commands", self._keep_time)
        return reply

    def _enqueue(self, task: Task, submission: Submission) -> Result:
        if len(self._queued) >= MAX_QUEUED:
            text = f"the queue is full, with {MAX_QUEUED} commands"
            return self._decline(task, Result(ResultCode.REJECTED, text))
        self._queued[task] = submission
        self._announce(task, Status.STAGING, Status.QUEUED)
        return Result(ResultCode.QUEUED, task.id)

    def _decline(self, task: Task, verdict: Result) -> Result:
        if self.replies_as_ska and verdict.code is not ResultCode.NOT_ALLOWED:
            verdict = verdict._replace(code=ResultCode.REJECTED)
        self._record(task, verdict)
        if not self.replies_as_ska:
            return verdict._replace(code=ResultCode.FAILED) if verdict.code else verdict
        if verdict.code is ResultCode.NOT_ALLOWED:
            raise ElementError("NotAllowed", verdict.message)
        return verdict

    def _announce(self, task: Task, *statuses: Status) -> None:
        for status in statuses:
            self.on_update(task, {"status": status})

    def _report_progress(self, task: Task) -> None:
        with self.lock:
            if task in self._running:
                self.on_update(task, {"progress": task._percent})
                self.show()

    def _keep_time(self) -> None:
        with self.lock:
            while any(task._due for task in self._queued):
                if self._advance():
                    self.show()
                now = self._clock()
                delays = [task._due - now for task in self._queued if task._due]
                soonest = min((d for d in delays if d > 0 or not self._running), default=1.0)
                self.lock.wait(min(soonest, _CLOCK_CHECK))
            self._timing = False

    def _advance(self) -> bool:
        """Start whatever is due, and say whether anything was."""
        now = self._clock()
        due = [task for task in self._queued if (task._due or 0) <= now]
        moved = False
        # Timed commands go first, being late already.
        for task in sorted(due, key=lambda task: task._due or float("inf")):
            if task not in self._queued or (self._running and not self._queued[task].urgent):
                continue
            submission, moved = self._queued.pop(task), True
            verdict = self._judge(task, submission.check)
            if submission.urgent and not verdict:
                self.abort(f"aborted by {submission.name}")
            if verdict := verdict or self._judge(task, submission.begin):
                self._record(task, verdict)
            else:
                self._start(task, submission)
        return moved

    def _judge(self, task: Task, step: Callable[[], None]) -> Result | None:
        try:
            step()
        except AlreadyDone as done:
            return Result(ResultCode.OK, str(done))
        except (ElementError, ValueError) as refusal:
            return Result(ResultCode.NOT_ALLOWED, str(refusal))
        except Exception as error:
            self._log.exception("%s could not be checked", task.name)
            return Result(ResultCode.FAILED, repr(error))
        return None

    def _start(self, task: Task, submission: Submission) -> None:
        task._started = self._clock()
        task._on_progress = functools.partial(self._report_progress, task)
        self._running[task] = submission
        self.on_start(task.name)
        self._announce(task, Status.IN_PROGRESS)
        try:
            self._spawn(task.name, lambda: self._end(task, self._work(task, submission)))
        except RuntimeError as error:
            self._end(task, Result(ResultCode.FAILED, str(error)))

    def _work(self, task: Task, submission: Submission) -> Result:
        try:
            message = submission.work(task)
            return Result(
                ResultCode.OK, f"{submission.name} completed" if message is None else message
            )
        except AlreadyDone as done:
            return Result(ResultCode.OK, str(done))
        except Aborted as why:
            return Result(ResultCode.ABORTED, str(why))
        except ElementError as error:
            unknown = error.reason == "OutcomeUnknown"
            return Result(ResultCode.UNKNOWN if unknown else ResultCode.FAILED, str(error))
        except (ValueError, OSError) as error:
            return Result(ResultCode.FAILED, str(error) or repr(error))
        except BaseException as error:
            self._log.exception("%s failed", task.name)
            return Result(ResultCode.FAILED, repr(error))

    def _stop(self, task: Task, why: str) -> None:
        task._abort(why)
        if self._queued.pop(task, None):
            self._record(task, Result(ResultCode.ABORTED, why))

    def _end(self, task: Task, result: Result) -> None:
        with self.lock:
            if self._running.pop(task, None):
                self._record(task, result)
                self._advance()
                self.show()
                self.lock.notify_all()

    def _record(self, task: Task, result: Result) -> None:
        message = str(result.message)
        if len(message) > MAX_MESSAGE:
            message = f"{message[:MAX_MESSAGE]}... ({len(message):,} characters in all)"
        result, status = Result(result.code, message), STATUS[result.code]
        self._finished.append((task.id, status, describe(task, result, self._clock())))
        self.on_update(task, {"status": status, "result": result})
        level = logging.WARNING if result.code else logging.INFO
        self._log.log(level, "%s: %s: %s", task.name, result.code.name, message[:500])
