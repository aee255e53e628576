"""Turns what is heard into batches in the spool. All of it runs on one thread."""

import enum
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ska_elements.archive.encoding import encode
from ska_elements.archive.schema import KIND_OF, Event, Kind
from ska_elements.archive.spool import DESCRIBED, ENDED, HEARD, Batch, Spool, SpoolRecord
from ska_elements.model import Quality
from ska_elements.model.sample import NO_VALUE, Sample

_LARGEST_BATCH = 5000
"""In rows, of which an array has one for each element."""
_FEW = 5
"""One attribute's entries in a batch that still count as a trickle."""
_HEARTBEAT = 2.0
_RECENT, _SLOWEST_ROUND = 8.0, 24.0
"""Seconds within which a quiet attribute is confirmed: if there are few, and at worst."""
_STRAGGLERS = 100
"""How many get HEARD entries before the common time waits for them instead."""
_STAMP_BEHIND, _STAMP_AHEAD = 1.0, 0.1
_CLOCK_STEP = 2.0
_ROOM_TO_RESUME = 0.9


class Mode(enum.Enum):
    """Whether an attribute is being archived."""

    STARTED = "started"
    PAUSED = "paused"
    STOPPED = "stopped"


_STARTED, _INVALID = Mode.STARTED, Quality.INVALID.value


class Source(Protocol):
    """Where an attribute's samples come from."""

    @property
    def heard_until(self) -> float:
        """All that was true up to this time has been passed on. 0 while nothing is known."""


@dataclass(slots=True, eq=False)
class Track:
    """One attribute that is followed."""

    name: str
    mode: Mode
    source: Source | None = None
    kind: Kind | None = None
    description: SpoolRecord | None = None
    latest: SpoolRecord | None = None
    stamp: float = 0.0
    """The source's own time for `latest`."""
    behind: float | None = None
    """The last HEARD entry's time."""
    failure: str = "no value yet"
    """Why it is not being heard. An INVALID reading is no failure."""
    events: int = 0
    failures: int = 0
    batch: int = 0
    """The number of the last batch that has an entry of it."""

    @property
    def heard_until(self) -> float:
        return self.source.heard_until if self.source else 0.0

    @property
    def holds_value(self) -> bool:
        """Whether its history ends with a value, so that it matters how long that is known."""
        return self.mode is _STARTED and self.latest is not None and self.latest[5] != _INVALID


