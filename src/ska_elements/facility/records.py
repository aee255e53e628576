"""A running facility's archives and alarm journals, read through their devices. All calls block."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.alarms.journal.store import Query
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.names import STATE_LISTS
from ska_elements.archive import ArchiveError, History
from ska_elements.archive.history import from_json
from ska_elements.archive.reader import Row
from ska_elements.archive.selection import TANGOS_OWN
from ska_elements.facility.database import connected, registered_devices
from ska_elements.reports.report import Report, gather
from ska_elements.reports.sources import Entry, Journal, read_entries
from ska_elements.reports.timeline import Period
from ska_elements.runtime.database import explain, idle_stock_devices
from ska_elements.runtime.directory import devices_by_kind
from ska_elements.runtime.proxies import device_proxy

_TIMEOUT_MS = 120_000
_RENAMING_TIMEOUT_MS = 3_600_000
_MOST_HALVINGS = 8
_ABNORMAL = [name for state, name in STATE_LISTS.items() if state.annunciated] + [
    STATE_LISTS[state] for state in (AlarmState.SHELVED, AlarmState.OUT_OF_SERVICE)
]


class ArchiverClient:
    """An archive that is read through its device, which needs neither its file nor a password.

    Its methods raise ArchiveError.
    """

    def __init__(self, name: str, tango_host: str) -> None:
        self._name, self._tango_host = name, tango_host
        self._proxy: Any = None

    def names(self, *patterns: str) -> dict[str, str]:
        return dict(self._ask("GetArchivedAttributes", [ascii(each)[1:-1] for each in patterns]))

    def read(self, name: str, since: float, until: float | None, *, points: int | None) -> History:
        return from_json(self._history(name, since, until, points))

    def read_whole(self, name: str, since: float, until: float) -> History:
        """Read in parts what is too much for one answer."""
        return from_json(self._in_parts(name, since, until, _MOST_HALVINGS))

    def rename(self, old: str, new: str) -> dict[str, str]:
        names = [ascii(each)[1:-1] for each in (old, new)]
        return dict(self._ask("RenameHistory", names, _RENAMING_TIMEOUT_MS))

    def _in_parts(self, name: str, since: float, until: float, halvings: int) -> Any:
        try:
            return self._history(name, since, until, None)
        except ArchiveError as error:
            if not halvings or "too many rows" not in str(error):
                raise
        # Halve the rows' own time, which may be a small part of what was asked for.
        rough = self._history(name, since, until, 2)["time"]
        inside = [stamp for stamp in rough if stamp > since]
        middle = inside[0] if len(inside) > 1 else (since + until) / 2
        first = self._in_parts(name, since, middle, halvings - 1)
        second = self._in_parts(name, middle, until, halvings - 1)
        # The second begins with the row that held at the middle, which ends the first.
        repeated = (
            sum(stamp <= first["time"][-1] for stamp in second["time"]) if first["time"] else 0
        )
        joined = {key: first[key] + second[key][repeated:] for key in Row._fields}
        return {**second, **joined, "types": sorted({*first["types"], *second["types"]})}

    def _history(self, name: str, since: float, until: float | None, points: int | None) -> Any:
        question = {"name": name, "since": since, "until": until, "points": points}
        return self._ask("GetHistory", json.dumps(question))

    def _ask(self, command: str, argument: Any, timeout: int = _TIMEOUT_MS) -> Any:
        try:
            if self._proxy is None:
                proxy = device_proxy(self._name, self._tango_host)
                proxy.ping()
                if "GetHistory" not in proxy.get_command_list():
                    raise ArchiveError(f"{self._name} is not an Archiver of ska-elements")
                self._proxy = proxy
            self._proxy.set_timeout_millis(timeout)
            return json.loads(self._proxy.command_inout(command, argument))
        except tango.DevFailed as error:
            self._proxy = None  # The next question pings first, and so does not wait for long.
            raise ArchiveError(f"{self._name}: {explain(error)}") from None


def handler_journal(name: str, tango_host: str, period: Period) -> Journal:
    """Ask an alarm handler for its journal. One that cannot answer gives one with a failure."""

    def read(query: Query) -> list[Entry]:
        return list(json.loads(proxy.GetJournal(json.dumps(dataclasses.asdict(query)))))

    try:
        proxy = device_proxy(name, tango_host)
        proxy.ping()
        if "GetJournal" not in proxy.get_command_list():
            return Journal(name, failure=f"{name} is not an AlarmHandler of ska-elements")
        proxy.set_timeout_millis(_TIMEOUT_MS)
        abnormal = [tag for each in proxy.read_attributes(_ABNORMAL) for tag in each.value or ()]
        entries = read_entries(read, period, abnormal)
        since = json.loads(proxy.GetAlarmStats())["journal_since"]
    except tango.DevFailed as error:
        return Journal(name, failure=f"{name}: {explain(error)}")
    return Journal(name, entries, Period(since, period.end))


def facility_report(
    tango_host: str,
    period: Period,
    wanted: Callable[[str], bool],
    archiver: str | None = None,
    only_availability: bool = False,
) -> Report:
    """Report from all of a facility's alarm handlers, and from all its Archivers or one.

    It raises ElementError if the Tango database cannot be asked.
    """
    with connected(tango_host) as db:
        found = devices_by_kind(["Archiver", "AlarmHandler"], db)
        idle = idle_stock_devices(db)
        expected = [n for n in registered_devices(db) if not TANGOS_OWN(n) and n not in idle]
    archivers = [archiver] if archiver else found["Archiver"]
    handlers = [] if only_availability else found["AlarmHandler"]
    return gather(
        tango_host,
        period,
        [ArchiverClient(name, tango_host) for name in archivers],
        [handler_journal(name, tango_host, period) for name in handlers],
        expected=expected,
        wanted=wanted,
        only_availability=only_availability,
    )
