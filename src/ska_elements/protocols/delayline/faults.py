"""Faults as attributes. No message says that a fault has ended, so each is latched."""

import time
from typing import NamedTuple

from ska_elements.model import DataType, Point
from ska_elements.parsing.text import printable
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.fits.records import LogRecord
from ska_elements.protocols.delayline.messages import LogType

MAX_NAMES = 64
LEVELS = ("NONE", "FAULT", "SEVERE_FAULT")


class _Fault(NamedTuple):
    level: int
    text: str
    raised: float


class Faults:
    """One subsystem's faults. The loss of the subsystem is one, and ends by itself."""

    def __init__(self, client: str, board: Board) -> None:
        self.lost = ""
        self._client, self._board = client, board
        self._active: dict[str, _Fault] = {}
        self._names: set[str] = set()
        about = f"The gravest fault of {client}. Its loss is a severe fault."
        board.define(Point(f"{client}.faultLevel", DataType.ENUM, about, labels=LEVELS))
        board.define(Point(f"{client}.connected", DataType.BOOL, f"Whether {client} is heard."))
        self._show()

    @property
    def level(self) -> int:
        return 2 if self.lost else max((fault.level for fault in self._active.values()), default=0)

    @property
    def lines(self) -> list[str]:
        latched = [f"{self._client} reported {fault.text}" for fault in self._active.values()]
        return [self.lost, *latched] if self.lost else latched

    def set_lost(self, reason: str) -> None:
        self.lost = reason
        self._show()

    def latch(self, record: LogRecord) -> None:
        name, colon, _ = record.text.partition(":")
        name = printable(name.strip())[:64] if colon and name.strip() else "Unnamed"
        if name not in self._names and len(self._names) >= MAX_NAMES:
            name = "Other"
        if name not in self._names:
            self._names.add(name)
            about = f"Whether {self._client} has reported this fault since it was last cleared."
            self._board.define(Point(self._point(name), DataType.BOOL, about))
        level = 2 if record.type is LogType.SEVERE_FAULT else 1
        level = max(level, self._active[name].level) if name in self._active else level
        self._active[name] = _Fault(level, printable(record.text[:200]), time.monotonic())
        self._show()

    def clear(self, older_than: float = 0) -> None:
        limit = time.monotonic() - older_than
        if any(fault.raised <= limit for fault in self._active.values()):
            self._active = {name: f for name, f in self._active.items() if f.raised > limit}
            self._show()

    def remove_all(self, reason: str) -> None:
        own = (f"{self._client}.faultLevel", f"{self._client}.connected")
        for name in (*own, *map(self._point, self._names)):
            self._board.remove(name, reason)

    def _point(self, name: str) -> str:
        return f"{self._client}.fault.{name}"

    def _show(self) -> None:
        self._board.show(f"{self._client}.faultLevel", self.level)
        self._board.show(f"{self._client}.connected", not self.lost)
        for name in self._names:
            self._board.show(self._point(name), name in self._active)
