"""When the steps of one server's sources get more threads, and when they must not."""

import threading
from types import SimpleNamespace

import pytest

from ska_elements.runtime.subscribe import runners
from ska_elements.runtime.subscribe.runners import Runners, wait_for
from tests.harness import wait_until


class Threads(list):
    def start(self, target):
        self.append(threading.Thread(target=target, daemon=True))
        self[-1].start()

    @property
    def alive(self):
        return sum(thread.is_alive() for thread in self)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(runners, "time", clock)
    return clock


@pytest.mark.parametrize("in_bulk", [False, True])
def test_a_job_passes_many_that_are_stuck_in_a_few_steps(clock, in_bulk):
    threads, stuck, free, done = Threads(), [], threading.Event(), threading.Event()
    queue = Runners(threads.start, 0.2, in_bulk)
    for _ in range(31):
        queue.submit(lambda: wait_for(lambda: stuck.append(1) or free.wait()))
    queue.submit(done.set)
    for count in (1, 2, 4, 8, 16):
        wait_until(lambda count=count: len(stuck) == count)
        queue.reinforce()
        assert len(threads) == count
        clock.now += 0.6
        queue.reinforce()
    wait_until(done.is_set)
    free.set()
    wait_until(lambda: not threads.alive)


def test_a_job_that_is_slow_in_this_process_gets_company_only_after_a_standstill(clock):
    threads, began, free, done = Threads(), threading.Event(), threading.Event(), threading.Event()
    queue = Runners(threads.start, 0.2)
    for job in (lambda: began.set() or free.wait(), lambda: 1 / 0, done.set):
        queue.submit(job)
    wait_until(began.is_set)
    clock.now += 2.9
    queue.reinforce()
    assert len(threads) == 1
    clock.now += 0.2
    queue.reinforce()
    wait_until(done.is_set)
    assert len(threads) == 2
    free.set()


def test_a_thread_that_cannot_be_started_loses_no_job():
    attempts, done = [], []

    def start(target):
        attempts.append(target)
        if len(attempts) == 1:
            raise RuntimeError("can't start new thread")
        target()

    queue = Runners(start, 1)
    queue.submit(lambda: done.append(1))
    assert queue.has_queue
    queue.reinforce()
    assert done == [1]
