"""The inputs of formulas, as they change. Everything here runs on one thread."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from ska_elements.formula.binding import Binding
from ska_elements.formula.cell import Cell
from ska_elements.formula.compiler import Formula
from ska_elements.formula.deadline import Deadline
from ska_elements.formula.values import Lack, Unknown
from ska_elements.model import AdminMode, Reading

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
        self.bindings_of: Callable[[str], Iterable[Binding]] = lambda tag: ()
        """Gives the formulas of another alarm, for those that refer to it."""
        self.deadlines = 0
        """How many are pending."""
        self.is_doubting = False
        """Whether formulas are being told of doubts, which are no news: older news may follow."""
        self._devices: dict[str, dict[str, Cell]] = {}
        self._awaited: set[str] = set()
        self._past: float | None = None
        self._starting = False

    def open(self, cell: Cell) -> Cancel | None:
        """Start following an attribute or a pattern, and return the way to stop."""
        return None

    def delivery(self, name: str) -> dict[str, bool]:
        """Say how an attribute's news arrives."""
        return {"polled": False, "thresholded": False}

    def steady(self) -> float:
        """Read a clock that cannot be set."""
        return self.clock.now()

    def is_behind(self, cell: Cell, moment: float) -> bool:
        """Whether news of an input from before a moment of `steady` may be on its way."""
        return False

    def uncertainty(self, cell: Cell) -> float:
        """The seconds by which an input's news may have happened later than it seems to have."""
        return 0.0

    def moment(self) -> float:
        """When the news in hand happened, by `steady`; between news, the present."""
        return self.steady() if self._past is None else self._past

    @contextlib.contextmanager
    def at(self, moment: float) -> Iterator[None]:
        """Evaluate as if it were an earlier moment."""
        outer, self._past = self._past, moment
        try:
            yield
        finally:
            self._past = outer

    def begin_grace(self) -> None:
        """Await, and do not fail, the inputs that have had no value yet. They may be starting."""
        self._starting = True

    def end_grace(self) -> None:
        self._starting = False
        cells = [cell for cell in self.cells.values() if cell.deferred_failure]
        for cell in cells:
            cell.show_deferred_failure()
        for cell in cells:
            cell.notify()
        self.settled()

    def follow(self, formula: Formula, callback: Callable[[Reading], None]) -> Binding:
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

    def update(
        self,
        name: str,
        reading: Reading,
        labels: tuple[str, ...] = (),
        happened: float | None = None,
    ) -> None:
        """Take an input's news, which happened at a moment of `steady`, or just now."""
        if not (cell := self.cells.get(name)):
            return
        steady = self.steady()
        happened = steady if happened is None else happened
        put_off = self._expire_before(cell, happened) if self.deadlines else None
        cell.take(reading, labels, self.clock.now() - (steady - happened))
        if self._starting:
            cell.defer_failure()
        self._past = happened
        try:
            cell.notify()
            for deadline, verdict in put_off.items() if put_off else ():
                if deadline.binding.verdict() is not verdict:
                    deadline.expire()
            self.settled()
        finally:
            self._past = None

    def set_doubts(self, doubts: dict[str, str]) -> None:
        """Say why some inputs' news cannot be relied on to be complete and timely, or nothing.

        Their values are still used, since late news of a fault is better than none.
        """
        self.is_doubting = True
        try:
            for name, reason in doubts.items():
                cell = self.cells.get(name)
                if cell and reason != (cell.doubt.reason if cell.doubt else ""):
                    cell.doubt = Unknown(reason) if reason else None
                    cell.notify()
            self.settled()
        finally:
            self.is_doubting = False

    def set_members(self, name: str, matches: Iterable[str], doubt: Unknown | None = None) -> None:
        """Say what a pattern matches, and with `doubt` why there may be more."""
        pattern = self.cells[name]
        old = pattern.members or {}
        pattern.members = {
            match: self.listen(match, pattern, pattern.relay) for match in sorted(matches)
        }
        for match in old.keys() - pattern.members.keys():
            self.release(old[match], pattern)
        if doubt is None and not pattern.members:
            doubt = Unknown(f"no attribute matches {name}")
        pattern.lacking = {member: None for member in pattern.members.values() if member.lacks}
        pattern.value = pattern.latest = doubt
        pattern.deferred_failure = None
        if self._starting:
            pattern.defer_failure()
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

    def known_mode(self, device: str) -> AdminMode | None:
        """Give the adminMode of a device that has inputs, unless it is still awaited."""
        return None if device in self._awaited else self.modes.get(device, AdminMode.ONLINE)

    def devices_in(self, mode: AdminMode) -> list[str]:
        """List the devices that have inputs and are in a mode other than ONLINE."""
        return sorted(
            name for name in self._devices.keys() & self.modes if self.modes[name] is mode
        )

    def _expire_before(self, cell: Cell, moment: float) -> dict[Deadline, bool | Unknown]:
        """Let the deadlines pass that were due before an input's news.

        A delay is put off while older news of its cause is waiting, which may yet cancel it. Those
        are returned with their verdicts: one must pass after all if this news would end it.
        """
        put_off: dict[Deadline, bool | Unknown] = {}
        while passed := [each for each in _passed(cell, moment) if each not in put_off]:
            first = min(passed, key=lambda deadline: deadline.due)
            if first.cause and first.cause is not cell and self.is_behind(first.cause, first.due):
                put_off[first] = first.binding.verdict()
            else:
                first.expire()
        return put_off

    def _apply_mode(self, cell: Cell) -> None:
        if cell.name.endswith("/adminmode"):
            return
        if mode := self.modes.get(cell.device):
            cell.cover(Unknown(f"{cell.device} is {mode.name}", Lack.SET_ASIDE))
        elif cell.device in self._awaited:
            cell.cover(Unknown(f"waiting for {cell.name}", Lack.AWAITED))
        else:
            cell.cover(None)


def _passed(cell: Cell, before: float) -> list[Deadline]:
    """Find the deadlines that have passed, among the formulas that use a cell."""
    owners = [*cell.listeners]
    owners += [user for owner in owners if isinstance(owner, Cell) for user in owner.listeners]
    return [
        deadline
        for owner in owners
        if isinstance(owner, Binding)
        for deadline in owner.deadlines
        if deadline.due <= before
    ]
