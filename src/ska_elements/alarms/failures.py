"""Decides when the built-in alarm for input failure rises."""

from collections.abc import Callable, Container
from typing import Any

from ska_elements.formula.live import Board, Timer
from ska_elements.formula.values import Lack, Unknown


class Failures:
    """A failure counts once it has lasted `patience` seconds, so a device may change mode quietly.

    Those that count are remembered, so that a restart does not annunciate them again.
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
        self._counted = dict(counted)
        self._timers: dict[str, Timer] = {}
        self._put, self._board, self._patience, self._drive = put, board, patience, drive

    @property
    def reasons(self) -> list[str]:
        return list(dict.fromkeys(self._counted.values()))

    def report(self, key: str, trouble: Unknown | None) -> None:
        if trouble is not None and trouble.lack is not Lack.AWAITED:
            if key not in self._counted and key not in self._timers:
                self._timers[key] = self._board.clock.later(
                    self._patience, lambda: self.count(key, trouble.reason)
                )
            return
        if timer := self._timers.pop(key, None):
            timer.cancel()
        if trouble is None and key in self._counted:
            del self._counted[key]
            self._put("failed", key, None)
            self.changed()
            if not self._counted:
                self._drive(False, "")

    def keep_only(self, keys: Container[str]) -> None:
        for key in [key for key in self._counted if key not in keys]:
            self.report(key, None)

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
        self.annunciated(key)
        self.changed()
        self._board.settled()
