"""Turns what is heard into batches in the spool. All of it runs on one thread."""

import enum
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ska_elements.archive.encoding import encode
from ska_elements.archive.schema import KIND_OF, Event, Kind
from ska_elements.archive.spool import DESCRIBED, ENDED, Batch, Entry, Spool
from ska_elements.model import Quality
from ska_elements.model.sample import NO_VALUE, Sample

_LARGEST_BATCH = 5000
"""In rows, of which an array has one for each element."""
_HEARTBEAT = 2.0
_ROOM_TO_RESUME = 0.9


class Mode(enum.Enum):
    """Whether an attribute is being archived."""

    STARTED = "started"
    PAUSED = "paused"
    STOPPED = "stopped"


@dataclass(slots=True, eq=False)
class Track:
    """One attribute that is followed."""

    name: str
    mode: Mode
    kind: Kind | None = None
    description: Entry | None = None
    latest: Entry | None = None
    failure: str = "no value yet"
    """Why it is not being heard. An INVALID reading is no failure."""
    events: int = 0
    failures: int = 0
    batch: int = 0
    """The number of the last batch that has an entry of it."""


class Recorder:
    """Leaves out what is no news, and marks each time from which something may be missing."""

    def __init__(self, spool: Spool) -> None:
        self.tracks: dict[str, Track] = {}
        self.lost = 0
        """Events for which the spool had no room."""
        self.problem = ""
        """Why events are being lost."""
        self._spool = spool
        self._entries: defaultdict[Track, list[Entry]] = defaultdict(list)
        self._events = self._rows = 0
        self._until = time.time()
        self._spooled_until = 0.0
        self._interruption = "the archiver was not running"

    def describe(
        self, track: Track, kind: Kind, parameters: Sequence[str], labels: Sequence[str]
    ) -> None:
        """Take an attribute's configuration, which comes before its samples."""
        track.kind = kind
        track.description = DESCRIBED, time.time(), kind.id, parameters, labels
        self._entries[track].append(track.description)

    def take(self, track: Track, sample: Sample) -> None:
        value, stamp, quality, reason, set_point, received, pushed, data_type, array, _ = sample
        error = "" if reason == NO_VALUE else reason
        if (kind := track.kind) is None:
            track.failure = error or track.failure
            return
        remark = ""
        if not reason:
            try:
                if data_type != kind.tango_type or array != kind.array:
                    kind = track.kind = KIND_OF[data_type, array, kind.writable]
                value, remark = encode(kind, value)
                set_point = encode(kind, set_point)[0] if kind.writable else None
            except (ValueError, TypeError, LookupError) as refusal:
                value, set_point, quality = None, None, Quality.INVALID
                error = f"the value cannot be archived: {refusal}"
        entry = kind.id, stamp, received, value, set_point, int(quality), error or remark
        latest, track.failure = track.latest, error
        # A read, a repeated error and an event that a read overtook are news only if they differ.
        may_repeat = latest is not None and (not pushed or error or stamp == latest[1])
        if may_repeat and latest and entry[3:] == latest[3:] and entry[0] == latest[0]:
            return
        track.latest = entry
        if track.mode is Mode.STARTED:
            self._add(track, entry)
            track.events += 1
            track.failures += bool(error)
            self._rows += len(value[2]) if array and value else 1
            if self._rows >= _LARGEST_BATCH:
                self.flush(self._until)

    def switch(self, track: Track, mode: Mode, at: float) -> None:
        """Start, pause or stop. The last two leave a gap."""
        before, track.mode = track.mode, mode
        if mode is Mode.STOPPED:
            track.latest, track.failure = None, "no value yet"
        if mode is before:
            return
        if mode is Mode.STARTED:
            self._restate(track, at)
        else:
            event = Event.PAUSE if mode is Mode.PAUSED else Event.STOP
            self._entries[track].append((ENDED, at, event.value, f"archiving was {mode.value}"))

    def remove(self, name: str, reason: str) -> None:
        """Forget an attribute, and leave a gap."""
        self._entries[self.tracks.pop(name)].append(
            (ENDED, self._until, Event.REMOVE.value, reason)
        )

    def flush(self, until: float) -> None:
        """Spool what has gathered. All that was heard before `until` must have been taken."""
        self._until, spool = until, self._spool
        if self.problem:
            self.lost += self._events
            self._clear()
            if spool.size > spool.limit * _ROOM_TO_RESUME:
                return
            self.restate(until)
            self._events = 0
        if self._entries or self.problem or abs(until - self._spooled_until) >= _HEARTBEAT:
            try:
                if spool.size >= spool.limit:
                    raise OSError("the spool is full")
                self._put()
            except OSError as error:
                self.problem = str(error)
                self._interruption = f"events were lost: {error}"
                self.lost += self._events
            self._clear()

    def restate(self, at: float) -> None:
        """Store every present value again, for a database that may lack them."""
        for track in self.tracks.values():
            self._restate(track, at)

    def close(self) -> None:
        """Leave a gap in every attribute."""
        for track in self.tracks.values():
            self.switch(track, Mode.STOPPED, self._until)
        self.flush(self._until)

    def _put(self) -> None:
        entries: dict[str, list[Entry]] = {}
        for track, own in self._entries.items():
            entries.setdefault(track.name, []).extend(own)  # It may have gone and come back.
        self._spool.put(Batch(entries, self._until, self._interruption), self._events)
        for track in self._entries:
            track.batch = self._spool.newest
        self._spooled_until, self._interruption, self.problem = self._until, "", ""

    def _restate(self, track: Track, at: float) -> None:
        """End a gap with the value that holds, since a steady one sends no event."""
        if track.description:
            self._entries[track].append(track.description)
        if track.latest and track.mode is Mode.STARTED:
            kind, stamp, received, *rest = track.latest
            self._add(track, (kind, stamp, max(at, received), *rest))

    def _add(self, track: Track, entry: Entry) -> None:
        self._entries[track].append(entry)
        self._events += 1

    def _clear(self) -> None:
        self._entries.clear()
        self._events = self._rows = 0
