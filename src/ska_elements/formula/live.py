"""Formulas bound to inputs that change. Everything here runs on one thread."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from ska_elements.formula.cell import Cell
from ska_elements.formula.compiler import Formula
from ska_elements.formula.tree import depends_on
from ska_elements.formula.values import Lack, Unknown, truth
from ska_elements.model import AdminMode, Quality, Reading
from ska_elements.model.reading import worse

Cancel = Callable[[], None]


class Timer(Protocol):
    def cancel(self) -> object: ...


class Clock(Protocol):
    def now(self) -> float: ...
    def later(self, delay: float, function: Callable[[], object], /) -> Timer: ...


class Board:
    """Holds one cell for each input, however many formulas use it.

    It is told of the world through `update`, `set_members` and `set_mode`. A subclass learns what
    is wanted by overriding `open`.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.cells: dict[str, Cell] = {}
        self.modes: dict[str, AdminMode] = {}
        """The devices that are not ONLINE. One that cannot be reached keeps its last mode."""
        self.matches: dict[str, list[str]] = {}
        """What each pattern last matched."""
        self.revision = 0
        """Rises when a cell gains or loses a listener, or its `delivery` is found to differ."""
        self.settled: Callable[[], None] = lambda: None
        """Called when every formula that one piece of news concerns has been told."""
        self.remember: Callable[[str, str, Any], None] = lambda kind, key, value: None
        """Called with each change of `modes` ("mode") and `matches` ("matches")."""
        self._devices: dict[str, dict[str, Cell]] = {}
        self._awaited: set[str] = set()

    def open(self, cell: Cell) -> Cancel | None:
        """Start following an attribute or a pattern, and return the way to stop."""
        return None

    def delivery(self, name: str) -> dict[str, bool]:
        """Say how an attribute's news arrives."""
        return {"polled": False, "thresholded": False}

    def follow(self, formula: Formula, callback: Callable[[Reading], None]) -> "Binding":
        """Report a formula's result now, and whenever an input changes."""
        binding: Binding = Binding(self, formula, lambda: callback(binding.reading()))
        callback(binding.reading())
        return binding

    def listen(self, name: str, owner: object, listener: Callable[[Cell], None]) -> Cell:
        cell = self.cells.get(name)
        if cell is None:
            cell = self.cells[name] = Cell(name)
            if cell.device and cell.members is None:
                self._devices.setdefault(cell.device, {})[name] = cell
                self._apply_mode(cell)
            if cell.device:
                cell.cancel = self.open(cell)
        cell.listeners[owner] = listener
        self.revision += 1
        return cell

    def release(self, cell: Cell, owner: object) -> None:
        del cell.listeners[owner]
        self.revision += 1
        if cell.listeners:
            return
        del self.cells[cell.name]
        for member in (cell.members or {}).values():
            self.release(member, cell)
        siblings = self._devices.get(cell.device, {})
        if siblings.pop(cell.name, None) and not siblings:
            del self._devices[cell.device]
        if cell.cancel:
            cell.cancel()

    def update(self, name: str, reading: Reading, labels: tuple[str, ...] = ()) -> None:
        if cell := self.cells.get(name):
            cell.take(reading, labels, self.clock.now() if cell.histories else 0)
            cell.notify()
            self.settled()

    def set_members(self, name: str, matches: Iterable[str], doubt: Unknown | None = None) -> None:
        """Say what a pattern matches, and with `doubt` why there may be more."""
        pattern = self.cells[name]
        old = pattern.members or {}
        pattern.members = {
            match: self.listen(match, pattern, pattern.notify) for match in sorted(matches)
        }
        for match in old.keys() - pattern.members.keys():
            self.release(old[match], pattern)
        if doubt is None and not pattern.members:
            doubt = Unknown(f"no attribute matches {name}")
        pattern.value = doubt
        if self.matches.get(name) != list(pattern.members):
            self.matches[name] = list(pattern.members)
            self.remember("matches", name, self.matches[name])
        pattern.notify()
        self.settled()

    def forget_matches(self, name: str) -> None:
        """Let a pattern drop the attributes that no longer exist."""
        if self.matches.pop(name, None) is not None:
            self.remember("matches", name, None)

    def await_mode(self, device: str) -> None:
        """Hold back a device's values until `set_mode` says whether they count."""
        self._awaited.add(device)
        for cell in self._devices.get(device, {}).values():
            self._apply_mode(cell)

    def set_mode(self, device: str, mode: AdminMode | None) -> None:
        """Take note of a device's adminMode. None means that it cannot be read."""
        old = self.modes.get(device, AdminMode.ONLINE)
        mode = old if mode is None else mode
        if mode == old and device not in self._awaited:
            return
        self._awaited.discard(device)
        self.modes[device] = mode
        if mode is AdminMode.ONLINE:
            del self.modes[device]
        if mode != old:
            self.remember("mode", device, mode.name if mode else None)
        cells = tuple(self._devices.get(device, {}).values())
        for cell in cells:
            self._apply_mode(cell)
        for cell in cells:
            cell.notify()
        self.settled()

    def devices_in(self, mode: AdminMode) -> list[str]:
        """List the devices that have inputs and are in a mode other than ONLINE."""
        return sorted(
            name for name in self._devices.keys() & self.modes if self.modes[name] is mode
        )

    def _apply_mode(self, cell: Cell) -> None:
        if cell.name.endswith("/adminmode"):
            return
        if mode := self.modes.get(cell.device):
            cell.cover(Unknown(f"{cell.device} is {mode.name}", Lack.SET_ASIDE))
        elif cell.device in self._awaited:
            cell.cover(Unknown(f"waiting for {cell.name}", Lack.AWAITED))
        else:
            cell.cover(None)


