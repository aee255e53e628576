"""What a report is made from: archived devices, and alarm journals."""

import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ska_elements import archive
from ska_elements.alarms.engine import restored
from ska_elements.alarms.journal import store, uptime
from ska_elements.alarms.names import key_of
from ska_elements.alarms.report import all_entries
from ska_elements.archive import ArchiveError, History
from ska_elements.parsing.names import facility_of, short_name
from ska_elements.reports.timeline import Period, Timeline, timeline, unknown

Entry = dict[str, Any]
"""A row of a journal."""
_ATTRIBUTES = "state status healthstate healthinfo adminmode controlmode simulationmode testmode"
_ATTRIBUTES += " obsstate currentconfiguration configuredinstances lrcfinished"
_EARLIER_ENTRIES = 200


class Archive(Protocol):
    """Its methods raise ArchiveError."""

    def names(self, *patterns: str) -> dict[str, str]: ...
    def read_whole(self, name: str, since: float, until: float) -> History: ...


class Database:
    """An archive that is read directly, from a URL or an SQLite file."""

    def __init__(self, url: str) -> None:
        self.url = url

    def names(self, *patterns: str) -> dict[str, str]:
        return archive.names(self.url, *patterns)

    def read_whole(self, name: str, since: float, until: float) -> History:
        return archive.read(self.url, name, since, until)


class Device:
    """A device's archived attributes over a period. Each is read when it is first needed."""

    def __init__(self, name: str, period: Period) -> None:
        self.name, self.period = name, period
        self.archived: dict[str, tuple[Archive, str]] = {}
        """Where each attribute is, and its full name there."""
        self.why_absent = "its State is not archived"
        self.failure = ""
        """Why an attribute could not be read."""
        self._timelines: dict[str, Timeline] = {}

    def timeline(self, attribute: str) -> Timeline:
        if attribute not in self.archived:
            return unknown(self.period, self.why_absent)
        if attribute not in self._timelines:
            source, name = self.archived[attribute]
            try:
                found = timeline(source.read_whole(name, *self.period), self.period)
            except ArchiveError as error:
                self.failure = f"the archive could not be read: {error}"
                found = unknown(self.period, self.failure)
            self._timelines[attribute] = found
        return self._timelines[attribute]


def find_devices(
    archives: Iterable[Archive], expected: Iterable[str], period: Period
) -> tuple[list[Device], list[str]]:
    """Give the archived devices and the expected ones, and why any archive cannot be read."""
    found: dict[str, tuple[Archive, str]] = {}
    failures = []
    for source in archives:
        try:
            for name in source.names(*(f"*/{each}" for each in _ATTRIBUTES.split())):
                found.setdefault(name.lower(), (source, name))
        except ArchiveError as error:
            failures.append(f"An archive could not be read: {error}")
    is_one_facility = len(set(map(facility_of, found))) <= 1
    devices: dict[str, Device] = {}
    for name, place in found.items():
        device, _, attribute = (short_name(name) if is_one_facility else name).rpartition("/")
        devices.setdefault(device, Device(device, period)).archived[attribute] = place
    for name in {name.lower() for name in expected} - set(map(short_name, devices)):
        devices[name] = Device(name, period)
        if failures:
            devices[name].why_absent = "an archive could not be read"
    return [devices[name] for name in sorted(devices)], failures


@dataclass(frozen=True, slots=True)
class Journal:
    """What one handler's journal has to say of a period."""

    handler: str
    entries: Sequence[Entry] = ()
    """In order: the last few of each alarm that stood at the start, and all from the start on."""
    whole: Period | None = None
    """From where on retention has dropped nothing, to the handler's last sign of life."""
    failure: str = ""
    """Why it could not be read."""


def read_entries(
    read: Callable[[store.Query], list[Entry]], period: Period, abnormal_now: Iterable[str]
) -> list[Entry]:
    """Fetch a Journal's entries, given the tags that are not NORMAL now.

    An alarm stood at the start if its next entry says so, or if it has none and stands now. So
    the entries after the period are read too, and of those only the handler's own are kept.
    """
    stood = dict.fromkeys(map(str.lower, abnormal_now), True)
    seen, entries = set(), []
    for entry in all_entries(read, period.start):
        if (tag := entry["tag"].lower()) and tag not in seen:
            seen.add(tag)
            stood[tag] = entry["before"] != "NORMAL" or entry["event"] == "protection ended"
        if entry["time"] < period.end or not tag:
            entries.append({**entry, "inputs": None})
    queries = (
        store.Query(tag, until=period.start, limit=_EARLIER_ENTRIES) for tag in stood if stood[tag]
    )
    return [entry for query in queries for entry in read(query)] + entries


def journal_file(path: Path, period: Period) -> Journal:
    """Read a handler's SQLite file, or raise ValueError."""
    try:
        with store.reading(path) as connection:
            facts = store.read_facts(connection)
            own, statuses = facts.get("handler", {}), facts.get("status", {})
            keys = {key for key, status in statuses.items() if restored(status).state}
            abnormal = [tag for tag in store.read_tags(connection) if key_of(tag) in keys]
            entries = read_entries(lambda q: store.read_entries(connection, q), period, abnormal)
            since = store.read_extent(connection).whole_since or period.end
            until = max(own.get("alive", 0), store.read_newest_time(connection))
    except (sqlite3.Error, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a journal: {error}") from None
    if not own.get("stopped") and time.time() - until < uptime.PERIOD:
        until = time.time()  # It is running, and its next sign of life is not due yet.
    name = path.name.removesuffix(".alarms.sqlite").replace("@", "/")
    return Journal(name, entries, Period(since, until))
