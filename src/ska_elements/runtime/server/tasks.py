"""A device's long-running commands as Tango clients see them, in SKA's protocol version 2."""

import itertools
import json
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

from ska_elements.model import DataType, Reading, State
from ska_elements.model.task_queue import (
    MAX_FINISHED,
    MAX_QUEUED,
    MAX_RUNNING,
    Submission,
    TaskQueue,
)
from ska_elements.model.tasks import Result, ResultCode, Task
from ska_elements.parsing.text import suggestion
from ska_elements.parsing.times import parse_instant
from ska_elements.runtime.host import Host
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.subscribe.conversion import to_argument
from ska_elements.runtime.worker import start_thread

Reply = tuple[list[int], list[str]]

REPLY = {
    "dtype_out": "DevVarLongStringArray",
    "doc_out": "STARTED (1) or QUEUED (2) with the command's id, or another code with a text.",
}
MAX_UNSENT = 100_000
_VERSIONS = (2, 2)
"""Version 1 needs the `longRunningCommand...` attributes, which we do not have."""
_STOP_TIME, _SEND_TIME = 1.5, 0.5
"""Together short enough for an Init or a change of adminMode to answer within Tango's 3 s."""


class TaskOwner(Host, Protocol):
    """A device that has long-running commands."""

    signals: DynamicSignals
    tasks: TaskQueue

    @property
    def replies_as_ska(self) -> bool: ...
    def _command_started(self, name: str) -> None: ...


class DeviceTasks(TaskQueue):
    """The queue of one device, with its attributes and events. It outlasts Init."""

    def __init__(self, device: TaskOwner) -> None:
        super().__init__(start_thread, self._show_lists, device.log)
        self.replies_as_ska = device.replies_as_ska
        self.on_start = device._command_started
        self.on_update = self._queue_event
        self._device = device
        self._numbers = itertools.count()
        self._unsent: deque[tuple[int, list[str]]] = deque()
        self._sending = threading.Condition()

    def open(self) -> None:
        """Give the attributes their values after an Init, and send the events that it held up."""
        self._device.publish("lrcProtocolVersions", _VERSIONS)
        self._device.publish("_lrcEvent", ())
        with self.lock:
            self.show()
            self._send_soon(next(self._numbers))

    def leave_service(self) -> None:
        """Abort everything, because adminMode or simulationMode has changed."""
        self.stop("the device left service", _STOP_TIME)

    def close(self) -> None:
        """Abort everything, and give the clients time to hear of it before the events end."""
        self.stop("the device stopped", _STOP_TIME)
        with self._sending:
            self._sending.wait_for(lambda: not self._unsent, _SEND_TIME)

    def _show_lists(self, queued: list[str], running: list[str], finished: list[str]) -> None:
        # Last stage first, so that a reader who goes through the stages never finds it in none.
        self._device.publish("lrcFinished", finished)
        self._device.publish("lrcExecuting", running)
        self._device.publish("lrcQueue", queued)

    def _queue_event(self, task: Task, update: dict[str, Any]) -> None:
        # They wait here and not in the outbox, which keeps only the latest when it is full, and
        # is emptied by an Init. A client that misses the last event waits for ever.
        with self._sending:
            if len(self._unsent) >= MAX_UNSENT:
                self._unsent.popleft()
                self._device.signals.outbox.dropped += 1
            self._unsent.append((number := next(self._numbers), [task.id, json.dumps(update)]))
        self._send_soon(number)

    def _send_soon(self, number: int) -> None:
        outbox = self._device.signals.outbox
        with outbox.lock:
            outbox.put(self._send_up_to, Reading(number, time.time()))

    def _send_up_to(self, marker: Reading) -> None:
        # No further, or a result would overtake the change of state that came before it.
        with self._sending:
            while self._unsent and self._unsent[0][0] <= marker.value:
                self._device.push_change_event("_lrcEvent", self._unsent.popleft()[1])
            self._sending.notify_all()


def is_long_running(member: object) -> bool:
    """Whether a member of a class was made by `long_running`."""
    return hasattr(member, "make_submission")


