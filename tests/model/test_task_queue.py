import json
import logging
import threading
from collections import Counter
from concurrent.futures import Future

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.model import AlreadyDone, ElementError, ResultCode
from ska_elements.model.task_queue import (
    MAX_FINISHED,
    MAX_MESSAGE,
    MAX_QUEUED,
    Submission,
    TaskQueue,
)
from tests.harness import wait_until

OK, STARTED, QUEUED, FAILED, UNKNOWN, REJECTED, NOT_ALLOWED, ABORTED = ResultCode


class Bench:
    """A queue whose work runs when the test says so, and whose clock the test sets."""

    def __init__(self, threads=False):
        self.now, self.threads, self.pending = 1000.0, threads, []
        self.queue = TaskQueue(self.spawn, self.show, logging.getLogger("test"), lambda: self.now)
        self.queue.show()

    def spawn(self, name, target):
        if self.threads or name == "timed commands":
            threading.Thread(target=target, daemon=True).start()
        else:
            self.pending.append(target)

    def show(self, *lists):
        self.queued, self.running, self.finished = ([*map(json.loads, each)] for each in lists)

    def submit(self, name="Go", work=lambda task: task.check(), due=None, **options):
        return self.queue.submit(Submission(name, work, **options), due)

    def run(self):
        while self.pending:
            self.pending.pop(0)()
        return [(entry["name"], entry["result"][0]) for entry in self.finished]


def raising(error):
    def step(*_):
        raise error

    return step


def test_entries_are_in_skas_format():
    bench, seen = Bench(), []
    first = bench.submit("On", lambda task: task.progress(40.9) or seen.extend(bench.running))
    second = bench.submit("Off", lambda task: "dark")
    at = "1970-01-01T00:16:40.000000+00:00"
    assert (first.code, second.code) == (STARTED, QUEUED)
    assert first.message.startswith("1000.000000_") and first.message.endswith("_On")
    assert bench.queued == [{"uid": second.message, "name": "Off", "submitted_time": at}]
    bench.run()
    started = {"submitted_time": at, "started_time": at}
    assert seen == [{"uid": first.message, "name": "On", **started, "progress": 40}]
    ended = {"finished_time": at, "status": "COMPLETED", "result": [0, "dark"]}
    assert bench.finished[1] == {"uid": second.message, "name": "Off", **started, **ended}


@pytest.mark.parametrize(
    ("error", "status", "result"),
    [
        (ElementError("Door", "it is open"), "FAILED", [FAILED, "it is open"]),
        (ElementError("OutcomeUnknown", "no reply"), "FAILED", [UNKNOWN, "no reply"]),
        (KeyError("bug"), "FAILED", [FAILED, "KeyError('bug')"]),
        (SystemExit(1), "FAILED", [FAILED, "SystemExit(1)"]),
        (AlreadyDone("it is"), "COMPLETED", [OK, "it is"]),
    ],
)
def test_whatever_the_work_raises_becomes_its_result(error, status, result):
    bench = Bench()
    bench.submit(work=raising(error))
    bench.submit("Next")
    assert bench.run()[1] == ("Next", OK)
    assert (bench.finished[0]["status"], bench.finished[0]["result"]) == (status, result)


def test_the_use_cases_of_the_guidelines():
    bench = Bench()
    done, impossible = raising(AlreadyDone("it is on")), raising(ElementError("No", "no power"))
    assert bench.submit("On", check=done) == (OK, "it is on")
    assert bench.submit("On", check=impossible) == (FAILED, "no power")
    running = bench.submit("On", key=1)
    assert bench.submit("On", key=1) == running
    queued = bench.submit("Off", key=1)
    assert bench.submit("Off", key=1) == queued
    again = bench.submit("On", key=1, check=done)
    assert again.code is QUEUED and again.message != running.message
    assert bench.run() == [("On", OK), ("On", NOT_ALLOWED), ("On", OK), ("Off", OK), ("On", OK)]


def test_permission_is_checked_again_at_the_start():
    bench, closed = Bench(), []
    bench.submit("Close", lambda task: closed.append(True))
    bench.submit("Enter", pytest.fail, check=lambda: closed and raising(ValueError("shut"))())
    assert bench.run() == [("Close", OK), ("Enter", NOT_ALLOWED)]
    assert bench.finished[1]["status"] == "REJECTED" and "started_time" not in bench.finished[1]


