"""Asks the databases which devices match some patterns, away from the worker: one may be slow."""

import contextlib
import logging
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import ClassVar

import tango

from ska_elements.model.beat import until_next
from ska_elements.parsing.names import facility_of
from ska_elements.runtime import database
from ska_elements.runtime.changing import changing
from ska_elements.runtime.worker import start_thread

SEARCH_PERIOD = 5.0

Report = Callable[[str, set[str] | None, set[str], str], None]
"""Takes a pattern, its devices, the names that `apply` is changing, and why there is no answer."""

_log = logging.getLogger(__name__)
_searching_at_home = threading.Lock()
"""Keeps two searches from being reported in the wrong order."""


class DeviceSearch:
    """One user's searches. It repeats each every few seconds, while `wanted` has the pattern."""

    def __init__(self, wanted: Callable[[], set[str]], report: Report) -> None:
        self.wanted, self.report = wanted, report

    def soon(self, pattern: str) -> None:
        """Look for a pattern without waiting for the period to end."""
        _Searcher.ask((self, pattern))

    def now(self, patterns: Iterable[str]) -> None:
        """Look for some patterns on this thread."""
        _search((self, pattern) for pattern in patterns)

    def close(self) -> None:
        self.wanted, self.report = set, lambda *_: None


_Wish = tuple[DeviceSearch, str]


class _Searcher:
    """Asks one facility's database for the whole process, so that one that hangs delays no other.

    Its thread ends when nothing is wanted.
    """

    _lock = threading.Lock()
    _all: ClassVar[dict[str, "_Searcher"]] = {}

    @classmethod
    def ask(cls, wish: _Wish) -> None:
        facility = facility_of(wish[1]).lower()
        with cls._lock:
            if facility not in cls._all:
                cls._all[facility] = cls(facility)
            cls._all[facility]._asked.put(wish)

    def __init__(self, facility: str) -> None:
        self._facility = facility
        self._asked: queue.SimpleQueue[_Wish] = queue.SimpleQueue()
        self._wishes: set[_Wish] = set()
        start_thread(f"wildcards {facility}", self._run)

    def _run(self) -> None:
        while True:
            self._search_as_asked(until=time.monotonic() + until_next(SEARCH_PERIOD))
            wanted = {user: user.wanted() for user in {user for user, _ in self._wishes}}
            self._wishes = {(user, each) for user, each in self._wishes if each in wanted[user]}
            with self._lock:
                if not self._wishes and self._asked.empty():
                    del self._all[self._facility]
                    return
            _search(self._wishes)

    def _search_as_asked(self, until: float) -> None:
        with contextlib.suppress(queue.Empty):
            while (left := until - time.monotonic()) > 0:
                asked = [self._asked.get(timeout=left)]
                asked += [self._asked.get() for _ in range(self._asked.qsize())]
                self._wishes.update(asked)
                _search(asked)


def _search(wishes: Iterable[_Wish]) -> None:
    users: defaultdict[str, set[DeviceSearch]] = defaultdict(set)
    for user, pattern in wishes:
        users[pattern].add(user)
    for pattern, waiting in users.items():
        with contextlib.nullcontext() if facility_of(pattern) else _searching_at_home:
            answer = _find_devices(pattern)
            for user in waiting:
                user.report(pattern, *answer)


def _find_devices(pattern: str) -> tuple[set[str] | None, set[str], str]:
    prefix = facility_of(pattern).lower()
    try:
        found = set(database.find_devices(pattern)) if "*" in pattern else {pattern}
        # Second, since the list is written before a device is added.
        with database.borrowed_database(prefix) as db:
            listed = {prefix + name for name in changing(db) or ()}
    except tango.DevFailed as error:
        return None, set(), database.explain(error)
    except Exception as error:  # The thread serves other patterns too.
        _log.exception("looking for %s failed", pattern)
        return None, set(), repr(error)
    return found - listed if "*" in pattern else found, listed, ""
