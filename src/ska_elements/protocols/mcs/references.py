"""Reference numbers that do not repeat after a restart."""

import json
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ska_elements.model import Health, HealthState
from ska_elements.parsing import values
from ska_elements.protocols.mcs.codec import UNSOLICITED
from ska_elements.protocols.network import cause_of

_PER_SECOND = 10_000
"""Faster than requests are sent, yet slow enough that a number returns only after 27 hours.

The data recorder names its files by day and reference, so the cycle has to outlast a day.
"""

NOTE_PERIOD = 30.0
_AHEAD = 120 * _PER_SECOND
_VERSION = 1
_count = values.integer(0, 2**63)


class Replaced(OSError):
    """The file could not be read, so the last process's numbers are not known."""


class References:
    """Numbers that follow the clock, so that a new process begins above the old one's last.

    That needs no file. One helps where the clock has been set back in between.
    """

    def __init__(self, wall: Callable[[], float] = time.time) -> None:
        self._wall = wall
        self._lock = threading.Lock()
        self._last = 0
        self._recalled: set[Path] = set()

    def take(self) -> int:
        """Return the next number. 0 and 999999999 have meanings of their own, and never come."""
        with self._lock:
            self._last = max(self._last + 1, int(self._wall() * _PER_SECOND))
            return self._last % (UNSOLICITED - 1) + 1

    def note(self, path: Path) -> None:
        """Write down a bound on the numbers of the next minutes, or raise an OSError.

        The first call for a file goes on from the bound in it.
        """
        try:
            if path not in self._recalled:
                self._recall(path)
        finally:
            self._write(path)

    def _recall(self, path: Path) -> None:
        self._recalled.add(path)
        try:
            noted = json.loads(path.read_bytes())
            if noted["version"] != _VERSION:
                raise ValueError(noted["version"])
            bound = _count(str(noted["bound"]))
        except FileNotFoundError:
            return
        except (ValueError, LookupError, TypeError):
            raise Replaced(f"it was not a file of version {_VERSION}, and is replaced") from None
        with self._lock:
            self._last = max(self._last, bound)

    def _write(self, path: Path) -> None:
        bound = max(self._last, int(self._wall() * _PER_SECOND)) + _AHEAD
        path.parent.mkdir(parents=True, exist_ok=True)
        with (new := path.with_suffix(".new")).open("w") as file:
            json.dump({"version": _VERSION, "bound": bound}, file)
            # A power cut is also what most often sets a clock back.
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)


REFERENCES = References()
"""One for the process, since links that share a port are told apart by their numbers."""


class ReferenceFile:
    """One bridge's file, and what its health is to say of it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.health = Health()

    def note(self) -> None:
        """Damage degrades health for this object's life. A failure to write is only remarked on."""
        health = Health()
        try:
            REFERENCES.note(self._path)
        except OSError as error:
            text = (
                f"references may repeat if the clock is set back: {self._path}: {cause_of(error)}"
            )
            health = Health(HealthState.OK, (text,))
            if isinstance(error, Replaced):
                health = Health(HealthState.DEGRADED, (f"{text}; Init clears this",))
        if self.health.state is HealthState.OK:
            self.health = health
