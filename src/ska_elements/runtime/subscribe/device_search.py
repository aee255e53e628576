"""Asks the databases which devices match some patterns, away from the worker: one may be slow."""

import contextlib
import threading
from collections.abc import Callable, Iterable

import tango

from ska_elements.parsing.names import facility_of
from ska_elements.runtime import database
from ska_elements.runtime.changing import changing
from ska_elements.runtime.worker import start_thread

SEARCH_PERIOD = 5.0

Report = Callable[[str, set[str] | None, set[str], str], None]
"""Takes a pattern, its devices, the names that `apply` is changing, and why there is no answer."""


class DeviceSearch:
    """Once started, it looks for what `wanted` gives every few seconds."""

    def __init__(self, wanted: Callable[[], Iterable[str]], report: Report) -> None:
        self._wanted, self._report = wanted, report
        self._due = threading.Event()
        self._thread: threading.Thread | None = None
        self._searching = threading.Lock()
        """Keeps two searches from being reported in the wrong order."""
        self._closed = False

    def start(self) -> None:
        self._thread = self._thread or start_thread("wildcards", self._run)

    def soon(self) -> None:
        """Search without waiting for the period to end."""
        self.start()
        self._due.set()

    def close(self) -> None:
        self._closed = True
        self._due.set()

    def search(self, patterns: Iterable[str]) -> None:
        """Look for some patterns on this thread."""
        for pattern in patterns:
            # Not for other facilities, whose databases would keep a search of ours waiting.
            with contextlib.nullcontext() if facility_of(pattern) else self._searching:
                try:
                    self._report(pattern, *_find_devices(pattern), "")
                except tango.DevFailed as error:
                    self._report(pattern, None, set(), database.explain(error))

    def _run(self) -> None:
        while not self._closed:
            self._due.clear()
            self.search(self._wanted())
            self._due.wait(SEARCH_PERIOD)


def _find_devices(pattern: str) -> tuple[set[str], set[str]]:
    """Give the devices that match, and what `apply` is changing."""
    found = set(database.find_devices(pattern)) if "*" in pattern else {pattern}
    prefix = facility_of(pattern).lower()
    # Second, since the list is written before a device is added.
    with database.borrowed_database(prefix) as db:
        listed = {prefix + name for name in changing(db) or ()}
    return found - listed if "*" in pattern else found, listed
