"""The facility as the console knows it. It belongs to the worker's thread."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ska_elements.console.device import Device
from ska_elements.console.standing import Alarm
from ska_elements.facility.database import connected, registered_devices
from ska_elements.facility.survey import Report, as_tree, look_up
from ska_elements.model import ElementError
from ska_elements.parsing.names import matcher
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import start_thread

MAX_DEVICES = 1000
_LIST_PERIOD = 5.0
_LISTS_PER_LOOK_UP = 12
"""Looking up classes and children costs three calls a device, so it is done less often."""
_BLIND = ("DISABLE", "FAULT", "INIT", "UNKNOWN")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Banner:
    title: str
    text: str = ""
    devices: tuple[str, ...] = ()
    is_loss: bool = True
    """Whether contact is lost, which makes a sound."""


class Element:
    def __init__(
        self,
        subscriber: Subscriber,
        tango_host: str,
        include: Sequence[str],
        exclude: Sequence[str],
    ) -> None:
        self.subscriber, self.tango_host = subscriber, tango_host
        self.devices: dict[str, Device] = {}
        self.tree: list[tuple[int, Device]] = []
        self.listed = False
        self.listeners: set[Callable[[], None]] = set()
        self._included, self._excluded = matcher(include or ["*"]), matcher(exclude)
        self._database_failure = ""
        self._left_out = 0
        self._stopped = threading.Event()
        subscriber.listeners.append(self._changed)
        start_thread("device list", self._follow_database)

    def close(self) -> None:
        self._stopped.set()

    @property
    def is_list_whole(self) -> bool:
        """Whether every device that the database has now is watched."""
        return self.listed and not self._database_failure and not self._left_out

    def offering(self, attribute: str, tango_class: str) -> list[Device]:
        """The devices in a role. Only the class tells of one that has never been reached."""
        return [
            device
            for _, device in self.tree
            if device.has(attribute) or device.entry.tango_class == tango_class
        ]

    def handlers(self) -> list[Device]:
        """One that is not fitted checks nothing, and counts only for the alarms that it left."""
        return [d for _, d in self.tree if d.standing and (d.standing.alarms() or d.expected)]

    def alarms(self) -> list[Alarm]:
        return [alarm for _, d in self.tree if d.standing for alarm in d.standing.alarms()]

    def doubts(self) -> dict[str, str]:
        """For each handler whose list cannot be trusted, why."""
        found = {}
        for device in self.handlers():
            standing = device.standing
            assert standing
            if (state := device.label("State")) in _BLIND:
                found[device.name] = f"its State is {state}"
            elif failure := device.lost or standing.failure or standing.feed.doubt:
                found[device.name] = failure
            elif not device.in_contact or not standing.reading:
                found[device.name] = "it has not been heard from yet"
            elif standing.unreadable:
                found[device.name] = f"{standing.unreadable} of its alarms cannot be read"
        return found

    def banners(self) -> Iterator[Banner]:
        """What is out of contact, which every page says."""
        if doubts := self.doubts():
            yield _banner("Alarms are not being updated", doubts)
        if problems := (timeliness := self.subscriber.timeliness).problems:
            behind = f" by {timeliness.lag:.0f} s" if timeliness.lag else ""
            yield Banner(f"The console is behind{behind}", "; ".join(problems), is_loss=False)
        devices = [d for _, d in self.tree if d.expected and d.name not in doubts]
        if lost := {device.name: device.lost for device in devices if device.lost}:
            yield _banner("Out of contact", lost)
        # Outside the SKA Control Model, UNKNOWN is also the State of a device that never sets one.
        modelled = [device for device in devices if device.has("healthState")]
        if cut_off := [device.name for device in modelled if device.label("State") == "UNKNOWN"]:
            yield Banner("No contact with the instrument", "State is UNKNOWN", tuple(cut_off))
        if self._database_failure:
            yield Banner("The device list is not being updated", self._database_failure)
        if self._left_out:
            advice = f"{self._left_out} are not watched; choose with --include or --exclude"
            yield Banner(f"More than {MAX_DEVICES:,} devices", advice, is_loss=False)

    def _changed(self) -> None:
        for listener in self.listeners:
            listener()

    def _follow_database(self) -> None:
        known, lists = None, 0
        while not self._stopped.is_set():
            failure = ""
            try:
                with connected(self.tango_host) as db:
                    names = registered_devices(db)
                    if names != known or lists % _LISTS_PER_LOOK_UP == 0:
                        found = filter(self._wanted, look_up(self.tango_host))
                        self.subscriber.soon(self._list, list(found))
                    known, lists = names, lists + 1
            except ElementError as error:
                failure = str(error)
            except Exception as error:
                _log.exception("the devices could not be listed")
                failure = repr(error)
            self.subscriber.soon(self._note_database, failure)
            self._stopped.wait(1 if failure else _LIST_PERIOD)

    def _wanted(self, entry: Report) -> bool:
        wanted = self._included(entry.name) or _is_service(entry)
        return wanted and not self._excluded(entry.name)

    def _note_database(self, failure: str) -> None:
        self._database_failure = failure
        self._changed()

    def _list(self, entries: list[Report]) -> None:
        entries.sort(key=_is_service, reverse=True)
        self._left_out = len(entries[MAX_DEVICES:])
        kept = {entry.name: entry for entry in entries[:MAX_DEVICES]}
        for name in self.devices.keys() - kept.keys():
            self.devices.pop(name).close()
        for name, entry in kept.items():
            if name not in self.devices:
                self.devices[name] = Device(self.subscriber, entry, self._changed)
            self.devices[name].entry = entry
        self.tree = [(depth, self.devices[e.name]) for depth, e in as_tree([*kept.values()])]
        self.listed = True
        self._changed()


def _banner(title: str, reasons: dict[str, str]) -> Banner:
    """One for any number of devices, so that banners never fill the screen."""
    distinct = set(reasons.values())
    return Banner(title, distinct.pop() if len(distinct) == 1 else "", tuple(reasons))


def _is_service(entry: Report) -> bool:
    """Whether pages depend on it, so that neither a limit nor a choice of devices may cost it."""
    return entry.tango_class.endswith(("AlarmHandler", "Archiver", "Logger"))
