"""A stand-in for the client `invoke_lrc` of ska-tango-base 1.3.2, for version 2 of its protocol.

It follows a description of that client, and has not been compared with SKA's code by running both.
"""

import json
import threading
from enum import IntEnum

import tango

from tests.harness import wait_for_subscriptions, wait_until

STARTED, QUEUED, REJECTED = 1, 2, 5


class TaskStatus(IntEnum):
    STAGING = 0
    QUEUED = 1
    IN_PROGRESS = 2
    ABORTED = 3
    NOT_FOUND = 4
    COMPLETED = 5
    REJECTED = 6
    FAILED = 7


FINAL = (TaskStatus.ABORTED, TaskStatus.COMPLETED, TaskStatus.REJECTED, TaskStatus.FAILED)


class CommandError(Exception):
    """The device answered REJECTED."""


class ResultCodeError(Exception):
    """The device answered with a code that SKA's client does not expect, such as OK or FAILED."""


class Invocation:
    """One command under way. Events that come before the reply are kept until its id is known."""

    def __init__(self, proxy, callback):
        self.command_id, self.is_finished = None, False
        self._proxy, self._callback = proxy, callback
        self._early, self._lock = [], threading.Lock()
        self._subscription = proxy.subscribe_event(
            "_lrcEvent", tango.EventType.CHANGE_EVENT, self._take
        )
        # SKA's client does not wait, and on a busy host can miss a command that ends at once.
        wait_for_subscriptions(proxy)

    def identify(self, command_id):
        with self._lock:
            self.command_id = command_id
            for value in self._early:
                self._deliver(*value)

    def wait(self):
        wait_until(lambda: self.is_finished, what=f"the end of {self.command_id}")
        self.close()

    def close(self):
        self._proxy.unsubscribe_event(self._subscription)

    def _take(self, event):
        if event.err or not event.attr_value.value:
            return
        with self._lock:
            if self.command_id is None:
                self._early.append(event.attr_value.value)
            else:
                self._deliver(*event.attr_value.value)

    def _deliver(self, command_id, text):
        if command_id == self.command_id and not self.is_finished:
            update = json.loads(text)
            if "status" in update:
                update["status"] = TaskStatus(update["status"])
            self._callback(**update)
            self.is_finished = update.get("status") in FINAL


def invoke_lrc(callback, proxy, command, command_args=()):
    """Subscribe, call, and pass each update of the command to `callback` as keyword arguments."""
    if "lrcProtocolVersions" not in proxy.get_attribute_list():
        raise RuntimeError("the device would be taken to speak version 1")
    lowest, highest = proxy.lrcProtocolVersions
    if not lowest <= 2 <= highest:
        raise RuntimeError(f"the device speaks versions {lowest} to {highest}")
    invocation = Invocation(proxy, callback)
    try:
        (code,), (text,) = proxy.command_inout(command, *command_args)
        if code == REJECTED:
            raise CommandError(text)
        if code not in (STARTED, QUEUED):
            raise ResultCodeError(f"{code}: {text}")
    except Exception:
        invocation.close()
        raise
    invocation.identify(text)
    return invocation


def run_lrc(proxy, command, *arguments):
    """Follow a command to its end, and give all its updates."""
    updates = []
    invoke_lrc(lambda **update: updates.append(update), proxy, command, arguments).wait()
    return updates
