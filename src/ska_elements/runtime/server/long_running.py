"""The decorator for long-running commands, and what it adds to a device."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ska_elements.model import DataType, ElementError, State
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
from ska_elements.runtime.publish.declarations import command, published
from ska_elements.runtime.server.access import guarded
from ska_elements.runtime.subscribe.conversion import to_argument
from ska_elements.runtime.subscribe.remote import as_element_error
from ska_elements.runtime.worker import start_thread

Reply = tuple[list[int], list[str]]

REPLY = {
    "dtype_out": "DevVarLongStringArray",
    "doc_out": "STARTED (1) or QUEUED (2) with the command's id; OK (0) or FAILED (3) with a text.",
}
_IN_SERVICE = frozenset(State) - {State.DISABLE, State.FAULT, State.INIT}
_STOP_TIME = 1.5
"""Short enough for an Init or a change of adminMode to answer within Tango's 3 s."""


def long_running(
    *,
    allowed_in: int | Iterable[int] = _IN_SERVICE,
    dtype_in: Any = None,
    doc_in: str = "",
    parse: Callable[[Any, Any], Any] | None = None,
    check: Callable[..., None] | None = None,
    begin: Callable[..., None] | None = None,
    repeatable: bool = False,
    urgent: bool = False,
) -> Callable[[Callable[..., str | None]], Callable[..., Reply]]:
    """Make a Tango command of `method(self, task[, argument])`, to run off the request thread.

    `parse(device, argument)` converts the argument on arrival; a ValueError goes to the caller.
    `check(device[, argument])` raises ElementError or AlreadyDone, and `begin` makes a change that
    must show before the reply. None of the three may wait. A `repeatable` command is done once for
    each call, and an `urgent` one aborts all others.
    """
    states = {allowed_in} if isinstance(allowed_in, int) else set(allowed_in)

    def decorate(method: Callable[..., str | None]) -> Callable[..., Reply]:
        name = method.__name__

        def make_job(device: Any, *given: Any) -> Submission:
            key = [np.asarray(a).tolist() if isinstance(a, np.ndarray) else a for a in given]
            arguments = [parse(device, each) for each in key] if parse else key

            def permit() -> None:
                state = State(device.get_state())
                if state not in states and not (state is State.ALARM and State.ON in states):
                    raise ElementError("NotAllowed", f"{name} is not allowed in {state.name}")
                if check:
                    check(device, *arguments)

            def work(task: Task) -> str | None:
                with as_element_error():
                    return method(device, task, *arguments)

            start = functools.partial(begin, device, *arguments) if begin else lambda: None
            return Submission(name, work, permit, start, None if repeatable else repr(key), urgent)

        def submit(device: Any, *given: Any) -> Reply:
            return _reply(device.tasks.submit(make_job(device, *given)))

        submit.__name__, submit.__doc__ = name, method.__doc__
        doc = " ".join(filter(None, [(method.__doc__ or "").split("\n")[0], doc_in]))
        submit.__annotations__ = {}  # or PyTango would take the types from them
        made = command(dtype_in=dtype_in, doc_in=doc, **REPLY)(submit)
        vars(made)["make_job"] = make_job
        return made

    return decorate


def _reply(result: Result) -> Reply:
    return [int(result.code)], [result.message]


def _entries(label: str, description: str, most: int) -> published:
    return published(DataType.STRING, label, f"{description}, each as JSON.", shape=(most,))


class TaskHost:
    """The queue and its interface. A device class gets this base when it uses `long_running`."""

    lrcQueue = _entries("Queued commands", "The commands that wait to start", MAX_QUEUED)
    lrcExecuting = _entries("Executing commands", "The commands that are running", 2 * MAX_RUNNING)
    lrcFinished = _entries("Finished commands", "The latest commands that ended", MAX_FINISHED)

    @functools.cached_property
    def tasks(self: Any) -> TaskQueue:
        """The device's long-running commands. Their results outlast Init."""
        return TaskQueue(start_thread, self._show_tasks, self.log)

    @command(
        dtype_in=(str,),
        doc_in="A time (ISO 8601, Unix seconds or +SECONDS), a long-running command, its argument.",
        **REPLY,
    )
    @guarded
    def ScheduleCommand(self: Any, words: Sequence[str]) -> Reply:
        if len(words) < 2:
            raise ValueError("give a time, a command's name, and then any argument")
        instant, name, *rest = words
        due = parse_instant(instant, ahead=True)
        commands = self.get_device_class().cmd_list
        offered = [each for each in commands if hasattr(getattr(type(self), each, 0), "make_job")]
        found = next((each for each in offered if each.lower() == name.lower()), None)
        if found is None:
            hint = suggestion(name, offered) or f"; there are {', '.join(sorted(offered))}"
            raise ValueError(f'"{name[:100]}" is not a long-running command{hint}')
        given = to_argument(found, commands[found][0][0], rest)
        job = getattr(type(self), found).make_job(self, *given)
        if (state := State(self.get_state())) in (State.DISABLE, State.FAULT):
            return _reply(Result(ResultCode.FAILED, f"nothing can be scheduled in {state.name}"))
        return _reply(self.tasks.submit(job, due))

    @command(doc_in="Give up the commands that have not started.", **REPLY)
    @guarded
    def FlushCommands(self) -> Reply:
        return _reply(Result(ResultCode.OK, f"commands flushed: {self.tasks.flush()}"))

    @command(doc_in="Ask the running command to stop, and flush the queue.", **REPLY)
    @guarded
    def AbortCommands(self) -> Reply:
        return _reply(Result(ResultCode.OK, f"commands aborted: {self.tasks.abort()}"))

    @command(dtype_in=str, doc_in="The id of one command to abort, queued or running.", **REPLY)
    @guarded
    def CancelCommand(self, command_id: str) -> Reply:
        if self.tasks.cancel(command_id):
            return _reply(Result(ResultCode.OK, "cancelled"))
        return _reply(Result(ResultCode.FAILED, "no queued or running command has that id"))

    def _show_tasks(self: Any, queued: list[str], running: list[str], finished: list[str]) -> None:
        # Last stage first, so that a reader who goes through the stages never finds it in none.
        self.publish("lrcFinished", finished)
        self.publish("lrcExecuting", running)
        self.publish("lrcQueue", queued)

    def _enter_service(self: Any) -> None:
        self.tasks.show()
        base: Any = super()
        base._enter_service()
        if not self.model.adminMode.state.disables:
            self._activity.callback(self.tasks.stop, "the device left service", _STOP_TIME)

    def _end(self: Any) -> None:
        self._running = False
        if self._born:
            self.tasks.stop("the device stopped", _STOP_TIME)
        base: Any = super()
        base._end()
