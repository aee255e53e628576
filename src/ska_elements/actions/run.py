"""Carries out the steps of one command, and takes them back."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from ska_elements.actions.devices import Devices, Failures, Jobs, failure
from ska_elements.actions.steps import Step, by_device
from ska_elements.actions.waiting import wait_for
from ska_elements.model import AdminMode, ElementError, Task

_PART_WAY = ("Failed", "OutcomeUnknown")
"""A long-running command that failed, and a request with no reply. All others are refusals."""


class Run:
    """One command's dealings with devices: side by side, and in order for each one.

    Devices in MAINTENANCE are driven only for `maintenance`, and disabled ones never. They are
    skipped, unless they are `required`: then they fail.

    A wait divides the steps: it begins when all before it have ended, on whichever device, and
    nothing after it is sent unless it succeeds. `show_wait` is told its formula, and then "".
    """

    def __init__(
        self,
        task: Task,
        devices: Devices,
        maintenance: bool,
        required: Collection[str] = (),
        show_wait: Callable[[Task, str], None] = lambda task, formula: None,
    ) -> None:
        self.task = task
        self.touched: set[str] = set()
        """The devices on which a step has, or may have, taken effect."""
        self.others_acted = -math.inf
        """When someone else may have driven the same devices, for the settling time of a wait."""
        self._done: list[tuple[Step, list[Any] | None]] = []
        """The steps that were carried out, each write with the words that would restore it."""
        self._devices = devices
        self._required = required
        self._show_wait = show_wait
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
        progress: Callable[[float], None] | None = None,
        *,
        others_last: bool = False,
        past_failures: bool = True,
    ) -> Failures:
        """Carry out steps, and give the devices that failed.

        The other jobs run beside the steps before the first wait, or with `others_last` beside
        those after the last. A wait that fails is a failure of the devices that it reads, and of
        those whose steps it held back.
        """
        stages = _stages(steps)
        report = progress or (self._report if len(stages) > 1 else lambda share: None)
        jobs_at = len(stages) - 1 if others_last else 0
        work = [
            stage
            if isinstance(stage, Step)
            else self._jobs(stage, others if at == jobs_at else None)
            for at, stage in enumerate(stages)
        ]
        # A wait is mostly what takes the time, so it counts for as much as all the devices.
        drives = sum(len(each) for each in work if not isinstance(each, Step))
        sizes = [max(drives, 1) if isinstance(each, Step) else len(each) for each in work]
        failures: Failures = {}
        for at, each in enumerate(work):

            def advance(share: float, at: int = at) -> None:
                report((sum(sizes[:at]) + share * sizes[at]) / sum(sizes))

            if not isinstance(each, Step):
                failures |= self._side_by_side(each, failures.keys(), advance)
            elif failures and not past_failures:
                break
            elif error := self._wait(each, failures.keys(), advance):
                later = work[at + 1 :] if past_failures else []
                names = (n for s in later for n in (s.devices if isinstance(s, Step) else s))
                held_back = ElementError("NotSent", "its next action waits for that")
                news = dict.fromkeys(each.devices or ["wait"], error)
                return failures | {
                    name: news.get(name, held_back)
                    for name in (*news, *names)
                    if name not in failures
                }
        return failures

    def run(
        self,
        steps: Iterable[Step],
        others: Jobs | None = None,
        progress: Callable[[float], None] | None = None,
        *,
        others_last: bool = False,
    ) -> None:
        """As `attempt`, but no wait begins after a failure, which raises ElementError."""
        if failures := self.attempt(
            steps, others, progress, others_last=others_last, past_failures=False
        ):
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
        # An earlier configuration is not back until all its waits hold, whatever they read.
        every_wait = same_action and bool(self.touched)
        return steps + [
            step
            for step in replay
            if self.touched.intersection(step.devices) or (step.action.wait and every_wait)
        ]

    def _report(self, share: float) -> None:
        self.task.progress(100 * share)

    def _jobs(self, steps: list[Step], others: Jobs | None) -> Jobs:
        own, sequences = others or {}, by_device(steps)

        def drive(device: str) -> None:
            self._drive(sequences.get(device, []))
            if device in own:
                own[device]()

        return {name: functools.partial(drive, name) for name in (*sequences, *own)}

    def _side_by_side(
        self, jobs: Jobs, failed: Collection[str], progress: Callable[[float], None]
    ) -> Failures:
        left = {name: job for name, job in jobs.items() if name not in failed}
        ended = iter(range(1, len(left) + 1))
        return self._devices.in_parallel(
            self.task, left, lambda *_: progress(next(ended) / len(left))
        )

    def _wait(
        self, step: Step, failed: Collection[str], progress: Callable[[float], None]
    ) -> ElementError | None:
        """Wait, but not for the devices that were skipped as out of service."""
        wait, scope = step.action.wait, step.scope
        assert wait
        assert scope
        own = [name for name in step.devices if name in scope.own and name not in failed]
        self._devices.in_parallel(self.task, {n: functools.partial(self._serves, n) for n in own})
        skipped = {name for name in own if name in self._modes and not self._serves(name)}
        named = skipped.intersection(step.action.named_devices)
        if any(scope.is_driven(name, step.action.event) for name in named):
            return None
        try:
            if formula := scope.bind(
                wait.condition, self._devices, lambda names: [n for n in names if n not in skipped]
            ):
                self._show_wait(self.task, formula.text)
                wait_for(self.task, self._devices, wait, formula, progress, self.others_acted)
        except ElementError as error:
            return error
        except ValueError as error:
            return ElementError("Failed", str(error))
        finally:
            self._show_wait(self.task, "")
        return None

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


def _stages(steps: Iterable[Step]) -> list[list[Step] | Step]:
    """Give the steps between the waits, and the waits, in turn. It begins and ends with a list."""
    drives: list[Step] = []
    stages: list[list[Step] | Step] = [drives]
    for step in steps:
        if step.action.wait:
            stages += [step, drives := []]
        else:
            drives.append(step)
    return stages
