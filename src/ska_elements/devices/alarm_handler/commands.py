"""Runs the commands that rules name, away from the evaluation of alarms."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.runtime.database import explain
from ska_elements.runtime.subscribe.proxies import connect
from ska_elements.runtime.text import escaped
from ska_elements.runtime.worker import start_thread

MAX_WAITING = 10_000
"""For each device."""


class CommandRunner:
    """Keeps the order of each device's commands, and lets no device hold up another's.

    `ended` is called, on any thread, with the alarm's tag, the command, and why it failed.
    """

    def __init__(self, log: logging.Logger, ended: Callable[[str, str, str], None]) -> None:
        self._log = log
        self._ended = ended
        self._lock = threading.Lock()
        self._queues: dict[str, deque[tuple[str, str, str]]] = {}

    def run(self, tag: str, name: str, argument: str) -> None:
        device = name.rpartition("/")[0]
        with self._lock:
            if device not in self._queues:
                self._queues[device] = deque()
                start_thread(f"commands {device}", lambda: self._drain(device))
            full = len(self._queues[device]) >= MAX_WAITING
            if not full:
                self._queues[device].append((tag, name, argument))
        if full:
            self._end(tag, name, f"dropped, since {MAX_WAITING:,} commands were waiting")

    def _drain(self, device: str) -> None:
        proxy = None
        while True:
            with self._lock:
                if not self._queues[device]:
                    del self._queues[device]
                    return
                tag, name, argument = self._queues[device].popleft()
            try:
                proxy = proxy or connect(device)
                failure = _call(proxy, name.rpartition("/")[2], escaped(argument))
            except tango.DevFailed as error:
                failure = explain(error)
            except Exception as error:
                failure = repr(error)
            self._end(tag, name, failure)

    def _end(self, tag: str, name: str, failure: str) -> None:
        if failure:
            self._log.error("%s, for alarm %s, failed: %s", name, tag, failure)
        self._ended(tag, name, failure)


def _call(proxy: Any, command: str, argument: str) -> str:
    kind = proxy.command_query(command).in_type
    if kind == tango.CmdArgType.DevVoid:
        proxy.command_inout(command)
    elif kind == tango.CmdArgType.DevString:
        proxy.command_inout(command, argument)
    else:
        return "it must take a string or nothing"
    return ""
