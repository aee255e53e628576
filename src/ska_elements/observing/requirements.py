"""The property Requires: conditions that must hold for as long as obsState is READY or later."""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ska_elements.actions.condition import Condition, parse_condition
from ska_elements.actions.fields import Fields, is_given
from ska_elements.actions.language import SETTLING_TIME, Wait, is_pattern
from ska_elements.actions.scope import Scope
from ska_elements.actions.waiting import Probe, TimedOut, explain, wait_for
from ska_elements.formula.binding import Binding
from ska_elements.formula.compiler import Formula
from ska_elements.formula.live import Board
from ska_elements.formula.tree import FormulaError
from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.observing.equipment import Host
from ska_elements.observing.table import CONFIGURED

_STATE = f"(?:{'|'.join(CONFIGURED)})"
_LINE = re.compile(rf"({_STATE}(?:[\s,|]+{_STATE})*):?\s+(.+)", re.IGNORECASE | re.DOTALL)
SCAN_STOPPED = ". The scan was stopped"
"""Ends the report of a broken requirement, if that is so."""


class NotMet(ElementError):
    """A line of Requires does not hold."""

    def __init__(self, state: str, formula: str, why: str) -> None:
        super().__init__("Failed", f"{state} requires {formula}, but {why}")


def reported_as_not_met(health_info: Iterable[str]) -> str:
    """Find the line in which another device tells of a `NotMet`, if there is one."""
    return next((line for line in health_info if re.match(f"{_STATE} requires ", line)), "")


@dataclass(frozen=True, slots=True)
class Requirement:
    """One line of Requires."""

    states: tuple[str, ...]
    condition: Condition


def parse_requirement(text: str) -> Requirement:
    """Read `STATE[,STATE] FORMULA`, or raise ValueError."""
    if not (match := _LINE.fullmatch(text.strip())):
        form = f"STATE[,STATE] FORMULA, where STATE is one of {', '.join(CONFIGURED)}"
        raise ValueError(f'"{text[:200]}" is not of the form {form}')
    try:
        condition = parse_condition(match[2])
    except FormulaError as error:
        raise ValueError(f"formula {error}") from None
    return Requirement(tuple(re.findall(_STATE, match[1].upper())), condition)


def required_devices(text: str) -> list[str]:
    """The devices that a line of Requires names."""
    return [name for name in parse_requirement(text).condition.devices if not is_pattern(name)]


class Requirements:
    """Reads the requirements of a state before it is entered, and then follows their events.

    `on_broken` is called with the cause, under the lock of the host's tasks, at most once for each
    `follow`.
    """

    def __init__(self, host: Host, on_broken: Callable[[NotMet], None]) -> None:
        self._host = host
        self._on_broken = on_broken
        self._formulas: dict[str, list[Formula]] = {}
        """For each state, as they were last verified."""
        self._watches: list[_Watch] = []

    def verify(self, task: Task, state: str, fields: Fields, own: Sequence[str]) -> None:
        """Raise NotMet unless a state's requirements hold, or come to within the settling time."""
        host, formulas = self._host, []
        scope = Scope(fields, own, host.actions)
        serving = (AdminMode.ONLINE, AdminMode.MAINTENANCE)[: 1 + host.maintenance]

        def in_service(names: list[str]) -> list[str]:
            modes = host.devices.admin_modes(task, names)
            return [n for n in names if modes.get(n, AdminMode.ONLINE) in serving] or names

        for condition in (each.condition for each in host.requires if state in each.states):
            missing = [path for path in condition.fields if not is_given(path, fields)]
            if missing and missing == condition.fields:
                continue
            try:
                if missing:
                    raise ValueError(f"{missing[0]} was not given")
                formula = scope.bind(condition, host.devices, in_service)
            except (ValueError, ElementError) as error:
                raise NotMet(state, condition.text, str(error)) from None
            if formula:
                try:
                    wait_for(task, host.devices, Wait(condition, SETTLING_TIME, 0), formula)
                except ElementError as error:
                    why = error.why if isinstance(error, TimedOut) else str(error)
                    raise NotMet(state, formula.text, why) from None
                formulas.append(formula)
        with host.tasks.lock:
            task.check()
            self._formulas[state] = formulas

    def follow(self, state: str | None) -> None:
        """Follow the requirements of this state only, or of none."""
        with self._host.tasks.lock:
            formulas = self._formulas.get(state, []) if state else []
            old, self._watches = (
                self._watches,
                [_Watch(str(state), f, self._break) for f in formulas],
            )
            for watch in old:
                self._host.with_inputs(watch.close)
            for watch in self._watches:
                self._host.with_inputs(watch.open)

    def confirm(self) -> None:
        """Read the requirements that no event has yet shown to hold. It blocks."""
        for watch in self._watches:
            if not watch.has_held:
                probe = Probe(self._host.devices, watch.formula)
                if probe.evaluate(Task("Requires", time.time())) is not True:
                    self._break(watch, explain(probe.binding))

    def _break(self, watch: "_Watch", why: str) -> None:
        with self._host.tasks.lock:
            if watch in self._watches:
                self.follow(None)
                self._on_broken(NotMet(watch.state, watch.formula.text, why))


class _Watch:
    """One formula's events, on the host's worker.

    They start out unknown, and may be older than the read that verified the formula. So they count
    only once they have shown it to hold; until then `Requirements.confirm` reads it.
    """

    def __init__(
        self, state: str, formula: Formula, on_broken: Callable[["_Watch", str], None]
    ) -> None:
        self.state, self.formula = state, formula
        self.has_held = False
        self._on_broken = on_broken
        self._binding: Binding | None = None

    def open(self, board: Board) -> None:
        self._binding = Binding(board, self.formula, self._judge)
        self._judge()

    def close(self, board: Board) -> None:
        if self._binding and self._binding.board is board:
            self._binding.cancel()
        self._binding = None

    def _judge(self) -> None:
        if (binding := self._binding) is None:
            return
        if binding.verdict() is True:
            self.has_held = True
        elif self.has_held:
            self._on_broken(self, explain(binding))
