"""Decides when the built-in alarm for input failure rises."""

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from ska_elements.formula.live import Board, Timer
from ska_elements.formula.values import Lack, Unknown

_FORGIVEN = 0.1
"""The seconds of failure that each good second makes up for."""
_SETTLING = 5.0
"""Seconds for which an input that flickered must stay good before its failure ends."""


@dataclass(slots=True)
class _Record:
    """How long an input has lately been failing: `seconds`, as of the moment `at`."""

    seconds: float
    at: float
    failing: bool = False
    flickers: bool = False


class Failures:
    """A failure counts once it has lasted `patience` seconds, so a device may change mode quietly.

    Short failures add up, so one that is interrupted again and again counts too. Those that count
    are remembered, so that a restart does not annunciate them again.
    """

    def __init__(
        self,
        counted: dict[str, str],
        put: Callable[[str, str, Any], None],
        board: Board,
        patience: float,
        drive: Callable[[bool, str], None],
    ) -> None:
        self.changed: Callable[[], None] = lambda: None
        self.annunciated: Callable[[str], None] = lambda key: None
        """Called when a failure that counts has lasted `patience` seconds without a break."""
        self._counted = dict(counted)
        self._timers: dict[str, Timer] = {}
        self._records: dict[str, _Record] = {}
        self._put, self._board, self._patience, self._drive = put, board, patience, drive

    @property
    def reasons(self) -> list[str]:
        return list(dict.fromkeys(self._counted.values()))

    def report(self, key: str, trouble: Unknown | None) -> None:
        if trouble is not None and trouble.lack is not Lack.AWAITED:
            self._fail(key, trouble.reason)
            return
        record = self._records.get(key)
        if record and record.failing:
            now = self._board.steady()
            record.seconds = min(self._patience, record.seconds + now - record.at)
            record.at, record.failing = now, False
            self._stop(key)
        if trouble is None and key in self._counted:
            if not record or not record.flickers:
                self._end(key)
            elif key not in self._timers:
                self._later(key, _SETTLING, lambda: self._settle(key))

    def keep_only(self, keys: Container[str]) -> None:
        for key in [key for key in self._counted if key not in keys]:
            self._end(key)

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()

    def count(self, key: str, reason: str) -> None:
        """Annunciate a failure at once, unless that has been done."""
        self._timers.pop(key, None)
        if key in self._counted:
            return
        self._counted[key] = reason
        self._put("failed", key, reason)
        self._drive(True, reason)
        self.changed()
        self._board.settled()

    def _fail(self, key: str, reason: str) -> None:
        now = self._board.steady()
        record = self._records.setdefault(key, _Record(0, now))
        if record.failing:
            return
        record.seconds = max(0, record.seconds - (now - record.at) * _FORGIVEN)
        record.at, record.failing = now, True
        self._stop(key)

        def count() -> None:
            self.count(key, reason)
            self._later(key, self._patience - rest, lambda: self.annunciated(key))

        rest = self._patience - record.seconds
        if key not in self._counted:
            record.flickers = record.seconds > 0
        self._later(key, rest, count)

    def _later(self, key: str, seconds: float, function: Callable[[], None]) -> None:
        self._timers[key] = self._board.clock.later(seconds, function)

    def _stop(self, key: str) -> None:
        if timer := self._timers.pop(key, None):
            timer.cancel()

    def _settle(self, key: str) -> None:
        del self._timers[key], self._records[key]
        self._end(key)
        self._board.settled()

    def _end(self, key: str) -> None:
        del self._counted[key]
        self._put("failed", key, None)
        self.changed()
        if not self._counted:
            self._drive(False, "")
