"""The action `wait`, which reads a formula's inputs until it holds."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ska_elements.actions.devices import Devices, Labelled
from ska_elements.actions.language import Wait
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula
from ska_elements.formula.live import Board, Timer
from ska_elements.formula.values import Unknown
from ska_elements.model import ElementError, Task
from ska_elements.parsing.names import matcher

PERIOD = 0.1
_MOST_SHOWN = 5


class TimedOut(ElementError):
    """A formula did not hold in time. `why` has its inputs' values, or what is unknown."""

    def __init__(self, text: str, why: str) -> None:
        super().__init__("TimedOut", text)
        self.why = why


def wait_for(
    task: Task,
    devices: Devices,
    wait: Wait,
    formula: Formula,
    progress: Callable[[float], None] = lambda share: None,
    others_acted: float = -math.inf,
) -> None:
    """Return once a formula holds, or raise ElementError. `progress` gets the share of time used.

    An instrument accepts `slew` first and clears `on_target` a moment later, and it may stamp the
    old value with a new time meanwhile. So neither a new read nor a new timestamp shows that a
    value follows from the last action. It does if the formula has been false since and every
    input has changed. Otherwise it counts only after the settling time, which is how a dish that
    was on target already, and never reports anything new, is accepted. `others_acted` is when
    someone else may have sent an action, by `time.monotonic`.
    """
    started = time.monotonic()
    deadline = started + wait.within
    settled = min(max(devices.last_action, others_acted) + wait.settle, deadline)
    probe = Probe(devices, formula)
    has_been_false = False
    while True:
        asked = time.monotonic()
        verdict = probe.evaluate(task)
        has_been_false |= verdict is False
        if verdict is True and (asked >= settled or (has_been_false and probe.all_changed)):
            return
        if asked >= deadline:
            why = explain(probe.binding)
            text = f"{formula.text} did not hold within {wait.within:g} s: {why}"
            raise TimedOut(text, why)
        progress((asked - started) / wait.within)
        task.sleep(min(PERIOD, max(deadline - time.monotonic(), 0)))


def explain(binding: Binding) -> str:
    """Say why a formula is not true: what is unknown, or else the values of its inputs."""
    if isinstance(verdict := binding.verdict(), Unknown):
        return verdict.reason
    # Of two hundred dishes, name those that are not on target.
    cells = sorted(binding.inputs(), key=lambda cell: cell.value is not False)
    shown = [f"{cell.name} is {_shown(cell.value)}" for cell in cells[:_MOST_SHOWN]]
    return ", ".join(shown + ["..."] * (len(cells) > _MOST_SHOWN)) or "it is false"


def _shown(value: Any) -> str:
    if isinstance(value, Unknown):
        return "unknown"
    return (
        str(value).lower() if isinstance(value, bool) else str(getattr(value, "label", value))[:80]
    )


class Probe:
    """Evaluates a formula from reads. Unlike an event, a read cannot have been on its way."""

    def __init__(self, devices: Devices, formula: Formula) -> None:
        self._devices = devices
        self._board = Board(self)
        self.binding = Binding(self._board, formula, lambda: None)
        self._first: dict[str, str] = {}
        self._changed: set[str] = set()

    @property
    def all_changed(self) -> bool:
        """Whether each input has had more than one value."""
        return all(cell.name in self._changed for cell in self.binding.inputs())

    def now(self) -> float:
        return time.time()

    def later(self, delay: float, function: Callable[[], object], /) -> Timer:
        return Future()  # Each evaluation starts afresh, so none has to be woken.

    def evaluate(self, task: Task) -> bool | Unknown:
        """Read the inputs, each device side by side, and give the verdict."""
        self._match_attributes()
        names: dict[str, list[str]] = {}
        for cell in self.binding.inputs():
            names.setdefault(cell.device, []).append(cell.name)
        news: dict[str, Labelled] = {}

        def read(device: str) -> None:
            attributes = [name.rpartition("/")[2] for name in names[device]]
            news.update(zip(names[device], self._devices.readings(device, attributes), strict=True))

        jobs = {device: functools.partial(read, device) for device in names}
        for device, error in self._devices.in_parallel(task, jobs).items():
            raise ElementError(error.reason, f"{device}: {error}")
        for name, (reading, labels) in news.items():
            self._board.update(name, reading, labels)
            value = repr(reading.value)
            if reading.value is not None and self._first.setdefault(name, value) != value:
                self._changed.add(name)
        for summary in self.binding.summaries.values():
            summary.reset()
        return self.binding.verdict()

    def _match_attributes(self) -> None:
        for cell in self.binding.cells.values():
            if cell.members == {}:
                with contextlib.suppress(ElementError):
                    names = (
                        f"{cell.device}/{a.lower()}" for a in self._devices.attributes(cell.device)
                    )
                    self._board.set_members(cell.name, filter(matcher([cell.name]), names))
