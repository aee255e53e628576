"""One run through a protection's actions. It blocks, so it has a thread of its own."""

import functools
from collections.abc import Mapping, Sequence

from ska_elements.actions.devices import Devices, Failures, failure
from ska_elements.actions.language import Action, is_pattern
from ska_elements.actions.perform import perform
from ska_elements.model import AdminMode, ElementError, Task


def attempt(
    task: Task, devices: Devices, actions: Sequence[Action], modes: Mapping[str, AdminMode]
) -> None:
    """Carry out actions in order, and raise ElementError if any failed.

    Unlike a subarray's, they go on after a failure, since one dead dish is no reason to leave the
    next unstowed. Only that device's later actions, and all from the next `wait` on, are left out.

    `modes` has the adminModes that are known, which saves the first action a question.
    """
    failures: Failures = {}
    for action in actions:
        task.check()
        if action.wait is None:
            failures |= _drive(task, devices, action, modes, failures)
        elif failures:
            break
        else:
            perform(task, devices, [action])
        modes = {}
    if failures:
        raise failure(failures)


def out_of_service(action: Action, mode: AdminMode) -> ElementError:
    """Why no rule drives a device that is not ONLINE: people may be working on it."""
    return ElementError("NotAvailable", f"{action.name} is not sent while it is {mode.name}")


def _drive(
    task: Task, devices: Devices, action: Action, modes: Mapping[str, AdminMode], failed: Failures
) -> Failures:
    named = not is_pattern(action.devices)
    driven = []

    def send(device: str) -> None:
        mode = modes[device] if device in modes else devices.admin_mode(device)
        if mode is AdminMode.ONLINE:
            driven.append(device)
            (devices.write if action.writes else devices.call)(
                task, device, action.name, action.words
            )
        elif named:
            raise out_of_service(action, mode)

    try:
        selected = [action.devices] if named else devices.find(action.devices)
    except ElementError as error:
        return {action.devices: error}
    jobs = {name: functools.partial(send, name) for name in selected if name not in failed}
    failures = devices.in_parallel(task, jobs)
    if not (driven or failures or len(jobs) < len(selected)):
        return {action.devices: ElementError("NotAvailable", "no device in service matches")}
    return failures
