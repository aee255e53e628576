"""The queue of long-running commands. No thread is started: work runs when a trial says so."""

import json
import logging

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, letters
from ska_elements.model.task_queue import Submission, TaskQueue
from ska_elements.model.tasks import ResultCode

_NOW = 1_800_000_000


class _Queue(TaskQueue):
    def __init__(self):
        logging.disable()
        self.threads = []
        super().__init__(self._hold, self._note, logging.getLogger(), lambda: _NOW)

    def _hold(self, name, work):
        self.threads.append(work)

    def _note(self, queued, running, finished):
        self.finished = finished

    def complete(self, message):
        self.submit(Submission("Work", lambda task: message))
        self.threads.pop()()


def _answered(code, urgent=False):
    def count(commands):
        queue, job = _Queue(), Submission("Work", lambda task: None, urgent=urgent)
        if not urgent:
            queue.submit(job)
        return [queue.submit(job).code for _ in range(commands)].count(code)

    return count


def _finished(count):
    queue = _Queue()
    for _ in range(count):
        queue.complete("done")
    return len(queue.finished)


def _kept_of_result(message):
    queue = _Queue()
    queue.complete(message)
    return json.loads(queue.finished[0])["result"][1].count("x")


def _timed(delay):
    return _Queue().submit(Submission("Work", lambda task: None), _NOW + delay).message


TRIALS = [
    Cut(
        "commands, queued",
        limit("model.task_queue.MAX_QUEUED"),
        int,
        _answered(ResultCode.QUEUED),
        far=100,
    ),
    Cut(
        "commands, not stopping",
        limit("model.task_queue.MAX_RUNNING"),
        int,
        _answered(ResultCode.STARTED, urgent=True),
        far=100,
    ),
    Cut("commands, finished", limit("model.task_queue.MAX_FINISHED"), int, _finished, far=100),
    Cut(
        "commands, a result",
        limit("model.task_queue.MAX_MESSAGE"),
        letters,
        _kept_of_result,
        far=1000,
    ),
    Refusal(
        "commands, timed ahead",
        limit("model.task_queue.MAX_DELAY"),
        int,
        _timed,
        "within 31 days",
        far=10**9,
    ),
]
