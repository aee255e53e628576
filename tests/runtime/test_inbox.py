import logging
import threading
import time

from ska_elements.runtime.channel import Channel
from ska_elements.runtime.inbox import Inbox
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
