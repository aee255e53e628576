import logging
import threading
import time

import pytest

from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.worker import Worker
from tests.harness import PATIENCE, wait_until


def test_a_chattering_attribute_holds_up_neither_another_nor_a_command():
    worker, free, seen = Worker("test", logging.getLogger("test")), threading.Event(), []
    inbox, chatty, calm = Inbox(worker, bool), Channel("d", "chatty"), Channel("d", "calm")
    worker.soon(free.wait)
    for number in range(1000):
        inbox.put(chatty, seen.append, number)
    inbox.put(calm, seen.append, "calm")
    command = worker.submit(seen.append, "command")
    assert inbox.lag(time.monotonic() + 7) >= 7
    assert list(inbox.backlogs(time.monotonic())) == [chatty]
    free.set()
    command.result(PATIENCE)
    wait_until(lambda: len(seen) == 1002 and not chatty.queued)
    assert seen.index("calm") + 1 == seen.index("command") < 20
    assert [each for each in seen if isinstance(each, int)] == list(range(1000))
    assert (inbox.lag(time.monotonic()), inbox.backlogs(0)) == (0, {})
    worker.close()


def test_the_news_of_a_pause_is_sorted_but_a_device_keeps_its_order():
    worker, free, seen = Worker("test", logging.getLogger("test")), threading.Event(), []
    inbox, now = Inbox(worker, bool), time.monotonic()
    first, second, other = Channel("d", "a"), Channel("d", "b"), Channel("e", "a")
    worker.soon(free.wait)
    inbox.sort_for_a_moment()
    for channel, ago in ((other, 1), (first, 3), (second, 3.001), (first, 0.5)):
        channel.take_event = seen.append
        inbox.offer(channel, ago, 0, now - ago, now)
    assert inbox.lag(now + 7) == pytest.approx(7)
    free.set()
    wait_until(lambda: len(seen) == 4)
    assert seen == [3, 3.001, 1, 0.5]
    worker.close()