def are_offered_by(device_class: type) -> bool:
    """Whether a class has been given INTERFACE."""
    return hasattr(device_class, "_lrcEvent")


def reply(result: Result) -> Reply:
    """A result as a DevVarLongStringArray."""
    return [int(result.code)], [result.message]


@command(
    dtype_in=(str,),
    doc_in="A time (ISO 8601, Unix seconds or +SECONDS), a long-running command, its argument.",
    **REPLY,
)
def ScheduleCommand(device: TaskOwner, words: Sequence[str]) -> Reply:
    if len(words) < 2:
        raise ValueError("give a time, a command's name, and then any argument")
    instant, name, *rest = words
    due = parse_instant(instant)
    commands = device.get_device_class().cmd_list
    offered = [each for each in commands if is_long_running(getattr(type(device), each, None))]
    found = next((each for each in offered if each.lower() == name.lower()), None)
    if found is None:
        hint = suggestion(name, offered) or f"; there are {', '.join(sorted(offered))}"
        raise ValueError(f'"{name[:100]}" is not a long-running command{hint}')
    device._check_inhibits(found)
    given = to_argument(found, commands[found][0][0], rest)
    submission = getattr(type(device), found).make_submission(device, *given)
    if (state := State(device.get_state())) in (State.DISABLE, State.FAULT):
        code = ResultCode.REJECTED if device.replies_as_ska else ResultCode.FAILED
        return reply(Result(code, f"nothing can be scheduled in {state.name}"))
    return reply(device.tasks.submit(submission, due))


@command(doc_in="Give up the commands that have not started.", **REPLY)
def FlushCommands(device: TaskOwner) -> Reply:
    return reply(Result(ResultCode.OK, f"commands flushed: {device.tasks.flush()}"))


@command(doc_in="Ask the running command to stop, and flush the queue.", **REPLY)
def AbortCommands(device: TaskOwner) -> Reply:
    tasks = device.tasks
    if device.replies_as_ska:  # There it is long-running itself.
        return reply(tasks.submit(Submission("AbortCommands", tasks.wait_for_aborted, urgent=True)))
    return reply(Result(ResultCode.OK, f"commands aborted: {tasks.abort()}"))


@command(dtype_in=str, doc_in="The id of one command to abort, queued or running.", **REPLY)
def CancelCommand(device: TaskOwner, command_id: str) -> Reply:
    if device.tasks.cancel(command_id):
        return reply(Result(ResultCode.OK, "cancelled"))
    return reply(Result(ResultCode.FAILED, "no queued or running command has that id"))


@command(
    dtype_in=str,
    dtype_out=str,
    doc_in="A long-running command's id.",
    doc_out="QUEUED, IN_PROGRESS, COMPLETED, FAILED, ABORTED, REJECTED or NOT_FOUND.",
)
@query
def CheckLongRunningCommandStatus(device: TaskOwner, command_id: str) -> str:
    return device.tasks.status(command_id).name


def _list(label: str, description: str, most: int) -> published:
    return published(DataType.STRING, label, f"{description}, each as JSON.", shape=(most,))


INTERFACE: dict[str, Any] = {
    "lrcQueue": _list("Queued commands", "The commands that wait to start", MAX_QUEUED),
    "lrcExecuting": _list("Executing commands", "The commands that are running", 2 * MAX_RUNNING),
    "lrcFinished": _list("Finished commands", "The latest commands that ended", MAX_FINISHED),
    "lrcProtocolVersions": published(
        DataType.INT64,
        "Command protocol versions",
        "The lowest and highest version of SKA's protocol for long-running commands.",
        shape=(2,),
        expert=True,
    ),
    "_lrcEvent": published(
        DataType.STRING,
        "Command events",
        "Reads as empty. Each change event has a command's id, and its news as JSON.",
        shape=(2,),
        expert=True,
    ),
    "ScheduleCommand": ScheduleCommand,
    "FlushCommands": FlushCommands,
    "AbortCommands": AbortCommands,
    "CancelCommand": CancelCommand,
    "CheckLongRunningCommandStatus": CheckLongRunningCommandStatus,
}
"""What a class declares as well, once it has a long-running command."""
