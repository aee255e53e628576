"""Carries out the declared actions of one command, and takes them back."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.model.actions import Action, Step, by_device, plan
from ska_elements.model.names import matcher
from ska_elements.runtime.children import memorized_admin_mode
from ska_elements.runtime.remote import Remote, failure, in_parallel

Jobs = Mapping[str, Callable[[], object]]


class Drive:
    """One command's dealings with devices: side by side, and in order for each one.

    Devices in MAINTENANCE are driven only for `maintenance`, and disabled ones never.
    """

    def __init__(
        self, task: Task, remote: Remote, actions: Sequence[Action], maintenance: bool
    ) -> None:
        self.task = task
        self.done: list[tuple[Step, list[Any] | None]] = []
        """The steps that were carried out, each write with the words that would restore it."""
        self._remote = remote
        self._actions = actions
        self._modes = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + maintenance]
        self._serving: dict[str, bool] = {}

    def plan(self, event: str, fields: Mapping[str, Any], devices: Iterable[str]) -> list[Step]:
        """List an event's steps. For Configure and Scan, each device must answer first."""
        named = matcher(action.devices for action in self._actions if action.event == event)
        targets = list(filter(named, dict.fromkeys(devices)))
        if event in ("Configure", "Scan"):
            needed = {step.device for step in plan(self._actions, event, fields, targets)}
            jobs = {name: functools.partial(self._serves, name) for name in needed}
            if failures := in_parallel(self.task, jobs):
                raise failure(failures)
            targets = [name for name in targets if self._serving.get(name)]
        return plan(self._actions, event, fields, targets)

    def run(
        self,
        steps: Iterable[Step],
        others: Jobs | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        """Carry out steps, and other jobs beside them. An ElementError names what failed."""
        sequences = by_device(steps)
        jobs = {name: functools.partial(self._drive, each) for name, each in sequences.items()}
        everything: Jobs = {**jobs, **(others or {})}
        ended = iter(range(1, len(everything) + 1))
        if failures := in_parallel(
            self.task, everything, lambda *_: progress(next(ended) / len(everything))
        ):
            raise failure(failures)

    def undoing(self, replay: Sequence[Step], same_action: bool) -> list[Step]:
        """List the steps that take back what was done, or raise ElementError if none can.

        A write is restored. A command is taken back by `replay`, if that has the `same_action`
        for its device, or otherwise any step for it.
        """
        steps = []
        for step, before in reversed(self.done):
            if before is not None:
                steps.append(Step(step.device, step.action, before))
            elif not any(
                other.device == step.device and (not same_action or other.action == step.action)
                for other in replay
            ):
                text = f"no action takes back {step.action.name} of {step.device}"
                raise ElementError("Failed", text)
        touched = {step.device for step, _ in self.done}
        return steps + [step for step in replay if step.device in touched]

    def _serves(self, device: str) -> bool:
        if device not in self._serving:
            try:
                mode = self._remote.admin_mode(device)
            except ElementError:
                if (mode := memorized_admin_mode(device)) in self._modes:
                    raise
            self._serving[device] = mode in self._modes
        return self._serving[device]

    def _drive(self, steps: list[Step]) -> None:
        for step in steps if self._serves(steps[0].device) else ():
            before = None
            if step.action.writes:
                before = self._remote.write(self.task, step.device, step.action.name, step.words)
            else:
                self._remote.call(self.task, step.device, step.action.name, step.words)
            self.done.append((step, before))
