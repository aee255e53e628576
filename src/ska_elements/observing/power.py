"""An element's On, Standby and Off: the order, the sequencing, and what a restart may believe."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ska_elements.actions.devices import Devices, Failures, failure
from ska_elements.actions.language import is_pattern
from ska_elements.model import AdminMode, ElementError, State, Task
from ska_elements.parsing.names import device_name, matcher

COMMANDS = {State.ON: "On", State.STANDBY: "Standby", State.OFF: "Off"}
_NO_EVIDENCE = (None, State.UNKNOWN, State.INIT, State.FAULT, State.DISABLE)
_MOST_NAMED = 10


def name_or_pattern(text: str) -> str:
    """Read a device's name, or a pattern with `*` or `?`."""
    return text.lower() if is_pattern(text) else device_name(text)


def parse_stage(text: str) -> tuple[str, ...]:
    """Read one line of PowerOrder: names or patterns, apart by spaces or commas."""
    return tuple(map(name_or_pattern, text.replace(",", " ").split()))


def stages(children: Iterable[str], order: Iterable[Sequence[str]]) -> list[list[str]]:
    """Group children in the order for On. The first line that matches counts; others go last."""
    rest, groups = list(children), []
    for patterns in order:
        matches = matcher(patterns)
        groups.append([name for name in rest if matches(name)])
        rest = [name for name in rest if not matches(name)]
    return [group for group in (*groups, rest) if group]


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a command has got."""

    percent: int = 0
    done: tuple[str, ...] = ()
    failed: tuple[str, ...] = ()
    """Each child with its cause."""


@dataclass(frozen=True, slots=True)
class Switched:
    """The State that a command reached, and the children that it brought there."""

    state: State = State.STANDBY
    children: tuple[str, ...] = ()

    def to_lines(self) -> list[str]:
        return [self.state.name, *self.children]

    @classmethod
    def from_lines(cls, lines: Sequence[str]) -> "Switched":
        """Read what `to_lines` wrote. Anything else means that nothing has been switched."""
        state = State.__members__.get(lines[0]) if lines else None
        return cls(state, tuple(lines[1:])) if state in (State.ON, State.OFF) else cls()

    def judge(self, states: Mapping[str, State | None]) -> tuple[State, str]:
        """Give the State that the children bear out now, and why if it is another.

        `states` has the children that count, with None for one that does not answer. One that is
        otherwise gives STANDBY, as for a new master. One that cannot tell gives UNKNOWN.
        """
        seen = {name: states[name] for name in self.children if name in states}
        was = f"The element was {self.state.name}, but"
        if against := [
            f"{name} is {state.name}"
            for name, state in seen.items()
            if state is not None and state not in _NO_EVIDENCE and not self._agrees(state)
        ]:
            return State.STANDBY, f"{was} {_some(against)}"
        if silent := [name for name, state in seen.items() if state in _NO_EVIDENCE]:
            return State.UNKNOWN, f"{was} that is not confirmed by {_some(silent)}"
        return self.state, ""

    def _agrees(self, state: State) -> bool:
        if self.state is State.ON:  # A device that is on may be MOVING, RUNNING or OPEN.
            return state not in (State.OFF, State.STANDBY)
        return state is self.state


class Power:
    """Sends On, Standby or Off to an element's children, stage by stage."""

    def __init__(
        self,
        devices: Devices,
        children: Sequence[str],
        order: Sequence[Sequence[str]] = (),
        past_failures: bool = False,
        show: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        self._devices = devices
        self._children = children
        self._order = order
        self._past_failures = past_failures
        self._show = show
        self._lacking: set[tuple[str, State]] = set()
        """Each child and goal for which it is known that the child has no command."""

    def of(self, children: Sequence[str], order: Sequence[Sequence[str]]) -> "Power":
        """Make the same for other children. A command that is running keeps its own."""
        return Power(self._devices, children, order, self._past_failures, self._show)

    def is_done(self, goal: State, states: Mapping[str, State | None]) -> bool:
        """Whether each of some children is known to be there already, or has no such command."""
        there = (State.ON, State.ALARM) if goal is State.ON else (goal,)
        return all(s in there or (name, goal) in self._lacking for name, s in states.items())

    def switch(self, task: Task, present: State, goal: State) -> Switched:
        """Take the ONLINE children to a goal. An ElementError names those that did not go."""
        groups = stages(self._online(task), self._order)
        is_rising = goal is State.ON or (goal is State.STANDBY and present is State.OFF)
        groups = groups if is_rising else groups[::-1]
        total = sum(map(len, groups))
        done: dict[str, None] = {}
        failures: Failures = {}

        def note(child: str, error: ElementError | None) -> None:
            if error:
                failures[child] = error
            else:
                done[child] = None
            task.progress(percent := 100 * len(done) // total)
            causes = tuple(f"{name}: {why}" for name, why in failures.items())
            self._show(Progress(percent, tuple(done), causes))

        for group in groups:
            if not failures or (self._past_failures and not is_rising):
                jobs = {child: functools.partial(self._send, task, child, goal) for child in group}
                self._devices.in_parallel(task, jobs, note)
        if failures:
            left = [c for group in groups for c in group if c not in failures and c not in done]
            tail = f". Not attempted: {', '.join(left)}" if left else ""
            error = failure(failures)
            raise ElementError(error.reason, f"{COMMANDS[goal]} failed for {error}{tail}")
        self._show(Progress(100, tuple(done)))
        return Switched(goal, tuple(child for child in done if (child, goal) not in self._lacking))

    def _online(self, task: Task) -> list[str]:
        # Asked now, since one that an engineer has just taken must be left alone.
        modes = self._devices.admin_modes(task, self._children)
        silent = (child for child in self._children if child not in modes)
        modes |= {child: self._devices.memorized_admin_mode(child) for child in silent}
        return [child for child in self._children if modes[child] is AdminMode.ONLINE]

    def _send(self, task: Task, child: str, goal: State) -> None:
        self._lacking.discard((child, goal))
        try:
            self._devices.call(task, child, COMMANDS[goal])
        except ElementError as error:
            if error.reason != "API_CommandNotFound":
                raise
            self._lacking.add((child, goal))


def _some(items: Sequence[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
