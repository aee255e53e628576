"""Finds the devices and attributes that an Archiver follows, and feeds them to its recorder."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.archive.facilities import endpoints
from ska_elements.archive.recorder import Mode, Recorder, Track
from ska_elements.archive.schema import KIND_OF
from ska_elements.archive.selection import Selection
from ska_elements.model import ElementError
from ska_elements.model.sample import Sample
from ska_elements.parsing.names import short_name
from ska_elements.runtime.database import (
    STOCK_DEVICES,
    borrowed_database,
    explain,
    find_devices,
    idle_stock_devices,
    open_database,
)
from ska_elements.runtime.subscribe.channel import Feed, labels_of
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import start_thread

MAX_ATTRIBUTES = 100_000
LOWEST_LEVEL = 4
_NOT_SET = ("No unit", "No standard unit", "No display unit", "No description", "Not specified")


class Sources:
    """Runs on the subscriber's worker, but for one thread that searches each facility."""

    def __init__(
        self,
        subscriber: Subscriber,
        recorder: Recorder,
        take: Callable[[Track, Sample], None],
        selection: Selection,
        home: str,
    ) -> None:
        self.mode = Mode.STARTED
        """That of attributes which appear later."""
        self.problems: dict[str, list[str]] = {}
        """By facility, or by a device with attributes that there is no room for."""
        self._subscriber, self._recorder, self._take = subscriber, recorder, take
        self._selection, self._home = selection, home
        self._devices: dict[str, Feed] = {}
        self._chosen: dict[str, set[str]] = {}
        self._labels: dict[str, tuple[str, str, dict[str, str]]] = {}
        """What each device last said of its attributes."""
        self._feeds: dict[str, Feed] = {}
        self._endpoints: dict[str, set[tuple[str, str]]] = {}
        self._closed = threading.Event()

    def search(self, lowest_level: int, period: float) -> None:
        """Begin to look for devices."""
        for facility in self._selection.include:
            search = functools.partial(self._search, facility, lowest_level, period)
            start_thread(f"search {facility}", search)

    def select(self, selection: Selection) -> None:
        """Go over to other patterns. What both choose is archived without a break."""
        if selection.include.keys() != self._selection.include.keys():
            raise ElementError("NeedsInit", "the facilities to archive change only at an Init")
        self._selection = selection
        for said in list(self._labels.values()):
            self._follow_attributes(*said)

    def close(self) -> None:
        self._closed.set()

    def unreached(self) -> list[str]:
        """The devices that have never answered, so that their attributes are unknown."""
        return sorted(self._devices.keys() - self._chosen.keys())

    def switch(self, track: Track, mode: Mode) -> None:
        """Start, pause or stop an attribute. A paused one stays subscribed."""
        self._recorder.switch(track, mode)
        if mode is Mode.STOPPED:
            self._unsubscribe(track.name)
        elif track.name not in self._feeds:
            track.source = self._feeds[track.name] = self._subscriber.watch_samples(
                track.name.removeprefix(self._home),
                functools.partial(self._describe, track),
                functools.partial(self._take, track),
            )

    def _search(self, facility: str, lowest_level: int, period: float) -> None:
        prefix = facility.removeprefix(self._home)
        while not self._closed.is_set():
            try:
                defined = [name.removeprefix(prefix) for name in find_devices(f"{prefix}*")]
                found = [name for name in defined if self._selection.wants_device(facility, name)]
                if set(STOCK_DEVICES).intersection(found):
                    with borrowed_database(prefix) as database:
                        idle = idle_stock_devices(database)
                    found = [n for n in found if n not in idle or self._wants_idle(facility, n)]
                if lowest_level < LOWEST_LEVEL:
                    found = _down_to(lowest_level, prefix, found)
                problems = self._selection.problems(facility, defined)
                self._subscriber.soon(self._follow_devices, facility, found, endpoints(facility))
            except tango.DevFailed as error:
                problems = [f"{facility} cannot be searched for devices: {explain(error)}"]
            self._subscriber.soon(self.problems.__setitem__, facility, problems)
            self._closed.wait(period)

    def _wants_idle(self, facility: str, name: str) -> bool:
        """A wildcard takes a new database's own entries only once they have run."""
        only_by_name = facility + name not in self._devices
        return self._selection.wants_device(facility, name, only_by_name=only_by_name)

    def _follow_devices(self, facility: str, found: list[str], at: set[tuple[str, str]]) -> None:
        self._endpoints[facility] = at
        wanted = {facility + name: name for name in found}
        for device in [d for d in self._devices if d.startswith(facility) and d not in wanted]:
            self._devices.pop(device).cancel()
            self.problems.pop(device, None)
            self._labels.pop(device, None)
            self._drop(self._chosen.pop(device, set()), "its device is no longer archived")
        for device, name in wanted.items():
            if device not in self._devices:
                follow = functools.partial(self._follow_attributes, facility, name)
                address = device.removeprefix(self._home)
                self._devices[device] = self._subscriber.watch_labels(address, follow)

    def _follow_attributes(self, facility: str, name: str, labels: dict[str, str]) -> None:
        device, tracks = facility + name, self._recorder.tracks
        self._labels[device] = facility, name, labels
        wanted = self._selection.choose(facility, name, labels)
        for other, at in self._endpoints.items():
            # Two spellings of one facility share a history, which would get every event twice.
            if other != facility and at & self._endpoints[facility]:
                wanted = {each for each in wanted if other + short_name(each) not in tracks}
        self._drop(self._chosen.get(device, set()) - wanted, "the attribute was removed")
        for attribute in sorted(wanted - tracks.keys())[: MAX_ATTRIBUTES - len(tracks)]:
            tracks[attribute] = Track(attribute, self.mode)
            self.switch(tracks[attribute], self.mode)
        self._chosen[device] = wanted & tracks.keys()
        crowded = f"{device} is not archived in full: the limit is {MAX_ATTRIBUTES} attributes"
        self.problems[device] = [crowded] if self._chosen[device] != wanted else []

    def _drop(self, names: set[str], reason: str) -> None:
        for name in names:
            self._recorder.remove(name, reason)
            self._unsubscribe(name)

    def _unsubscribe(self, name: str) -> None:
        if feed := self._feeds.pop(name, None):
            feed.cancel()

    def _describe(self, track: Track, info: Any) -> None:
        array = info.data_format != tango.AttrDataFormat.SCALAR
        writable = info.writable != tango.AttrWriteType.READ
        archive = info.events.arch_event
        parameters = (
            *(info.label, info.unit, info.standard_unit, info.display_unit, info.format),
            *(archive.archive_rel_change, archive.archive_abs_change, archive.archive_period),
            info.description,
        )
        if kind := KIND_OF.get((int(info.data_type), array, writable)):
            texts = ["" if text in _NOT_SET else text for text in parameters]
            self._recorder.describe(track, kind, texts, labels_of(info))
        else:
            track.failure = f"HDB++ has no table for its type, {info.data_type}"


def _down_to(lowest_level: int, facility: str, devices: list[str]) -> list[str]:
    """Keep the devices whose SkaLevel, or else their class's, is at most some number."""
    database = open_database(facility)

    @functools.cache
    def of_class(name: str) -> Any:
        return database.get_class_property(name, "SkaLevel")["SkaLevel"]

    def level(device: str) -> int:
        own = database.get_device_property(device, "SkaLevel")["SkaLevel"]
        text = "".join(own or of_class(database.get_class_for_device(device))).strip()
        return int(text) if text.isdecimal() else LOWEST_LEVEL

    return [device for device in devices if level(device) <= lowest_level]
