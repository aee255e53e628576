"""Watches the devices that rules act on, so that a mistake shows before the storm."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ska_elements.actions.language import Action, is_pattern
from ska_elements.alarms.rules.rule import Rule
from ska_elements.formula.cell import Cell
from ska_elements.formula.live import Board, Timer
from ska_elements.formula.values import Lack, Unknown
from ska_elements.model import State

RECHECK_FAULTY = 2.0
RECHECK_SOUND = 60.0
_NOT_READY = (State.INIT, State.UNKNOWN, State.FAULT, State.DISABLE)

Faults = Mapping[Action, str]
"""Why each of some actions cannot be carried out."""


class Inspector(Protocol):
    def inspect(
        self, device: str, actions: Collection[Action], ended: Callable[[Faults], None]
    ) -> None:
        """Ask a device whether it takes some actions. `ended` is called on the board's thread."""


@dataclass(eq=False)
class _Target:
    """A device, or a pattern of devices, which has no State to follow."""

    name: str
    rules: dict[str, tuple[str, list[Action]]] = field(default_factory=dict)
    """By each rule's key, its tag and its actions on this device."""
    state: Cell | None = None
    seen: object = None
    is_ready: bool = False
    faults: Faults = field(default_factory=dict)
    timer: Timer | None = None
    is_asked: bool = False
    ask_again: bool = False


class Targets:
    """Each is inspected when its State changes, as a bridge's does once it has its commands.

    `changed` is called when `problems` may have, and `moved` for each rule of a device whose State
    or adminMode has, with whether it has just become ready.
    """

    def __init__(
        self,
        board: Board,
        inspector: Inspector,
        changed: Callable[[], None],
        moved: Callable[[str, bool], None],
    ) -> None:
        self._board, self._inspector = board, inspector
        self._changed, self._moved = changed, moved
        self._targets: dict[str, _Target] = {}
        self._names: dict[str, list[str]] = {}
        self._is_running = False

    def resume(self) -> None:
        self._is_running = True
        for target in self._targets.values():
            self._inspect_in(target, 0)

    def pause(self) -> None:
        self._is_running = False
        for target in self._targets.values():
            target.faults = {}

    def set(self, key: str, rule: Rule | None) -> None:
        """Take note of a rule that is new or changed, or with None of one that has gone."""
        wanted: dict[str, list[Action]] = {}
        for action in rule.actions if rule else ():
            for name in action.named_devices if action.wait else [action.devices]:
                wanted.setdefault(name, []).append(action)
        for name in self._names.pop(key, ()):
            target = self._targets[name]
            del target.rules[key]
            if not target.rules and name not in wanted:
                del self._targets[name]
                if target.state:
                    self._board.release(target.state, self)
        if rule and wanted:
            self._names[key] = list(wanted)
            for name, actions in wanted.items():
                target = self._targets.get(name) or self._add(name)
                target.rules[key] = rule.tag, actions
                self._inspect_in(target, 0)

    def problems(self) -> list[str]:
        found = []
        for target in self._targets.values():
            value = target.state.value if target.state else None
            if isinstance(value, Unknown):
                if value.lack is Lack.FAILED:
                    tag, _ = next(iter(target.rules.values()))
                    more = f" and {len(target.rules) - 1} more" * (len(target.rules) > 1)
                    found.append(f"{tag}{more}: {value.reason}")
            elif target.faults:
                found += (
                    f"{tag}: {target.faults[action]}"
                    for tag, actions in target.rules.values()
                    for action in actions
                    if action in target.faults
                )
        return list(dict.fromkeys(found))

    def _add(self, name: str) -> _Target:
        target = self._targets[name] = _Target(name)
        if not is_pattern(name):
            target.state = self._board.listen(f"{name}/state", self, self._told)
        return target

    def _told(self, cell: Cell) -> None:
        target, value = self._targets[cell.device], cell.value
        seen = (value.lack, value.reason) if isinstance(value, Unknown) else value
        if seen == target.seen:
            return
        was_ready, target.seen = target.is_ready, seen
        target.is_ready = not isinstance(value, Unknown) and value not in _NOT_READY
        for key in target.rules:
            self._moved(key, target.is_ready and not was_ready)
        self._inspect_in(target, 0)
        self._changed()

    def _inspect_in(self, target: _Target, seconds: float) -> None:
        if target.timer:
            target.timer.cancel()
        target.timer = self._board.clock.later(seconds, lambda: self._inspect(target))

    def _inspect(self, target: _Target) -> None:
        value = target.state.value if target.state else None
        if not self._is_running or self._targets.get(target.name) is not target:
            return
        if isinstance(value, Unknown):
            target.faults = {}
            return
        if target.is_asked:
            target.ask_again = True
            return

        def ended(faults: Faults) -> None:
            again, target.is_asked, target.ask_again = target.ask_again, False, False
            if self._is_running and faults != target.faults:
                target.faults = faults
                self._changed()
            is_unsettled = faults or value in (State.INIT, State.UNKNOWN)
            pause = RECHECK_FAULTY if is_unsettled else RECHECK_SOUND
            self._inspect_in(target, 0 if again else pause)

        target.is_asked = True
        actions = {action for _, actions in target.rules.values() for action in actions}
        self._inspector.inspect(target.name, actions, ended)
