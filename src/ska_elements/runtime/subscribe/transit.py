"""Works out when a source's events happened, and so how late they arrive. No Tango.

An event carries only its source's timestamp, and that clock may be wrong by any amount. But the
least difference ever seen between arrival and timestamp is the clocks' offset, and whatever an
event has on top of that, it spent waiting. All times but the stamps are `time.monotonic`'s.
"""

import math
from dataclasses import dataclass

LATE = 0.25
"""Seconds from which a delay is more than the usual scatter."""
_DRIFT = 1e-3
"""How fast a learned offset is let go, so that a slow clock is not taken for a growing lag."""
_STEP = 5.0
"""An event that seems this much older than those before it tells of a clock that was set back."""
_FLOWING = 1.5
"""Seconds for which the latest event's delay counts as the present one."""
_UNKNOWN_FOR = 3.0
_PROMPT = 0.05
_SETTLING = 5.0
"""After a long pause Tango finds heartbeats missing, and delivers nothing while it reconnects."""


@dataclass(slots=True, eq=False)
class EventClock:
    """What the events of one attribute have shown of the clock that stamps them."""

    offset: float | None = None
    """What to add to a stamp to get the time at which a prompt event arrives."""
    stamp: float = math.inf
    arrived: float = -math.inf
    happened: float = -math.inf
    is_unplaced: bool = False
    """Whether the latest event came after a hold-up, and nothing told when in it."""
    follows_pause: bool = False
    """Whether this process stood still shortly before the latest event."""

    @property
    def uncertainty(self) -> float:
        """How much later the latest event may have happened, if its clock was set back a little."""
        if self.follows_pause or self.offset is None:
            return 0.0
        return min(self.arrived - self.happened, _STEP + _UNKNOWN_FOR)


@dataclass(eq=False)
class Flow:
    """How a stream of events stands: those of one device, or all those of its server."""

    until: float = -math.inf
    """All that was pushed before this has arrived."""
    arrived: float = -math.inf
    timed: float = -math.inf
    """When the latest event arrived whose stamp told something."""
    delay: float = 0.0

    def take(self, happened: float, now: float, is_timed: bool) -> None:
        self.arrived = now
        if happened > self.until:
            self.until = happened
        if is_timed:
            self.timed, self.delay = now, now - self.until

    def is_draining(self, now: float) -> bool:
        """Whether more late events may follow. The later they are, the longer that is assumed."""
        return self.delay > _PROMPT and now - self.timed < min(_FLOWING, 4 * self.delay)


@dataclass(eq=False, kw_only=True)
class ServerFlow(Flow):
    """All the events of one server, which share a connection, and what its pings add to that."""

    period: float
    ticked: float
    pause: tuple[float, float] = (-math.inf, -math.inf)
    """The last two ticks that were too far apart."""
    settled: float = -math.inf
    """Until then, silence does not show that the events of that pause have all arrived."""
    late: float = -math.inf
    """When an event last arrived that left its device's flow, or this one, late."""
    looked: float = -math.inf
    clear: float = -math.inf
    """A device that has sent nothing since `looked` has nothing on its way from before this."""

    def is_prompt(self, now: float) -> bool:
        """Whether pings and events come in time, so that no device has a lag worth working out."""
        return now < self.ticked + self.period + LATE and now - self.late >= _FLOWING

    def tick(self, now: float, is_listening: bool) -> None:
        """Note that the server answers, once a period. A silent period shows that nothing waits."""
        before, self.ticked = self.ticked, now
        is_settled = now >= self.settled
        if (lateness := now - before - self.period) > LATE:
            self.pause = before, now
            self.settled = max(self.settled, now + min(max(lateness - self.period, 0), _SETTLING))
        if is_listening and is_settled:
            clear = before if self.arrived < before else min(before, self.until)
            # In this order, since other threads read the two.
            self.looked = before
            self.clear = max(self.clear, clear)


@dataclass(frozen=True, slots=True)
class _Fence:
    """A read. An event with a later stamp than its value's cannot have happened before it."""

    clock: EventClock
    stamp: float
    at: float


