"""Formulas bound to inputs that change. Everything here runs on one thread."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from ska_elements.formula.cell import Cell
from ska_elements.formula.compiler import Formula
from ska_elements.formula.deadline import Deadline
from ska_elements.formula.summaries import Summary
from ska_elements.formula.tree import depends_on
from ska_elements.formula.values import Lack, Unknown, truth
from ska_elements.model import AdminMode, Quality, Reading
from ska_elements.model.reading import worse

Cancel = Callable[[], None]
MAX_DECIDING = 10
"""The most members of one pattern that `Binding.deciding` names."""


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
        for name, reason in doubts.items():
            cell = self.cells.get(name)
            if cell and reason != (cell.doubt.reason if cell.doubt else ""):
                cell.doubt = Unknown(reason) if reason else None
                cell.notify()
        self.settled()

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


class Binding:
    """One formula on a board. `changed` is called when its result may have changed."""

    __slots__ = (
        "_changed",
        "_news",
        "_news_at",
        "_wake_up",
        "board",
        "cells",
        "deadlines",
        "formula",
        "item",
        "only",
        "stamp",
        "summaries",
    )

    def __init__(self, board: Board, formula: Formula, changed: Callable[[], None]) -> None:
        self.formula = formula
        self.item: Any = None
        self.stamp = 0.0
        """The source's time of the news that last concerned the formula."""
        self.only: Cell | None = None
        self.summaries: dict[object, Summary] = {}
        self.deadlines: list[Deadline] = []
        """Its own, and those of the formulas that refer to its alarm."""
        self.board = board
        self._changed = changed
        self._wake_up: Deadline | None = None
        self._news: Cell | None = None
        self._news_at = board.moment()
        self.cells = {name: board.listen(name, self, self._told) for name in formula.inputs}
        self._start_histories()

    def cancel(self) -> None:
        if self._wake_up:
            self._wake_up.cancel()
        for cell in self.cells.values():
            self.board.release(cell, self)
        self.cells = {}

    def now(self) -> float:
        """The time of day at which the news in hand happened."""
        board = self.board
        return board.clock.now() - (board.steady() - self._moment())

    def after(self, seconds: float, function: Callable[[], object]) -> Deadline:
        """Call a function some seconds after the news in hand happened."""
        board, cause = self.board, self._news
        latest = min(board.moment() + (board.uncertainty(cause) if cause else 0), board.steady())
        return Deadline(self, self._moment() + seconds, function, cause, latest + seconds)

    def upstream(self) -> list["Binding"]:
        """List this binding and those of the alarms that it refers to, however indirectly."""
        found = [self]
        for binding in found:
            for name, cell in binding.cells.items():
                if not cell.device:
                    others = self.board.bindings_of(name.removesuffix(".state"))
                    found += [other for other in others if other not in found]
        return found

    def wake_in(self, seconds: float) -> None:
        due = self._moment() + min(seconds, 3600)
        if due < (self._wake_up.due if self._wake_up else math.inf):
            if self._wake_up:
                self._wake_up.cancel()
            self._wake_up = Deadline(self, due, self._wake)

    def take_over(self, earlier: "Binding") -> None:
        """Keep the running delays of the binding that this one replaces."""
        for deadline in [each for each in earlier.deadlines if each is not earlier._wake_up]:
            if deadline.binding is earlier:
                deadline.move_to(self)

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

    def deciding(self) -> Iterator[Cell]:
        """Give the inputs that explain the result: of a pattern, only a few members."""
        for cell in self.cells.values():
            if cell.members is None:
                yield cell
                continue
            summaries = [each for each in self.summaries.values() if each.pattern is cell]
            named: list[Cell | None] = [
                member for summary in summaries for member in summary.deciding()
            ]
            chosen = dict.fromkeys([*(named or [self._news]), *cell.lacking])
            members = (each for each in chosen if each and each.name in cell.members)
            yield from itertools.islice(members, MAX_DECIDING)

    def trouble(self) -> Unknown | None:
        """Find an input that is needed and unavailable, even if the result stands without it."""
        found = None
        for name, needed in self.formula.inputs.items():
            source = self.cells[name]
            for cell in (source, *source.lacking) if source.lacking else (source,):
                value = cell.value
                if isinstance(value, Unknown) and value.lack is not Lack.SET_ASIDE:
                    if value.lack is Lack.AWAITED:
                        found = value
                    elif needed:
                        return value
                elif cell.doubt and not cell.aside:
                    return cell.doubt
        return found

    def absence(self) -> AdminMode | None:
        """Give the adminMode of a device that is set aside, if the formula cannot do without."""
        modes = self.board.modes
        if not modes or not depends_on(self.formula.tree, self._is_aside):
            return None
        found = [modes[cell.device] for cell in self.inputs() if cell.aside]
        return next((mode for mode in found if mode is not AdminMode.MAINTENANCE), found[0])

    def _result(self) -> Any:
        try:
            return self.formula.run(self)
        except Exception as error:  # A value of a kind that nobody foresaw must stop no other rule.
            return Unknown(f"the formula cannot be computed: {error!r}")

    def _moment(self) -> float:
        # Late news of one input cannot take the formula back before that of another.
        return max(self.board.moment(), self._news_at)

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
            self._reset_summaries()
        for summary in self.summaries.values():
            if cell.name in (summary.pattern.members or ()):
                summary.changed[cell] = None
        if cell.reading:
            self.stamp = cell.reading.time
        self._news, self._news_at = cell, self._moment()
        self._changed()

    def _reset_summaries(self) -> None:
        for summary in self.summaries.values():
            summary.reset()

    def _wake(self) -> None:
        self._wake_up, self.stamp = None, self.now()
        self._reset_summaries()
        self._changed()
        self.board.settled()