def test_everything_is_bounded():
    bench = Bench()
    replies = [bench.submit(work=lambda task: "x" * 10**6) for _ in range(200)]
    assert Counter(code for code, _ in replies) == {STARTED: 1, QUEUED: MAX_QUEUED, FAILED: 167}
    assert len(bench.run()) == MAX_FINISHED
    assert len(bench.finished[-1]["result"][1]) < MAX_MESSAGE + 100


def test_a_timed_command_waits_for_its_instant_and_lets_others_by():
    bench = Bench(threads=True)
    late, soon = bench.submit("Late", due=3000), bench.submit("Soon", due=2000)
    assert (late.code, soon.code, bench.submit("Now").code) == (QUEUED, QUEUED, STARTED)
    wait_until(lambda: bench.finished)
    assert bench.queued[1]["scheduled_time"] == "1970-01-01T00:33:20.000000+00:00"
    bench.now = 2000
    wait_until(lambda: len(bench.finished) == 2)
    assert bench.queue.flush() == 1
    assert bench.run() == [("Now", OK), ("Soon", OK), ("Late", ABORTED)]
    for due in (1999, 1e12, float("nan"), float("inf")):
        assert bench.submit(due=due).code is FAILED


def test_a_timed_abort_interrupts():
    bench = Bench(threads=True)
    bench.submit("Wait", lambda task: task.wait(Future()))
    bench.submit("Abort", due=1001, urgent=True)
    bench.now = 1001
    wait_until(lambda: len(bench.finished) == 2)
    assert dict(bench.run()) == {"Wait": ABORTED, "Abort": OK}


def test_work_that_will_not_stop_gets_one_result():
    bench = Bench()
    bench.submit(work=lambda task: "too late")
    bench.queue.stop("the device stopped", 0)
    assert bench.run() == [("Go", ABORTED)]


@given(
    st.lists(
        st.sampled_from(
            ["go", "same", "urgent", "fail", "step", "flush", "abort", "cancel", "stop"]
        )
    )
)
def test_every_command_ends_exactly_once(actions):
    bench, ids = Bench(), []
    options = {"same": {"key": 1}, "urgent": {"urgent": True}, "fail": {"work": raising(OSError())}}
    for action in actions[:MAX_FINISHED]:
        if action == "go" or action in options:
            code, text = bench.submit(**options.get(action, {}))
            ids += [text] if code in (STARTED, QUEUED) else [bench.finished[-1]["uid"]]
        elif action == "step" and bench.pending:
            bench.pending.pop()()
        elif action == "cancel" and ids:
            bench.queue.cancel(ids[len(ids) // 2])
        elif action == "stop":
            bench.queue.stop("stopped", 0)
        elif action in ("flush", "abort"):
            getattr(bench.queue, action)()
        shown = [entry["uid"] for entry in bench.queued + bench.running + bench.finished]
        assert sorted(shown) == sorted(set(ids))
    bench.run()
    assert sorted(entry["uid"] for entry in bench.finished) == sorted(set(ids))


def test_skas_replies_are_never_ok_or_failed_and_only_what_runs_is_announced():
    bench, started = Bench(), []
    bench.queue.replies_as_ska, bench.queue.on_start = True, started.append
    assert bench.submit(check=raising(AlreadyDone("it is on"))) == (REJECTED, "it is on")
    with pytest.raises(ElementError, match="not in IDLE"):
        bench.submit(check=raising(ElementError("NotAllowed", "not in IDLE")))
    replies = [bench.submit(f"C{n}") for n in range(MAX_QUEUED + 2)]
    assert [reply.code for reply in replies] == [STARTED, *[QUEUED] * MAX_QUEUED, REJECTED]
    assert started == ["C0"]
    statuses = [bench.queue.status(reply.message).name for reply in replies]
    assert statuses[:2] + statuses[-1:] == ["IN_PROGRESS", "QUEUED", "NOT_FOUND"]
    bench.queue.cancel(replies[1].message)
    bench.run()
    assert started[:2] == ["C0", "C2"]
    assert [bench.queue.status(r.message).name for r in replies[:2]] == ["COMPLETED", "ABORTED"]