class Binding:
    """One formula on a board. `changed` is called when its result may have changed."""

    __slots__ = ("_board", "_changed", "_due", "_timer", "cells", "formula", "item", "stamp")

    def __init__(self, board: Board, formula: Formula, changed: Callable[[], None]) -> None:
        self.formula = formula
        self.item: Any = None
        self.stamp = 0.0
        """The source's time of the news that last concerned the formula."""
        self._board = board
        self._changed = changed
        self._timer: Timer | None = None
        self._due = math.inf
        self.cells = {name: board.listen(name, self, self._told) for name in formula.inputs}
        self._start_histories()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        for cell in self.cells.values():
            self._board.release(cell, self)
        self.cells = {}

    def now(self) -> float:
        return self._board.clock.now()

    def wake_in(self, seconds: float) -> None:
        seconds = min(seconds, 3600)
        if (due := self.now() + seconds) < self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, self._board.clock.later(seconds, self._wake)

    def verdict(self) -> bool | Unknown:
        return truth(self._result())

    def reading(self) -> Reading:
        """Evaluate, with the worst quality and the newest time of the inputs that have a value."""
        value = self._result() if self.absence() is None else self._aside()
        if isinstance(value, Unknown):
            return Reading.invalid(value.reason, self.now())
        if not isinstance(value, int | float):
            return Reading.invalid("the result is text or an array, not a number", self.now())
        readings = [cell.reading for cell in self.inputs() if cell.reading and not cell.aside]
        # The result stands without an input that has failed, but must not look untroubled.
        qualities = {
            Quality.WARNING if r.quality == Quality.INVALID else r.quality for r in readings
        }
        if self.trouble():
            qualities.add(Quality.WARNING)
        newest = max([reading.time for reading in readings], default=self.now())
        return Reading(
            bool(value) if self.formula.boolean else float(value),
            max(newest, self.stamp),
            functools.reduce(worse, qualities, Quality.VALID),
        )

    def inputs(self) -> Iterator[Cell]:
        for cell in self.cells.values():
            yield from (cell,) if cell.members is None else cell.members.values()

    def trouble(self) -> Unknown | None:
        """Find an input that is needed and unavailable, even if the result stands without it."""
        found = None
        for name, needed in self.formula.inputs.items():
            source = self.cells[name]
            for cell in (source, *source.members.values()) if source.members else (source,):
                value = cell.value
                if isinstance(value, Unknown) and value.lack is not Lack.SET_ASIDE:
                    if value.lack is Lack.AWAITED:
                        found = value
                    elif needed:
                        return value
        return found

    def absence(self) -> AdminMode | None:
        """Give the adminMode of a device that is set aside, if the formula cannot do without."""
        modes = self._board.modes
        if not modes or not depends_on(self.formula.tree, self._is_aside):
            return None
        found = [modes[cell.device] for cell in self.inputs() if cell.aside]
        return next((mode for mode in found if mode is not AdminMode.MAINTENANCE), found[0])

    def _result(self) -> Any:
        try:
            return self.formula.run(self)
        except Exception as error:  # A value of a kind that nobody foresaw must stop no other rule.
            return Unknown(f"the formula cannot be computed: {error!r}")

    def _aside(self) -> Unknown:
        return next(cell.stand_in for cell in self.inputs() if cell.aside and cell.stand_in)

    def _is_aside(self, name: str) -> bool:
        cell = self.cells[name]
        if cell.members and cell.value is None:
            return all(member.aside for member in cell.members.values())
        return cell.aside

    def _start_histories(self) -> None:
        for name, window in self.formula.windows:
            if source := self.cells.get(name):
                for cell in (source,) if source.members is None else source.members.values():
                    cell.history(window, self.now())

    def _told(self, cell: Cell) -> None:
        if cell.members is not None:
            self._start_histories()
        if cell.reading:
            self.stamp = cell.reading.time
        self._changed()

    def _wake(self) -> None:
        self._due, self._timer, self.stamp = math.inf, None, self.now()
        self._changed()
        self._board.settled()
