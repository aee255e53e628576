"""Tells of what the journal has lost, until someone has seen it."""

import zlib
from typing import Any

from ska_elements.alarms.engine import Engine
from ska_elements.alarms.journal.store import DAMAGED, handler_entry
from ska_elements.alarms.lifecycle import AlarmState

_MOST = 10


class Losses:
    """Each is an input failure. It ends at the first start after that has been acknowledged."""

    def __init__(self, engine: Engine, saved: dict[str, Any]) -> None:
        self._engine = engine
        is_unseen = engine.built_in.status.state is AlarmState.ALARM
        self.reasons: dict[str, str] = dict(saved.get("losses", {})) if is_unseen else {}
        """By the key under which each is counted as a failure."""
        self._save()

    def add(self, reason: str) -> bool:
        """Annunciate a loss, and say whether it is news."""
        key = f"journal {zlib.crc32(ascii(reason).encode()):08x}"
        if key in self.reasons:
            return False
        engine = self._engine
        self.reasons = dict([*self.reasons.items(), (key, reason)][-_MOST:])
        self._save()
        engine.memory.record(handler_entry(engine.board.clock.now(), DAMAGED, reason))
        engine.failures.count(key, reason)
        return True

    def _save(self) -> None:
        self._engine.memory.put("handler", "losses", self.reasons or None)
