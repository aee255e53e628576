"""Carries out the steps of one command, and takes them back."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from ska_elements.actions.devices import Devices, Failures, Jobs, failure
from ska_elements.actions.steps import Step, by_device
from ska_elements.model import AdminMode, ElementError, Task

_PART_WAY = ("Failed", "OutcomeUnknown")
"""A long-running command that failed, and a request with no reply. All others are refusals."""


class Run:
    """One command's dealings with devices: side by side, and in order for each one.

    Devices in MAINTENANCE are driven only for `maintenance`, and disabled ones never. They are
    skipped, unless they are `required`: then they fail.
    """

    def __init__(
        self, task: Task, devices: Devices, maintenance: bool, required: Collection[str] = ()
    ) -> None:
        self.task = task
        self.touched: set[str] = set()
        """The devices on which a step has, or may have, taken effect."""
        self._done: list[tuple[Step, list[Any] | None]] = []
        """The steps that were carried out, each write with the words that would restore it."""
        self._devices = devices
        self._required = required
        self._driven = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + maintenance]
        self._modes: dict[str, AdminMode] = {}

    def in_service(self, steps: Iterable[Step]) -> list[str]:
        """Name the steps' devices that can be driven. Raise unless each answers and any can."""
        names = list(by_device(steps))
        jobs = {name: functools.partial(self._serves, name) for name in names}
        if failures := self._devices.in_parallel(self.task, jobs):
            raise failure(failures)
        serving = [name for name in names if self._serves(name)]
        if names and not serving:
            modes = ", ".join(f"{name} is {self._modes[name].name}" for name in names)
            raise ElementError("NotAvailable", f"no device is in service: {modes}")
        return serving

    def attempt(
        self,
        steps: Iterable[Step],
        others: Jobs | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Failures:
        """Carry out steps, and other jobs beside them, and give the devices that failed."""
        others, sequences = others or {}, by_device(steps)

        def drive(device: str) -> None:
            self._drive(sequences.get(device, []))
            if device in others:
                others[device]()

        jobs = {name: functools.partial(drive, name) for name in (*sequences, *others)}
        ended = iter(range(1, len(jobs) + 1))
        return self._devices.in_parallel(
            self.task, jobs, lambda *_: progress(next(ended) / len(jobs))
        )

    def run(
        self,
        steps: Iterable[Step],
        others: Jobs | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        """As `attempt`, but an ElementError names what failed."""
        if failures := self.attempt(steps, others, progress):
            raise failure(failures)

    def undoing(self, replay: Sequence[Step], same_action: bool) -> list[Step]:
        """List the steps that take back what was done, or raise ElementError if none can.

        A write is restored. A command is taken back by `replay`, if that has the `same_action`
        for its device, or otherwise any step for it.
        """
        steps = []
        for step, before in reversed(self._done):
            if before is not None:
                steps.append(Step(step.device, step.action, before))
            elif not any(
                other.device == step.device and (not same_action or other.action == step.action)
                for other in replay
            ):
                text = f"no action takes back {step.action.name} of {step.device}"
                raise ElementError("Failed", text)
        return steps + [step for step in replay if step.device in self.touched]

    def _serves(self, device: str) -> bool:
        if device not in self._modes:
            try:
                mode = self._devices.admin_mode(device)
            except ElementError:
                if (mode := self._devices.memorized_admin_mode(device)) in self._driven:
                    raise
            self._modes[device] = mode
        return self._modes[device] in self._driven

    def _drive(self, steps: list[Step]) -> None:
        for step in steps:
            device, name, before = step.device, step.action.name, None
            if not self._serves(device):
                if device in self._required:
                    text = f"{name} cannot be sent while it is {self._modes[device].name}"
                    raise ElementError("NotAvailable", text)
                return
            try:
                if step.action.writes:
                    before = self._devices.write(self.task, device, name, step.words)
                else:
                    self._devices.call(self.task, device, name, step.words)
            except ElementError as error:
                if error.reason in _PART_WAY:
                    self.touched.add(device)
                raise
            self.touched.add(device)
            self._done.append((step, before))
