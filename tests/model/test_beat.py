import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.model import beat

TIMES = st.floats(0, 1e7)


def due_after(rounds, now, period, work, pid=1):
    """The time at which a loop wakes last, if each round takes `work` of the period."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(beat.time, "monotonic", lambda: now)
        patch.setattr(beat.os, "getpid", lambda: pid)
        for _ in range(rounds):
            now += work * period
            wait = beat.until_next(period)
            assert 0.799 * period < wait <= period
            now += wait
    return now


def apart(first, second, period):
    return abs((first - second + period / 2) % period - period / 2)


@given(TIMES, TIMES, st.sampled_from([0.2, 1, 2]), st.floats(0.001, 0.1))
def test_loops_come_to_wake_together_and_never_wait_longer(first, second, period, work):
    times = due_after(12, first, period, work), due_after(12, second, 0.2, 0.01)
    assert apart(*times, 0.2) < 1e-6


def test_neighbouring_processes_wake_at_different_times():
    times = [due_after(12, 0, 1, 0.01, pid) for pid in range(100, 108)]
    assert min(apart(a, b, 1) for a in times for b in times if a is not b) > 0.05


def test_the_threads_of_a_process_wake_one_just_after_the_other():
    times = []
    for _ in range(2):
        thread = threading.Thread(target=lambda: times.append(due_after(12, 0, 1, 0.01)))
        thread.start()
        thread.join()
    assert 0.001 < apart(*times, 1) < 0.05
