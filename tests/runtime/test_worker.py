import logging
import threading
import weakref
from contextlib import closing

from ska_elements.runtime.worker import Worker
from tests.harness import PATIENCE


def test_timers_failures_and_closing(caplog):
    worker, done, gate = Worker("test", logging.getLogger("test")), [], threading.Event()
    worker.soon(lambda: 1 / 0)
    worker.later(0.02, done.append, "late")
    worker.later(0.03, gate.set)
    worker.soon(lambda: worker.later(0, done.append, "cancelled").cancel())
    assert worker.submit(max, 1, 2).result(PATIENCE) == 2
    assert gate.wait(PATIENCE)
    worker.close()
    assert done == ["late"]
    assert "ZeroDivisionError" in caplog.text
    assert worker.submit(max, 1, 2).cancelled()


def test_cancelled_timers_do_not_pile_up():
    with closing(Worker("test", logging.getLogger("test"))) as worker:
        kept, gate = weakref.WeakSet(), threading.Event()

        def chatter():
            for _ in range(10_000):
                kept.add(timer := worker.later(3600, bool))
                timer.cancel()

        worker.submit(lambda: (worker.later(0.2, gate.set), chatter())).result(PATIENCE)
        assert worker.submit(len, kept).result(PATIENCE) <= 1000
        assert gate.wait(PATIENCE)


def test_a_timer_that_a_job_sets_is_no_backlog():
    with closing(Worker("test", logging.getLogger("test"))) as worker:
        assert worker.submit(lambda: worker.later(3600, bool) and worker.backlog).result() == 0