class Recorder:
    """Leaves out what is no news, and marks each time from which something may be missing.

    Each attribute is known only as far as its source has been heard. A time for each in every
    batch would outweigh the events, so a batch has one that all recently heard attributes have
    reached, and only an attribute that is further behind gets a HEARD entry of its own.
    """

    def __init__(self, spool: Spool, home: str = "") -> None:
        self.tracks: dict[str, Track] = {}
        self.lost = 0
        """Events for which the spool had no room."""
        self.problem = ""
        """Why events are being lost."""
        self._spool, self._home = spool, home
        self._entries: defaultdict[Track, list[SpoolRecord]] = defaultdict(list)
        self._events = self._rows = 0
        self._until = self._surveyed_at = 0.0
        self._clock_offset = time.time() - time.monotonic()
        self._unheard: dict[Track, float] = {}
        """Those not heard since a step of the clock, each with its `heard_until` at the step."""
        self._interruption = "the archiver was not running"

    @property
    def is_trickling(self) -> bool:
        """Whether events are waiting for the next batch, and no attribute has many of them."""
        return self._events > 0 and max(map(len, self._entries.values())) <= _FEW

    def describe(
        self, track: Track, kind: Kind, parameters: Sequence[str], labels: Sequence[str]
    ) -> None:
        """Take an attribute's configuration, which comes before its samples."""
        track.kind = kind
        track.description = DESCRIBED, time.time(), kind.id, parameters, labels
        self._entries[track].append(track.description)

    def take(self, track: Track, sample: Sample) -> None:
        value, stamp, quality, reason, set_point, received, pushed, data_type, array, happened = (
            sample
        )
        self._follow_clock()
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
        # A stamp that agrees with our own clock is kept, since it is more exact than the arrival.
        at = stamp if -_STAMP_BEHIND < stamp - happened < _STAMP_AHEAD else happened
        entry = kind.id, at, received, value, set_point, int(quality), error or remark
        latest, track.failure = track.latest, error
        # A read, a repeated error and an event that a read overtook are news only if they differ.
        may_repeat = latest is not None and (not pushed or error or stamp == track.stamp)
        if self._unheard and self._unheard.pop(track, None) is not None:
            may_repeat = False
        if may_repeat and latest and entry[3:] == latest[3:] and entry[0] == latest[0]:
            return
        track.latest, track.stamp = entry, stamp
        if track.mode is Mode.STARTED:
            self._add(track, entry)
            track.events += 1
            track.failures += bool(error)
            self._rows += len(value[2]) if array and value else 1
            if self._rows >= _LARGEST_BATCH:
                self.flush(self._surveyed_at)

    def switch(self, track: Track, mode: Mode) -> None:
        """Start, pause or stop. The last two leave a gap."""
        self._follow_clock()
        before, track.mode = track.mode, mode
        if mode is Mode.STOPPED:
            track.latest, track.failure = None, "no value yet"
        if mode is before:
            return
        if mode is Mode.STARTED:
            self._restate(track)
        else:
            event = Event.PAUSE if mode is Mode.PAUSED else Event.STOP
            self._end(track, event, f"archiving was {mode.value}")

    def remove(self, name: str, reason: str) -> None:
        """Forget an attribute, and leave a gap."""
        self._follow_clock()
        track = self.tracks.pop(name)
        self._unheard.pop(track, None)
        self._end(track, Event.REMOVE, reason)
        track.mode = Mode.STOPPED

    def flush(self, now: float) -> None:
        """Spool what has gathered, and from time to time how far everything is known."""
        self._follow_clock()
        if is_due := abs(now - self._surveyed_at) >= _HEARTBEAT:
            self._survey(now)
        if self.problem:
            self.lost += self._events
            self._clear()
            if self._spool.shortage(_ROOM_TO_RESUME):
                return
            self.restate()
            self._events = 0
        if self._entries or self.problem or is_due:
            try:
                if shortage := self._spool.shortage():
                    raise OSError(shortage)
                self._put()
            except OSError as error:
                self.problem = str(error)
                self._interruption = f"events were lost: {error}"
                self.lost += self._events
            self._clear()

    def restate(self) -> None:
        """Store every present value again, for a database that may lack them."""
        for track in self.tracks.values():
            self._restate(track)

    def restate_taken(self, names: set[str], written: int) -> None:
        """Offer again the values that another Archiver took from us, up to the batch `written`."""
        for track in map(self.tracks.__getitem__, names & self.tracks.keys()):
            if 0 < track.batch <= written and track not in self._entries:
                self._restate(track)

    def close(self) -> None:
        """Leave a gap in every attribute, from where it was last heard."""
        for track in self.tracks.values():
            self.switch(track, Mode.STOPPED)
        self.flush(self._surveyed_at)

    def _follow_clock(self) -> None:
        """Leave a gap at a step of our own clock, so that no value spans the time it skipped."""
        steady, now = time.monotonic(), time.time()
        step = now - steady - self._clock_offset
        if abs(step) < _CLOCK_STEP or time.monotonic() - steady > _CLOCK_STEP / 2:
            return  # The second is a pause of the process between the two readings.
        self._clock_offset += step
        self.flush(self._surveyed_at)
        self._interruption = self._interruption or "the archiver's clock was stepped"
        self._until = self._surveyed_at = 0.0
        self._unheard = {track: track.heard_until for track in self.tracks.values()}

    def _survey(self, now: float) -> None:
        """Move the batches' common time on, and find the attributes that have not reached it."""
        for track in [each for each, until in self._unheard.items() if each.heard_until != until]:
            del self._unheard[track]
            self._restate(track)
        tracks = [track for track in self.tracks.values() if track.holds_value]
        heard = [track.source.heard_until if track.source else 0.0 for track in tracks]
        stragglers = sum(now - _SLOWEST_ROUND <= until < now - _RECENT for until in heard)
        earliest = now - (_SLOWEST_ROUND if stragglers > _STRAGGLERS else _RECENT)
        earliest = max(earliest, self._until if self._until <= now else 0)
        reached = min([until for until in heard if until >= earliest], default=earliest)
        self._until, self._surveyed_at = min(now, reached), now
        for track, until in zip(tracks, heard, strict=True):
            if (until if until < self._until else None) != track.behind:
                self._entries.setdefault(track, [])

    def _behind(self, track: Track) -> float | None:
        return until if (until := track.heard_until) < self._until else None

    def _put(self) -> None:
        entries: dict[str, list[SpoolRecord]] = {}
        for track, own in self._entries.items():
            # It is repeated with all news, since the store forgets it at each interruption.
            if track.holds_value and (self._behind(track), track.behind) != (None, None):
                track.behind = self._behind(track)
                own.append((HEARD, track.behind))
            entries.setdefault(track.name, []).extend(own)  # It may have gone and come back.
        batch = Batch(entries, self._until, self._interruption, self._spool.newest, self._home)
        self._spool.put(batch, self._events)
        for track in self._entries:
            track.batch = self._spool.newest
        self._interruption = self.problem = ""

    def _end(self, track: Track, event: Event, reason: str) -> None:
        at = track.heard_until
        if event is Event.PAUSE and track.latest and track.failure:
            at = max(at, self._surveyed_at)  # The gap until now can still be filled.
        self._entries[track].append((ENDED, at, event.value, reason))

    def _restate(self, track: Track) -> None:
        """End a gap with the value that was last heard, since a steady one sends no event."""
        if track.description:
            self._entries[track].append(track.description)
        if track.latest and track.mode is Mode.STARTED:
            kind, happened, received, *rest = track.latest
            at = max(track.heard_until, happened)
            self._add(track, (kind, at, max(at, received), *rest))

    def _add(self, track: Track, entry: SpoolRecord) -> None:
        self._entries[track].append(entry)
        self._events += 1

    def _clear(self) -> None:
        self._entries.clear()
        self._events = self._rows = 0
