"""The decorator that makes a long-running command."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ska_elements.model import ElementError, State
from ska_elements.model.task_queue import (
    Submission,
)
from ska_elements.model.tasks import Task
from ska_elements.runtime.publish.declarations import command
from ska_elements.runtime.server.tasks import REPLY, Reply, TaskOwner, reply
from ska_elements.runtime.subscribe.remote import as_element_error

_IN_SERVICE = frozenset(State) - {State.DISABLE, State.FAULT, State.INIT}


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

        def make_submission(device: TaskOwner, *given: Any) -> Submission:
            key = [np.asarray(a).tolist() if isinstance(a, np.ndarray) else a for a in given]
            arguments = [parse(device, each) for each in key] if parse else key

            def permit() -> None:
                state = State(device.get_state())
                if state not in states and not (state is State.ALARM and State.ON in states):
                    raise ElementError("NotAllowed", f"{name} is not allowed in {state.name}")
                device._check_inhibits(name)  # again, since it may have waited in the queue
                if check:
                    check(device, *arguments)

            def work(task: Task) -> str | None:
                with as_element_error():
                    return method(device, task, *arguments)

            start = functools.partial(begin, device, *arguments) if begin else lambda: None
            return Submission(name, work, permit, start, None if repeatable else repr(key), urgent)

        def submit(device: TaskOwner, *given: Any) -> Reply:
            return reply(device.tasks.submit(make_submission(device, *given)))

        submit.__name__, submit.__doc__ = name, method.__doc__
        doc = " ".join(filter(None, [(method.__doc__ or "").split("\n")[0], doc_in]))
        submit.__annotations__ = {}  # or PyTango would take the types from them
        made = command(dtype_in=dtype_in, doc_in=doc, **REPLY)(submit)
        vars(made)["make_submission"] = make_submission
        return made

    return decorate
