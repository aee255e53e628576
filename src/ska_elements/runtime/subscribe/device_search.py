"""Asks the databases which devices match some patterns, away from the worker: one may be slow."""

import contextlib
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable

import tango

from ska_elements.model.beat import until_next
from ska_elements.parsing.names import facility_of
from ska_elements.runtime import database
from ska_elements.runtime.changing import changing
from ska_elements.runtime.worker import start_thread

SEARCH_PERIOD = 5.0

Report = Callable[[str, set[str] | None, set[str], str], None]
"""Takes a pattern, its devices, the names that `apply` is changing, and why there is no answer."""

_searching_at_home = threading.Lock()
"""Keeps two searches from being reported in the wrong order."""


class DeviceSearch:
    """Looks for what `wanted` gives every few seconds, from the first `soon` until `close`."""

    def __init__(self, wanted: Callable[[], Iterable[str]], report: Report) -> None:
        self.wanted, self.report = wanted, report
        self._closed = False

    def soon(self, pattern: str) -> None:
        """Look for a pattern without waiting for the period to end."""
        _searchers[bool(facility_of(pattern))].ask(self, pattern)
        if self._closed:  # by another thread
            self.close()

    def now(self, patterns: Iterable[str]) -> None:
        """Look for some patterns on this thread."""
        _search((self, pattern) for pattern in patterns)

    def close(self) -> None:
        self._closed = True
        for searcher in _searchers:
            searcher.clients.discard(self)


class _Searcher:
    """A thread that asks once for all who want a pattern."""

    def __init__(self, is_remote: bool) -> None:
        self.clients: set[DeviceSearch] = set()
        self._is_remote = is_remote
        self._asked: queue.SimpleQueue[tuple[DeviceSearch, str]] = queue.SimpleQueue()
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None

    def ask(self, client: DeviceSearch, pattern: str) -> None:
        self.clients.add(client)
        self._asked.put((client, pattern))
        with self._starting:
            if not (self._thread and self._thread.is_alive()):
                self._thread = start_thread("wildcards", self._run)

    def _run(self) -> None:
        while True:
            due = time.monotonic() + until_next(SEARCH_PERIOD)
            with contextlib.suppress(queue.Empty):
                while (left := due - time.monotonic()) > 0:
                    _search(self._take_asked(left))
            _search(
                (client, pattern)
                for client in self.clients.copy()
                for pattern in client.wanted()
                if bool(facility_of(pattern)) == self._is_remote
            )

    def _take_asked(self, timeout: float) -> list[tuple[DeviceSearch, str]]:
        first = self._asked.get(timeout=timeout)
        return [first, *(self._asked.get() for _ in range(self._asked.qsize()))]


_searchers = _Searcher(is_remote=False), _Searcher(is_remote=True)
"""Two for the process, so that another facility's database keeps no search of ours waiting."""


def _search(wishes: Iterable[tuple[DeviceSearch, str]]) -> None:
    clients: defaultdict[str, set[DeviceSearch]] = defaultdict(set)
    for client, pattern in wishes:
        clients[pattern].add(client)
    for pattern, waiting in clients.items():
        with contextlib.nullcontext() if facility_of(pattern) else _searching_at_home:
            answer = _find_devices(pattern)
            for client in waiting:
                client.report(pattern, *answer)


def _find_devices(pattern: str) -> tuple[set[str] | None, set[str], str]:
    prefix = facility_of(pattern).lower()
    try:
        found = set(database.find_devices(pattern)) if "*" in pattern else {pattern}
        # Second, since the list is written before a device is added.
        with database.borrowed_database(prefix) as db:
            listed = {prefix + name for name in changing(db) or ()}
    except tango.DevFailed as error:
        return None, set(), database.explain(error)
    return found - listed if "*" in pattern else found, listed, ""
