"""Carries out what rules ask of other devices, away from the evaluation of alarms."""

import functools
import logging
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ska_elements.actions.language import Action
from ska_elements.alarms.protections.attempt import attempt, out_of_service
from ska_elements.alarms.rules.rule import Rule
from ska_elements.alarms.targets import Faults
from ska_elements.devices.alarm_handler.remote import Errand, ReadyRemote
from ska_elements.formula.live import Cancel
from ska_elements.model import AdminMode, ElementError
from ska_elements.model.tasks import Aborted
from ska_elements.runtime.worker import Worker, start_thread

MAX_WAITING = 10_000
MAX_FOLLOWED = 32
"""Commands of rules, for each device."""
LONGEST_COMMAND = 3600

Ended = Callable[[str], None]
"""Is told why something failed, or nothing."""


class _Command(NamedTuple):
    action: Action
    text: str
    mode: AdminMode | None
    ended: Ended


class Actuator:
    """No method waits, and each calls its `ended` on the worker.

    Each attempt of a protection has a thread, and so has each device's queue of commands. So a
    device that hangs holds up nothing but itself.
    """

    def __init__(self, worker: Worker, log: logging.Logger) -> None:
        self._worker, self._log = worker, log
        self._remote = ReadyRemote()
        self._lock = threading.Lock()
        self._queues: dict[str, deque[_Command]] = {}
        self._followers: dict[str, threading.Semaphore] = {}
        self._commands = Errand("commands", LONGEST_COMMAND)

    def close(self) -> None:
        self._commands.abandon()

    def attempt(self, rule: Rule, modes: Mapping[str, AdminMode], ended: Ended) -> Cancel:
        task = Errand(rule.tag, rule.safe_within)
        job = functools.partial(attempt, task, self._remote, rule.protect, modes)
        start_thread(f"protection {rule.tag}", lambda: self._run(job, ended))
        return task.abandon

    def inspect(
        self, device: str, actions: Collection[Action], ended: Callable[[Faults], None]
    ) -> None:
        def ask() -> None:
            faults = dict.fromkeys(actions, f"{device} could not be inspected; see the log")
            try:
                faults = self._remote.faults(device, actions)
            except Exception:
                self._log.exception("%s could not be inspected", device)
            self._worker.soon(ended, faults)

        start_thread(f"inspection {device}", ask)

    def command(self, action: Action, text: str, mode: AdminMode | None, ended: Ended) -> None:
        """Send a rule's command after the earlier ones to its device, and follow it to its end."""
        device = action.devices
        with self._lock:
            if device not in self._queues:
                self._queues[device] = deque()
                start_thread(f"commands {device}", lambda: self._drain(device))
            if len(self._queues[device]) < MAX_WAITING:
                self._queues[device].append(_Command(action, text, mode, ended))
                return
        self._worker.soon(ended, f"dropped, since {MAX_WAITING:,} commands were waiting")

    def _drain(self, device: str) -> None:
        while True:
            with self._lock:
                if not self._queues[device]:
                    del self._queues[device]
                    return
                command = self._queues[device].popleft()
            self._run(functools.partial(self._send, command), command.ended)

    def _send(self, command: _Command) -> bool:
        """Say whether the command goes on, in which case another thread reports its end."""
        action, device = command.action, command.action.devices
        # One rule's commands may take a device out of service, and bring it back.
        if not (action.writes and action.name.lower() == "adminmode"):
            mode = self._remote.admin_mode(device) if command.mode is None else command.mode
            if mode is not AdminMode.ONLINE:
                raise out_of_service(action, mode)
        if action.writes:
            self._remote.write(self._commands, device, action.name, action.words)
            return False
        if not (reply := self._remote.send(device, action.name, action.words, command.text)):
            return False
        # The next command may be the one that stops this, so it does not wait for the result.
        room = self._followers.setdefault(device, threading.Semaphore(MAX_FOLLOWED))
        room.acquire()

        def follow() -> None:
            self._run(lambda: self._remote.follow(self._commands, device, reply), command.ended)
            room.release()

        start_thread(f"result of {device}", follow)
        return True

    def _run(self, job: Callable[[], object], ended: Ended) -> None:
        """Run a job and report how it ended, unless it says that it goes on."""
        try:
            if job():
                return
            failure = ""
        except Aborted:
            return
        except (ElementError, ValueError) as error:
            failure = str(error) or repr(error)
        except Exception as error:
            failure = repr(error)
        self._worker.soon(ended, failure)
