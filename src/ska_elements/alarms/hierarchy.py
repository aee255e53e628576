"""Shows the alarms of child handlers, as suppressed by design unless a rule here takes them up."""

import functools
import json
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from ska_elements.alarms.engine import Engine
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.lists import Lists
from ska_elements.alarms.names import MAX_ALARMS, attribute_of
from ska_elements.formula.cell import Cell
from ska_elements.formula.values import ARRAYS, Lack, Unknown
from ska_elements.model import AdminMode, Quality

_PER_SLICE = 20
"""Attributes added before inputs get their turn."""


class Attributes(Protocol):
    def add_alarm(self, name: str, description: str) -> None: ...
    def remove_alarm(self, name: str) -> None: ...
    def show_alarm(self, name: str, state: AlarmState, quality: Quality) -> None: ...


class Hierarchy:
    def __init__(
        self, engine: Engine, children: Iterable[str], attributes: Attributes, lists: Lists
    ) -> None:
        self.problems: dict[str, str] = {}
        """By child, or by the child's alarm."""
        self.changed: Callable[[], None] = lambda: None
        self._engine, self._board = engine, engine.board
        self._attributes, self._lists = attributes, lists
        children = list(dict.fromkeys(children))
        short = {child: "/".join(child.split("/")[-3:]) for child in children}
        uses = Counter(short.values())
        self._prefixes = {
            child: short[child] if uses[short[child]] == 1 else child.removeprefix("tango://")
            for child in children
        }
        self._mirrors: dict[str, dict[str, tuple[Cell, str]]] = {child: {} for child in children}
        self._revision = -1
        self._unshown: dict[Cell, tuple[str, str]] = {}
        engine.settled = self._show_news
        for child in children:
            self._board.listen(f"{child}/alarmlist", self, self._discover)

    def review(self) -> None:
        """Look again at which alarms are escalated, if rules or wildcards have changed."""
        if self._revision != self._board.revision:
            self._revision = self._board.revision
            for mirrors in self._mirrors.values():
                for tag, (cell, name) in mirrors.items():
                    self._show(tag, name, cell)

    def _discover(self, cell: Cell) -> None:
        child, mirrors = cell.device, self._mirrors[cell.device]
        lost = cell.value if isinstance(cell.value, Unknown) and not cell.aside else None
        if not isinstance(cell.latest, (Unknown, *ARRAYS)):
            lost = Unknown(f"{cell.name} is not a list of tags")
        self._engine.failures.report(child, lost)
        self.problems.pop(child, None)
        if lost and lost.lack is Lack.FAILED:
            self.problems[child] = lost.reason
        if isinstance(cell.latest, ARRAYS):
            tags = dict.fromkeys(map(str, cell.latest))
            for tag in mirrors.keys() - tags.keys():
                gone, name = mirrors.pop(tag)
                self._board.release(gone, self)
                self._unshown.pop(gone, None)
                self._attributes.remove_alarm(name)
                self._lists.put(gone.name, {})
            for key in [key for key in self.problems if key.startswith(f"{child}/")]:
                if key.removeprefix(f"{child}/") not in tags:
                    del self.problems[key]
            new = [t for t in tags if t not in mirrors and f"{child}/{t}" not in self.problems]
            for tag in new[:_PER_SLICE]:
                self._mirror(child, tag)
            if len(new) > _PER_SLICE:
                self._board.clock.later(0, lambda: self._discover(cell))
        self.changed()

    def _mirror(self, child: str, tag: str) -> None:
        source = f"{child}/{attribute_of(tag)}"
        name = attribute_of(f"{self._prefixes[child]}/{tag}")
        try:
            if sum(map(len, self._mirrors.values())) >= MAX_ALARMS:
                raise ValueError(f"a handler shows at most {MAX_ALARMS:,} alarms of its children")
            self._attributes.add_alarm(name, f"Follows {source}, if a rule here escalates it.")
        except ValueError as error:
            self.problems[f"{child}/{tag}"] = f"{source} is not shown: {error}"
            return
        cell = self._board.listen(source.lower(), self, functools.partial(self._note, tag, name))
        self._mirrors[child][tag] = cell, name
        self._show(tag, name, cell)

    def _note(self, tag: str, name: str, cell: Cell) -> None:
        """The rule that escalates a child's alarm is the urgent one, and goes first."""
        self._unshown[cell] = tag, name

    def _show_news(self) -> None:
        if self._unshown:
            news, self._unshown = self._unshown, {}
            for cell, (tag, name) in news.items():
                self._show(tag, name, cell)

    def _show(self, tag: str, name: str, cell: Cell) -> None:
        reading = cell.reading
        known = reading and isinstance(reading.value, int) and reading.value in range(7)
        at_element = AlarmState(reading.value) if reading and known else None
        escalated = len(cell.listeners) > 1
        state = AlarmState.SUPPRESSED_BY_DESIGN
        if self._board.modes.get(cell.device) is AdminMode.MAINTENANCE:
            state = AlarmState.OUT_OF_SERVICE
        elif escalated and not cell.aside:
            state = AlarmState.NORMAL if at_element is None else at_element
        failure = cell.value.reason if isinstance(cell.value, Unknown) and not cell.aside else ""
        quality = Quality.WARNING if failure else Quality.VALID
        if at_element is None and not state.hidden:
            quality = Quality.INVALID
        self._attributes.show_alarm(name, state, Quality.ALARM if state.abnormal else quality)
        row: dict[str, Any] = {
            "handler": cell.device,
            "tag": tag,
            "attribute": name,
            "state": None if quality is Quality.INVALID else state.name,
            "state_at_element": None if at_element is None else at_element.name,
            "escalated": escalated,
            "failure": failure,
        }
        lines = {"elementAlarms": json.dumps(row)}
        if state is AlarmState.SUPPRESSED_BY_DESIGN:
            lines["suppressedAlarms"] = f"{cell.device}/{tag}"
        self._lists.put(cell.name, lines)
        self.changed()
