import threading

from ska_elements.logs import queue
from ska_elements.logs.queue import LogQueue
from tests.harness import PATIENCE, wait_until


def test_a_stuck_destination_costs_the_oldest_items_and_each_is_reported(monkeypatch):
    monkeypatch.setattr(queue, "CAPACITY", 5)
    entered, release, delivered, lost = threading.Event(), threading.Event(), [], []

    def deliver(items):
        entered.set()
        release.wait()
        delivered.extend(items)
        return len(items)

    slow = LogQueue("slow", deliver)
    slow.put(0, lost.append)
    entered.wait(PATIENCE)
    for number in range(1, 9):
        slow.put(number, lost.append)
    assert not slow.flush(0)
    release.set()
    assert slow.flush(PATIENCE)
    assert (delivered, lost) == ([0, 4, 5, 6, 7, 8], ["slow: it is too slow"] * 3)


def test_failures_are_retried_in_order_and_an_idle_queue_has_no_thread(monkeypatch):
    monkeypatch.setattr(queue, "_LINGER", 0.01)
    attempts, delivered, lost, rested = [], [], [], threading.Event()

    def deliver(items):
        attempts.append(items)
        if len(attempts) % 2:
            raise ConnectionError("away")
        delivered.append(items[0])
        return 1

    flaky = LogQueue("flaky", deliver, rested.set)
    for numbers in ([0, 1], [2]):
        for number in numbers:
            flaky.put(number, lost.append)
        wait_until(lambda: all(t.name != "log to flaky" for t in threading.enumerate()))
    assert (delivered, lost, rested.is_set()) == ([0, 1, 2], [], True)


def test_an_item_that_breaks_the_delivery_is_lost_and_the_queue_goes_on():
    lost = []
    picky = LogQueue("picky", lambda items: len(items) // items[0])
    for number in (0, 1):
        picky.put(number, lost.append)
        assert picky.flush(PATIENCE)
    assert len(lost) == 1
    assert "ZeroDivisionError" in lost[0]
