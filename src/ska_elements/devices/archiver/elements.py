"""Finds and calls the Archivers of other facilities."""

import functools
import time

import tango

from ska_elements.archive.backfill import ElementArchive, UnreachableError
from ska_elements.runtime import directory, proxies
from ska_elements.runtime.database import explain, open_database

_TIMEOUT_MS = 20_000
_SEARCH_PERIOD = 30.0


class ElementArchives:
    """For one thread, since its calls block."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[float, list[str]]] = {}
        self._archives: dict[str, ElementArchive] = {}
        self._proxies: dict[str, tango.DeviceProxy] = {}

    def of(self, facility: str) -> list[ElementArchive]:
        """Give a facility's Archivers, running or not."""
        searched_at, names = self._found.get(facility, (0.0, []))
        if not names or time.monotonic() - searched_at > _SEARCH_PERIOD:
            try:
                found = directory.devices_by_kind(["Archiver"], open_database(facility))
            except tango.DevFailed as error:
                raise UnreachableError(explain(error)) from None
            names = [facility + name for name in found["Archiver"]]
            self._found[facility] = time.monotonic(), names
        for name in set(names) - self._archives.keys():
            self._archives[name] = ElementArchive(functools.partial(self._get_events, name))
        return [self._archives[name] for name in names]

    def _get_events(self, name: str, question: str) -> str:
        try:
            if name not in self._proxies:
                self._proxies[name] = proxies.connect(name)
                self._proxies[name].set_timeout_millis(_TIMEOUT_MS)
            return str(self._proxies[name].command_inout("GetEvents", question))
        except tango.DevFailed as error:
            # A proxy keeps to one server of its database, which may be the one that has died.
            self._proxies.pop(name, None)
            raise UnreachableError(f"{name}: {explain(error)}") from None
