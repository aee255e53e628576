"""A device's queues of events, while nothing takes from them."""

import logging
import threading

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut
from ska_elements.model import Reading
from ska_elements.runtime.publish.publisher import Outbox
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.worker import Worker

_MIB = 2**20


def _unsent(size):
    def count(events):
        outbox = Outbox(None, bool, bool)
        for number in range(events):
            outbox.put(print, Reading(b"x" * size, number), size)
        latest = 1
        return events - outbox.dropped - latest

    return count


def _waiting(size):
    def count(events):
        worker, stuck, drops = Worker("stuck", logging.getLogger()), threading.Event(), []
        worker.soon(lambda: stuck.set() or threading.Event().wait())
        stuck.wait()
        inbox, channel = Inbox(worker, lambda: drops.append(1)), Channel("a/b/c", "d")
        taken = sum(inbox.offer(channel, b"x" * size, size, 0, 0) for _ in range(events))
        assert taken + len(drops) == events
        return taken

    return count


def _in_mebibytes(source):
    """Events of 1 MiB that fit. A queue takes the one that brings it over its limit."""
    return limit(source, limit(source).size // _MIB + 1)


TRIALS = [
    Cut("events, unsent", limit("runtime.publisher.MAX_EVENTS"), int, _unsent(8)),
    Cut("events, unsent bytes", _in_mebibytes("runtime.publisher.MAX_BYTES"), int, _unsent(_MIB)),
    Cut("events, received", limit("runtime.inbox.MAX_BACKLOG"), int, _waiting(8)),
    Cut("events, received bytes", _in_mebibytes("runtime.inbox.MAX_BYTES"), int, _waiting(_MIB)),
]