class Transit:
    """The events from one device. They share a connection with all others of its `server`."""

    def __init__(self, server: ServerFlow, now: float) -> None:
        self._own = Flow(until=now)
        self._server = server
        self._offset: float | None = None
        self._fence: _Fence | None = None

    @property
    def until(self) -> float:
        """All that the device pushed before this has arrived."""
        own, clear = self._own, self._server.clear
        return clear if own.arrived < self._server.looked and clear > own.until else own.until

    def place(
        self, clock: EventClock, stamp: float | None, now: float, time_of_day: float
    ) -> float:
        """Give the time at which an event that has just arrived happened."""
        delay, clock.is_unplaced = self.delay(now), False
        happened = now - delay
        is_timed = stamp is not None and stamp != clock.stamp
        server, self._own.until = self._server, self.until
        is_overdue = now - server.ticked - server.period > LATE
        clock.follows_pause = is_overdue or now < server.settled + server.period
        if stamp is not None and is_timed:
            is_held_up = delay > LATE or clock.follows_pause
            by_stamp = self._by_stamp(clock, stamp, now, now - time_of_day, is_held_up)
            if by_stamp is None:
                clock.is_unplaced = is_held_up and now - self._own.until > _UNKNOWN_FOR
            else:
                happened = min(now, by_stamp)
            if (fence := self._fence) and fence.clock is clock and stamp > fence.stamp:
                happened, self._fence = max(happened, fence.at), None
            clock.stamp = stamp
            clock.offset = self._offset = happened - stamp
        happened = clock.happened = max(happened, clock.happened)
        clock.arrived = now
        self._own.take(happened, now, is_timed)
        server.take(happened, now, is_timed)
        if self._own.delay > LATE or server.delay > LATE:
            server.late = now
        return happened

    def delay(self, now: float) -> float:
        """How late events are arriving at present."""
        if now - self._own.timed < _FLOWING:
            return self._own.delay
        return self._server.delay if now - self._server.timed < _FLOWING else 0.0

    def lag(self, now: float) -> float:
        """As `delay`, but also counting a time in which nobody has looked at the source."""
        return max(self.delay(now), now - self._server.ticked - self._server.period)

    def is_behind(self, moment: float, now: float) -> bool:
        """Whether a backlog is being worked off, and has not yet reached a moment."""
        flow = self._own if self._own.is_draining(now) else self._server
        return flow.is_draining(now) and max(flow.until, self.until) < moment

    def wants_fence(self, now: float) -> bool:
        """Whether a read is needed to tell a lag from a clock that is standing or was set back."""
        is_pending = self._fence and now - self._fence.clock.arrived < 2 * self._server.period
        return not is_pending and now - self._own.timed < _FLOWING and self._own.delay > LATE

    def set_fence(self, clock: EventClock, stamp: float, at: float) -> None:
        """Take the stamp of an attribute's value, as read at some time."""
        self._fence = _Fence(clock, stamp, at)

    def _by_stamp(
        self, clock: EventClock, stamp: float, now: float, own_offset: float, is_held_up: bool
    ) -> float | None:
        if clock.offset is not None:
            drift = _DRIFT * (now - clock.arrived)
            found = stamp + clock.offset + (min(drift, LATE) if is_held_up else drift)
            if found > self._own.until - _STEP:
                return found
            began, ended = self._server.pause
            is_from_pause = stamp > clock.stamp and began - LATE < found < ended + LATE
            if is_from_pause or 0 < stamp - clock.stamp < _FLOWING:
                # It fits the pause or the last event, so the silence was only a stall.
                self._own.until = found
                self._server.until = min(self._server.until, found)
                self._server.clear = min(self._server.clear, found)
                return found
            return None
        # A first event cannot teach the offset if it may have waited. Try those that are known.
        for offset in (self._offset, own_offset) if is_held_up else ():
            if offset is not None and self._own.until - LATE < stamp + offset < now + LATE:
                return stamp + offset
        if is_held_up:
            return None
        # It need not have waited as others just did, and an offset that is too low would last.
        known = (stamp + offset for offset in (self._offset, own_offset) if offset is not None)
        return max(now - self.delay(now), *known)
