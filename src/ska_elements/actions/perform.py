"""Carries out actions one after another, for whoever has no observation to keep track of."""

import functools
from collections.abc import Callable, Sequence

from ska_elements.actions.devices import Devices, failure
from ska_elements.actions.fields import Fields
from ska_elements.actions.language import Action, is_pattern
from ska_elements.actions.waiting import wait_for
from ska_elements.model import ElementError, Task


def perform(
    task: Task,
    devices: Devices,
    actions: Sequence[Action],
    fields: Fields | None = None,
    *,
    on_start: Callable[[Action], None] = lambda action: None,
    progress: Callable[[float], None] = lambda share: None,
    find: Callable[[str], list[str]] | None = None,
) -> None:
    """Carry out actions in order. The first to fail raises ElementError, and ends the rest.

    A pattern stands for the devices in the database, which are driven side by side whatever
    their adminMode. `progress` gets the share that is done, from 0 to 1. `find` gives a
    pattern another meaning.
    """

    def select(pattern: str) -> list[str]:
        if not (found := (find or devices.find)(pattern) if is_pattern(pattern) else [pattern]):
            raise ElementError("NotAvailable", f"no device matches {pattern}")
        return found

    def report(done: int, share: float) -> None:
        progress((done + share) / len(actions))

    fields = fields or {}
    for done, action in enumerate(actions):
        task.check()
        if missing := action.missing(fields):
            raise ElementError("NotAvailable", f"{missing[0]}: it was not given")
        on_start(action)
        if action.wait is None:
            send, words = devices.write if action.writes else devices.call, action.fill(fields)
            jobs = {
                device: functools.partial(send, task, device, action.name, words)
                for device in select(action.devices)
            }
            if failures := devices.in_parallel(task, jobs):
                raise failure(failures)
        elif formula := action.wait.condition.bind(fields, select):
            wait_for(task, devices, action.wait, formula, functools.partial(report, done))
        report(done, 1)
