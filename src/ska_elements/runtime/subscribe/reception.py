"""Puts one connection's events and reads into the inbox, in the order in which they were true."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ska_elements.model import Reading
from ska_elements.runtime.subscribe.callbacks import keep_thread_state
from ska_elements.runtime.subscribe.channel import Channel, from_event, to_reading
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.subscribe.interface_watch import SECOND_LOOK
from ska_elements.runtime.subscribe.link import DOUBT, Link, LinkState, ReadAhead, Trust
from ska_elements.runtime.subscribe.stall import events_are_held
from ska_elements.runtime.subscribe.transit import LATE, Transit

_POLL_GAP = 3.0
"""Polls that are further apart leave a gap between them."""
_SIZED = (str, bytes, tuple)

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Findings:
    """The attributes of one device whose events are not what they should be."""

    distrusted: set[Channel] = field(default_factory=set)
    """They changed without an event, and are polled."""
    shed: set[Channel] = field(default_factory=set)
    """Their events came too fast, and they are polled."""
    lost: dict[Channel, float] = field(default_factory=dict)
    """When each last lost events."""

    def __bool__(self) -> bool:
        return bool(self.distrusted or self.shed or self.lost)

    def forget(self, channel: Channel) -> None:
        self.distrusted.discard(channel)
        self.shed.discard(channel)
        self.lost.pop(channel, None)


class Reception:
    """Merges a session's events, on Tango's thread, with its reads, in the source's steps.

    A read and an event can overtake each other, and the older must not be the one that stays. So a
    read is dropped if an event came while it was under way. One with a new value waits for the
    events that may be on their way, unless the attribute is polled. Those that it overtakes all the
    same are dropped. `wake` asks the source to read.
    """

    def __init__(
        self, inbox: Inbox, transit: Transit, wake: Callable[[], None], is_reconnection: bool
    ) -> None:
        self.transit = transit
        self.findings = Findings()
        self.is_ours = False
        """Whether the device is ours, which sends every change and stamps its reads alike."""
        self._inbox, self._wake = inbox, wake
        self._lock = threading.Lock()
        """Keeps a read from landing on top of a newer event, and an event on top of the loss."""
        self._closed = False
        self._arrivals: Counter[Link] = Counter()
        self._early: dict[Link, tuple[int, Any, float]] = {}
        """Reads that overtook older events, and wait until those have arrived."""
        self._held_back_until = time.monotonic() + DOUBT if is_reconnection else 0.0

    def close(self) -> None:
        with self._lock:
            self._closed = True

    @property
    def wants_tick(self) -> bool:
        return bool(self._arrivals or self._early)

    def skip_tick(self, now: float, chatter: int) -> bool:
        """Forget the events since the last tick if they were few and prompt, and say whether."""
        with self._lock:
            is_few = sum(self._arrivals.values()) < chatter
            if is_calm := is_few and not self._early and self.transit.lag(now) <= LATE:
                self._arrivals.clear()
        return is_calm

    def tick(self) -> Counter[Link]:
        """Pass on the reads whose time has come, and count the events since the last call."""
        with self._lock:
            arrivals, self._arrivals = self._arrivals, Counter()
            for link, (events, value, began) in list(self._early.items()):
                if began <= self.transit.until:
                    del self._early[link]
                    self._weigh_read(link, events, value, began)
        return arrivals

    def confirm(self, links: list[Link], read_at: float) -> None:
        """Take a read that found no change."""
        channels = [link.channel for link in links if link.channel.keeps_history]
        if channels and not self._closed:
            # Events may be on their way that tell of a change and its undoing.
            self._inbox.confirm(channels, min(read_at, self.transit.until))

    def distrust(self, link: Link) -> None:
        """Have an attribute polled, until its events have been true for a while."""
        if (channel := link.channel) not in self.findings.distrusted:
            _log.warning("%s/%s changed without an event; polling it", channel.device, channel.name)
            self.findings.distrusted.add(channel)
            self._inbox.put(channel, channel.take_gap, "it changed without an event")
        link.trust, channel.polled = Trust.NONE, True

    def note_omission(self, link: Link) -> None:
        """Leave a gap ahead of a read that stands in for events, so that an archive can fill it."""
        if self.is_ours and link.channel.keeps_history and link.state is not LinkState.POLLED:
            self._inbox.put(link.channel, link.channel.take_omission, None)

    def take_read(self, link: Link, events: int, value: Any, began: float) -> None:
        """Take what a read gave, unless the link has had more than `events` events by now."""
        with self._lock:
            if self._should_wait(link, value, began):
                self._early[link] = events, value, began
            else:
                self._early.pop(link, None)
                self._weigh_read(link, events, value, began)

    def take_refusal(self, link: Link, events: int, reason: str) -> None:
        with self._lock:
            if (channel := link.channel).events == events and not self._closed:
                link.latest = Reading.invalid(f"{channel.device}: {reason}")
                self._inbox.put(channel, channel.take_if_news, link.latest)

    def take_event(self, link: Link, event: Any) -> None:
        keep_thread_state()
        channel, reason = link.channel, event.errors[0].reason if event.err else ""
        with self._lock:
            if self._closed:
                return
            now = time.monotonic()
            if reason == "API_EventTimeout":
                # The pings say whether it is lost. A step of either clock also costs heartbeats.
                if link.is_trusted(now):
                    self._inbox.put(channel, channel.take_gap, "its events may have stopped")
                if link.trust is not Trust.NONE:
                    link.put_on_probation(now)
                link.read_by(now)
            elif reason == "API_MissedEvents":
                _log.warning("events from %s/%s were lost", channel.device, channel.name)
                self.findings.lost[channel] = now
                self._inbox.put(channel, channel.take_gap, "events were lost on the way")
                link.read_by(now)
            elif now < self._held_back_until and not reason and _is_overtaken(link, event):
                # After a partition, TCP delivers the events of that time later than newer reads.
                link.withhold(event)
                link.read_by(now)
            elif not reason and (ahead := _read_ahead_of(link, event, now)):
                if not self._set_aside(link, ahead, event, now):
                    return
            elif self._accept(link, event, now):
                return
        self._wake()

    def _should_wait(self, link: Link, value: Any, began: float) -> bool:
        """Whether events from before a read may come yet, and tell of an excursion."""
        if link.latest is None or link.is_polled(began):
            return False
        if self.transit.delay(time.monotonic()) > LATE:
            return True
        is_flowing = not isinstance(link.latest, Reading) and link.silence(began) < SECOND_LOOK
        can_wait = link.ahead is None or not link.ahead.overtaken
        # While Tango holds up all events, a present value can be had only by reading.
        is_wary = is_flowing or link.channel.keeps_history or not events_are_held()
        return is_wary and can_wait and not link.withheld and link.differs(to_reading(value))

    def _set_aside(self, link: Link, ahead: ReadAhead, event: Any, now: float) -> bool:
        """Keep back an event that a read overtook. Returns True if the attribute is to be read."""
        channel, is_first = link.channel, not ahead.overtaken
        self.transit.place(channel.clock, event.attr_value.time.totime(), now, time.time())
        self._arrivals[link] += 1
        ahead.set_aside(event, now)
        if not isinstance(link.latest, Reading):
            link.latest = event
        if is_first:
            if not ahead.is_first:
                self._inbox.put(channel, channel.take_gap, "events came after a newer read")
            link.read_by(now)  # It tells whether the clock was set back instead.
        return is_first

    def _accept(self, link: Link, event: Any, now: float) -> bool:
        """Pass an event on. Returns False if the attribute is now to be read."""
        channel = link.channel
        value = None if event.err else event.attr_value
        channel.events += 1
        link.latest, link.heard, link.withheld, link.ahead = event, now, None, None
        stamp, received = None if value is None else value.time.totime(), time.time()
        happened = self.transit.place(channel.clock, stamp, now, received)
        self._arrivals[link] += 1
        if channel.clock.follows_pause:
            self._inbox.sort_for_a_moment()
        if channel.clock.is_unplaced:
            self._inbox.put(channel, channel.take_gap, "an event came late, from an unknown time")
        if link.trust is Trust.NONE:
            link.put_on_probation(now)  # Its events may have come back.
        # Tango's event takes kilobytes, so only what it says is queued.
        news = from_event(event) if stamp is None else channel.unpack(value, stamp, received)
        if self._inbox.offer(channel, news, _size(news[0]), happened, now):
            link.in_gap = False
            if now >= self._held_back_until or link.read_at is not None:
                return True
            link.read_at = now + SECOND_LOOK  # in case it was held back, and we could not tell
            return False
        self.findings.lost[channel] = now
        if not link.in_gap:
            link.in_gap = True
            self._inbox.put(channel, channel.take_gap, "a full queue dropped events")
        link.read_at, link.reads = now, 1
        return False

    def _weigh_read(self, link: Link, events: int, value: Any, began: float) -> None:
        if self._closed:
            return
        if link.channel.events == events:
            self._take_read(link, value, began)
        elif link.in_gap or link.withheld or (link.ahead and link.ahead.overtaken):
            link.read_by(time.monotonic() + SECOND_LOOK)
            self._wake()

    def _take_read(self, link: Link, value: Any, began: float) -> None:
        channel, reading = link.channel, to_reading(value)
        if (ahead := link.ahead) and ahead.overtaken:
            if reading.time < ahead.stamp:  # They were new after all: the clock was set back.
                for event in ahead.overtaken:
                    self._accept(link, event, time.monotonic())
                return
            if began < ahead.arrived + SECOND_LOOK / 2:
                # It would overtake the next ones, and so on for as long as events are late.
                link.read_by(time.monotonic() + SECOND_LOOK)
                self._wake()
                return
            ahead.overtaken.clear()
        withheld, link.withheld, link.in_gap = link.withheld, None, False
        if withheld and reading.time < link.overtaken_at:
            link.overtaken_at = -math.inf  # They were new after all: the clock was set back.
            for event in withheld:
                self._accept(link, event, time.monotonic())
        if channel.clock.stamp == math.inf:
            channel.clock.stamp = reading.time
        if link.is_polled(began) or link.heard is None:
            if link.silence(began) > _POLL_GAP:
                self._inbox.put(channel, channel.take_gap, "it was not read in time")
            link.heard = began
        is_awaiting_events = link.event_id is not None or link.state is LinkState.DETACHED
        is_repeat = link.reads > 1 and is_awaiting_events
        take = channel.take_if_news if is_repeat else channel.take
        link.events_at_odd_read = None
        if link.differs(reading):
            if link.event_id is not None and not value.has_failed:
                link.ahead = self._read_ahead(link, reading.time, began)
            link.overtaken_at = self._event_stamp(channel, reading.time, began)
            if link.latest is None or link.owes_event(reading, began):
                if link.latest is not None:
                    self.note_omission(link)
                link.latest = reading
                if channel in self.findings.distrusted:
                    link.trust = Trust.NONE
            else:
                link.events_at_odd_read = channel.events
        news = channel.convert(value) if channel.keeps_history else reading
        self._inbox.put(channel, take, news, began)

    def _read_ahead(self, link: Link, stamp: float, read_at: float) -> ReadAhead:
        """Say which events a read may have overtaken: none from before the subscription."""
        now, is_first = time.monotonic(), link.latest is None
        if link.channel.clock.offset is not None:
            stamp = self._event_stamp(link.channel, stamp, read_at)
        since = stamp - min(now - link.entered_at, DOUBT) - SECOND_LOOK
        return ReadAhead(since, stamp, now + DOUBT, is_first)

    def _event_stamp(self, channel: Channel, stamp: float, read_at: float) -> float:
        """Give a stamp up to which events are surely older than a read.

        Another maker's device may stamp its events by a slower clock than its reads. Only its
        earlier events can show what that clock read at the time.
        """
        if self.is_ours:
            return stamp
        offset = channel.clock.offset
        return -math.inf if offset is None else min(stamp, read_at - offset)


def _is_overtaken(link: Link, event: Any) -> bool:
    """Whether an event is from between the last of the lost connection and the latest read."""
    return bool(link.stamp_before - 1 <= event.attr_value.time.totime() <= link.overtaken_at)


def _read_ahead_of(link: Link, event: Any, now: float) -> ReadAhead | None:
    """Give the read that has overtaken an event, if any."""
    if (ahead := link.ahead) and now < ahead.expires:
        return ahead if ahead.since <= event.attr_value.time.totime() < ahead.stamp else None
    return None


def _size(value: Any) -> int:
    return len(value) if isinstance(value, _SIZED) else getattr(value, "nbytes", 0)
