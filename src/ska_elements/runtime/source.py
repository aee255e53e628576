"""The connection to one watched device, in a thread of its own so that none holds up another."""

import contextlib
import functools
import logging
import math
import threading
import time
import weakref
from collections import Counter
from typing import Any

import tango

from ska_elements.model import Reading
from ska_elements.runtime.channel import Channel, labels_of, to_reading
from ska_elements.runtime.confirmation import Confirmation
from ska_elements.runtime.database import explain
from ska_elements.runtime.inbox import Inbox
from ska_elements.runtime.interface_watch import SECOND_LOOK, InterfaceWatch
from ska_elements.runtime.link import Link, read_all
from ska_elements.runtime.liveness import PING_PERIOD, Liveness
from ska_elements.runtime.proxies import can_subscribe, connect
from ska_elements.runtime.renewal import Renewal
from ska_elements.runtime.stall import changing_subscriptions, events_are_held
from ska_elements.runtime.startup import wait_for_own_server
from ska_elements.runtime.thread_state import keep_thread_state
from ska_elements.runtime.transit import LATE, Flow, Transit
from ska_elements.runtime.worker import start_thread

POLL_PERIOD = 1.0
_LONGEST_POLL = 3.0
"""Polls that are further apart leave a gap between them."""
_TRY_AGAIN = 10.0
_TURN = 0.2
_DOUBT = 25.0
"""Seconds of polling after a missed heartbeat. Tango reports one every 10 s while they last."""
_CHATTER = 50
"""Events a second from which an attribute can be the cause of a lag."""
_SHED_AT, _SHED_FOR = 2.0, 60.0
"""The growing lag, in seconds, at which such an attribute is polled instead, and for how long."""
_NO_EVENTS = ("API_AttributePollingNotStarted", "API_EventPropertiesNotSet")
_LOST = (tango.ConnectionFailed, tango.CommunicationFailed)
_NAMESAKE = "%s is polled, as Tango mistakes this server for its own; rename one of the two servers"

_log = logging.getLogger(__name__)
_servers: weakref.WeakValueDictionary[tuple[str, ...], Flow] = weakref.WeakValueDictionary()


class Source:
    """Connects to a device again and again, and turns its channels INVALID in between."""

    def __init__(self, name: str, inbox: Inbox) -> None:
        self.name = name
        self.inbox = inbox
        self.channels: dict[object, Channel] = {}
        self.interface = Channel(name, "")
        """Its value is the name and label of each attribute."""
        self.stopped = False
        self.was_connected = False
        self.woken = threading.Event()
        self.distrusted: set[Channel] = set()
        """Those that have changed without an event."""
        self.shed: set[Channel] = set()
        """Those whose events came too fast."""
        self.lost: dict[Channel, float] = {}
        """When some last lost events."""
        self._session: _Session | None = None
        self.thread = start_thread(f"source {name}", self._run)

    def wake(self) -> None:
        self.woken.set()

    def stop(self) -> None:
        self.stopped = True
        self.wake()

    def refresh(self, channel: Channel) -> None:
        """Read an attribute's configuration again, if the device answers."""
        if session := self._session:
            with contextlib.suppress(tango.DevFailed):
                channel.info = session.proxy.get_attribute_config(channel.name)
                channel.polled = channel.polled or session.proxy.is_attribute_polled(channel.name)

    def is_behind(self, moment: float) -> bool:
        """Whether events from before a monotonic time may still be on their way."""
        session = self._session
        return session is not None and session.transit.is_behind(moment, time.monotonic())

    def lag(self, now: float, queued: float, paused: float) -> float:
        """Add the wait on the way to that in the inbox. A source that is lost is not late."""
        if not (session := self._session):
            return 0.0
        return min(max(session.lag(now) + queued, paused), now - session.began)

    def _run(self) -> None:
        wait_for_own_server(lambda: self.stopped)
        while not self.stopped:
            started, session = time.monotonic(), None
            try:
                session = self._session = _Session(self)
                session.run()
            except tango.DevFailed as error:
                self._lose(session, explain(error))
            except ConnectionError as error:
                self._lose(session, str(error))
            except Exception as error:
                _log.exception("watching %s failed", self.name)
                self._lose(session, repr(error))
            finally:
                self._session = None
                self.distrusted, self.shed, self.lost = set(), set(), {}
                if session:
                    session.close()
            while not self.stopped and (rest := started + PING_PERIOD - time.monotonic()) > 0:
                self.woken.wait(rest)
                self.woken.clear()

    def _lose(self, session: "_Session | None", why: str) -> None:
        if session:
            session.silence()
            self.was_connected = True
        lost = Reading.invalid(f"{self.name}: {why}")
        for channel in list(self.channels.values()):
            self.inbox.put(channel, channel.take_if_news, lost)


class _Session:
    """One unbroken connection. Anything that may have cost events ends it."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._inbox = source.inbox
        self._in_order = threading.Lock()
        """Keeps a read from landing on top of a newer event, and an event on top of the loss."""
        self._over = False
        self._links: dict[Channel, Link] = {}
        self._due = 0.0
        self._wary_until = time.monotonic() + _DOUBT if source.was_connected else 0.0
        self.proxy = connect(source.name)
        self.proxy.ping()
        # A restart between two calls must fail the second, since it ends the subscriptions.
        self.proxy.set_transparency_reconnection(False)
        self._liveness = Liveness(source.name, self.proxy)
        self._interface = InterfaceWatch(self.proxy, source.wake)
        self._renewal = Renewal(self.proxy)
        self._has_events = can_subscribe(self.proxy)
        self._confirmation = Confirmation(self.proxy, self._confirm)
        address = self.proxy.get_db_host(), self.proxy.get_db_port(), self.proxy.adm_name()
        server = _servers.setdefault(address, Flow())
        self.began = time.monotonic()
        self.transit = Transit(server, PING_PERIOD, self.began)
        self._arrivals: Counter[Link] = Counter()
        """The events since the last ping."""
        self._behind: dict[Link, float] = {}
        self._is_deaf = False

    def run(self) -> None:
        source, liveness = self._source, self._liveness
        if self._has_events:
            with changing_subscriptions():
                self._interface.subscribe()
        else:
            _log.warning(_NAMESAKE, source.name)
            self._interface.poll(_TRY_AGAIN)
        while not source.stopped:
            if time.monotonic() >= liveness.due:
                liveness.check()
                self._tick()
            if time.monotonic() >= self._renewal.due:
                links = [link for link in self._links.values() if link.event_id is not None]
                own = [(link.channel.name, link.kind) for link in links]
                self._renewal.confirm([*self._interface.subscriptions, *own])
            if source.woken.is_set() or time.monotonic() >= self._due:
                source.woken.clear()
                self._work()
            source.woken.wait(max(0, min(liveness.due, self._due) - time.monotonic()))

    def lag(self, now: float) -> float:
        return now - self.transit.own.until if self._is_deaf else self.transit.lag(now)

    def silence(self) -> None:
        with self._in_order:
            self._over = True

    def close(self) -> None:
        self.silence()
        with contextlib.suppress(tango.DevFailed):
            self._liveness.close()
        self._unsubscribe(self._interface.event_id)
        for link in self._links.values():
            self._unsubscribe(link.event_id)

    def _tick(self) -> None:
        """Check, after each ping, that the events are timely and true."""
        now, is_held, links = time.monotonic(), events_are_held(), self._links.values()
        with self._in_order:
            self.transit.tick(now, not is_held)
            arrivals, self._arrivals = self._arrivals, Counter()
        # Only present values can be read instead. An archive's events will come, however late.
        self._is_deaf = is_held and any(link.channel.keeps_history for link in links)
        if is_held:
            self._read([link for link in links if link.channel.reading])
            return
        if arrivals and self.transit.wants_fence(now):
            self._set_fence(max(arrivals, key=arrivals.__getitem__))
        self._shed([link for link, count in arrivals.items() if count >= _CHATTER], now)
        for link, was_owed in self._confirmation.unannounced(self.transit.own.until):
            if was_owed:
                self._distrust(link)
            if was_owed or not link.channel.keeps_history:
                link.read_at = self._due = 0
        self._confirmation.read_some(links)

    def _set_fence(self, link: Link) -> None:
        clock = link.channel.clock
        began, last_event = time.monotonic(), clock.stamp
        with contextlib.suppress(tango.DevFailed):  # The next ping says whether it is lost.
            stamp = self.proxy.read_attribute(link.channel.name).time.totime()
            if stamp >= last_event:  # Otherwise reads and events have different clocks.
                self.transit.set_fence(clock, stamp, began)

    def _shed(self, chattering: list[Link], now: float) -> None:
        """Poll the attributes whose events are putting everything further and further behind."""
        before, delay = self._behind, self.transit.delay(now)
        backlogs = self._inbox.backlogs(now) if chattering else {}
        self._behind = {link: delay + backlogs.get(link.channel, 0) for link in chattering}
        for link, lag in self._behind.items():
            channel = link.channel
            if _SHED_AT < before.get(link, 0) < lag and not channel.keeps_history:
                _log.warning("%s/%s sends too fast; polling it", self._source.name, channel.name)
                self._source.shed.add(channel)
                self._unsubscribe(link.event_id)
                self._inbox.drop_events(channel)
                link.event_id, channel.polled = None, True
                link.attach_at, link.read_at, self._due = now + _SHED_FOR, 0, 0

    def _confirm(self, link: Link, read_at: float) -> None:
        if (channel := link.channel).keeps_history:
            # Events may be on their way that tell of a change and its undoing.
            until = min(read_at, self.transit.own.until)
            self._inbox.put(channel, channel.take_confirmation, None, until)

    def _distrust(self, link: Link) -> None:
        channel, source = link.channel, self._source
        if channel not in source.distrusted:
            _log.warning("%s/%s changed without an event; polling it", source.name, channel.name)
            source.distrusted.add(channel)
            self._inbox.put(channel, channel.take_gap, "it changed without an event")
        link.polled_until, channel.polled = math.inf, True

    def _forget(self, channel: Channel) -> None:
        self._source.distrusted.discard(channel)
        self._source.shed.discard(channel)

    def _work(self) -> None:
        wanted = list(self._source.channels.values())
        for channel in self._links.keys() - set(wanted):
            link = self._links.pop(channel)
            self._unsubscribe(link.event_id)
            self._forget(channel)
            link.event_id = None
        for channel in wanted:
            if channel not in self._links:
                self._links[channel] = Link(channel, channel.clock.stamp)
        if (infos := self._interface.news()) is not None:
            self._follow_interface({info.name.lower(): info for info in infos})
        now = time.monotonic()
        unattached = [link for link in self._links.values() if link.attach_at <= now]
        polled = self._polled_by_server() if unattached and self._has_events else set()
        for link in unattached:
            if time.monotonic() > now + _TURN or self._source.stopped:
                break
            self._attach(link, link.channel.name in polled)
        now = time.monotonic()
        self._read([link for link in self._links.values() if link.read_at <= now])
        times = (min(link.attach_at, link.read_at) for link in self._links.values())
        self._due = min(self._interface.due, min(times, default=math.inf))

    def _follow_interface(self, infos: dict[str, Any]) -> None:
        names = Reading.now(tuple((info.name, info.label) for info in infos.values()))
        interface = self._source.interface
        self._inbox.put(interface, interface.take_if_news, names)
        for link in self._links.values():
            if _form(infos.get(link.channel.name)) != _form(link.channel.info):
                link.attach_at = 0

    def _polled_by_server(self) -> set[str]:
        lines = (status.split("\n", 1)[0] for status in self.proxy.polling_status())
        return {line.rpartition("= ")[2].lower() for line in lines if "attribute" in line}

    def _attach(self, link: Link, polled_by_server: bool) -> None:
        channel, source = link.channel, self._source
        self._unsubscribe(link.event_id)
        self._forget(channel)
        link.event_id, link.reads, link.attach_at, link.polled_until = None, 0, math.inf, 0
        try:
            channel.info = None
            channel.info = self.proxy.get_attribute_config(channel.name)
            self._inbox.put(channel, channel.describe, channel.info)
            link.event_id = self._subscribe(link) if self._has_events else None
        except _LOST:
            raise
        except tango.DevFailed as error:
            if channel.info is None:
                link.attach_at, link.read_at = time.monotonic() + _TRY_AGAIN, math.inf
                missing = Reading.invalid(f"{source.name}: {explain(error)}")
                self._inbox.put(channel, channel.take_if_news, missing)
                return
            _log.debug("polling %s/%s for now: %s", source.name, channel.name, explain(error))
            link.attach_at = time.monotonic() + _TRY_AGAIN
        link.is_polled_by_server = polled_by_server
        channel.polled = polled_by_server or link.event_id is None
        link.read_at = 0

    def _subscribe(self, link: Link) -> int | None:
        callback = functools.partial(self._on_event, link)
        for kind in link.channel.kinds:
            try:
                link.kind, mode = kind, tango.EventSubMode.Sync
                with changing_subscriptions():
                    return int(self.proxy.subscribe_event(link.channel.name, kind, callback, mode))
            except tango.DevFailed as error:
                if not any(item.reason in _NO_EVENTS for item in error.args):
                    raise
        return None

    def _read(self, links: list[Link]) -> None:
        if not links:
            return
        now, counts = time.monotonic(), [link.channel.events for link in links]
        for link in links:
            link.reads += 1
            polled = link.is_polled(now)
            if not polled and link.channel in self._source.distrusted:
                self._forget(link.channel)
                link.channel.polled = link.is_polled_by_server
            again = SECOND_LOOK if link.reads == 1 else math.inf
            link.read_at = now + (POLL_PERIOD if polled else again)
        self._fetch(links, counts)

    def _fetch(self, links: list[Link], counts: list[int]) -> None:
        began = time.monotonic()
        try:
            values = read_all(self.proxy, links)
        except _LOST:
            raise
        except tango.DevFailed as error:
            self._take_refusal(links, counts, error)
            return
        if any(link.reads > 1 and link.event_id is not None for link in links):
            time.sleep(0.05)  # An event that was on its way is older than the read, and must win.
        for link, count, value in zip(links, counts, values, strict=True):
            with self._in_order:
                is_late = self.transit.delay(time.monotonic()) > LATE and not link.is_polled(began)
                if link.channel.events == count and not is_late:
                    self._take_read(link, value, began)
                elif is_late or link.in_gap or link.withheld:
                    # The events that are on their way are older, so the read waits for them.
                    link.read_at = min(link.read_at, time.monotonic() + SECOND_LOOK)

    def _take_read(self, link: Link, value: Any, began: float) -> None:
        channel, reading = link.channel, to_reading(value)
        withheld, link.withheld, link.in_gap = link.withheld, None, False
        if withheld and reading.time < link.overtaken_at:
            link.overtaken_at = -math.inf  # They were new after all: the clock was set back.
            for event in withheld:
                self._accept(link, event)
        if channel.clock.stamp == math.inf:
            channel.clock.stamp = reading.time
        if link.is_polled(began) or link.heard == math.inf:
            if began - link.heard > _LONGEST_POLL:
                self._inbox.put(channel, channel.take_gap, "it was not read in time")
            link.heard = began
        if link.differs(reading):
            self._overtake(link, reading.time, began)
        if link.latest is None or link.owes_event(reading, began):
            link.latest = reading
            if channel in self._source.distrusted:
                link.polled_until = math.inf
        take = (
            channel.take_if_news if link.reads > 1 and link.event_id is not None else channel.take
        )
        self._inbox.put(
            channel, take, channel.convert(value) if channel.keeps_history else reading, began
        )

    def _overtake(self, link: Link, stamp: float, read_at: float) -> None:
        """Note which events a read has made out of date.

        Our own devices stamp reads and events alike. Of another's, only the events themselves can
        show what their clock read at the time.
        """
        if not self._interface.subscriptions:
            offset = link.channel.clock.offset
            stamp = -math.inf if offset is None else min(stamp, read_at - offset)
        link.overtaken_at = stamp

    def _take_refusal(self, links: list[Link], counts: list[int], error: Any) -> None:
        """A device can fail a whole request, as when it cannot read its hardware."""
        if error.args[0].reason == "API_AttrNotFound":
            for link in links:  # One of them has gone, and attaching finds out which.
                link.attach_at = time.monotonic() + _TURN
        elif len(links) > 1:
            for half in (slice(len(links) // 2), slice(len(links) // 2, None)):
                self._fetch(links[half], counts[half])
        else:
            channel, links[0].read_at = links[0].channel, time.monotonic() + POLL_PERIOD
            refused = Reading.invalid(f"{self._source.name}: {explain(error)}")
            with self._in_order:
                if channel.events == counts[0]:
                    links[0].latest = refused
                    self._inbox.put(channel, channel.take_if_news, refused)

    def _on_event(self, link: Link, event: Any) -> None:
        keep_thread_state()
        channel, reason = link.channel, event.errors[0].reason if event.err else ""
        with self._in_order:
            if self._over:
                return
            if reason == "API_EventTimeout":
                # The pings say whether it is lost. A step of either clock also costs heartbeats.
                if time.monotonic() >= link.polled_until:
                    self._inbox.put(channel, channel.take_gap, "its events may have stopped")
                link.read_at = 0
                link.polled_until = max(link.polled_until, time.monotonic() + _DOUBT)
            elif reason == "API_MissedEvents":
                _log.warning("events from %s/%s were lost", self._source.name, channel.name)
                self._source.lost[channel] = time.monotonic()
                self._inbox.put(channel, channel.take_gap, "events were lost on the way")
                link.read_at = 0
            elif not reason and self._was_held_back(link, event):
                link.withhold(event)
                link.read_at = 0
            elif self._accept(link, event):
                return
        self._source.wake()

    def _accept(self, link: Link, event: Any) -> bool:
        """Pass an event on, and say whether that is all that it calls for."""
        channel, now = link.channel, time.monotonic()
        stamp = None if event.err else event.attr_value.time.totime()
        channel.events += 1
        link.latest, link.heard, link.withheld = event, now, None
        happened = self.transit.place(channel.clock, stamp, now, time.time())
        self._arrivals[link] += 1
        if channel.clock.is_unplaced:
            self._inbox.put(channel, channel.take_gap, "an event came late, from an unknown time")
        if link.polled_until == math.inf:
            link.polled_until = now + _DOUBT  # It may have mended.
        if self._inbox.offer(channel, event, 0 if event.err else _size(event), happened, now):
            link.in_gap = False
            if now < self._wary_until and link.read_at == math.inf:
                link.read_at = now + SECOND_LOOK  # in case it was held back, and we could not tell
                return False
            return True
        self._source.lost[channel] = now
        if not link.in_gap:
            link.in_gap = True
            self._inbox.put(channel, channel.take_gap, "a full queue dropped events")
        link.read_at, link.reads = 0, 1
        return False

    def _was_held_back(self, link: Link, event: Any) -> bool:
        """After a partition, TCP delivers the events of that time later than newer reads."""
        if time.monotonic() >= self._wary_until:
            return False
        return bool(link.stamp_before - 1 <= event.attr_value.time.totime() <= link.overtaken_at)

    def _unsubscribe(self, event_id: int | None) -> None:
        if event_id is not None:
            with contextlib.suppress(tango.DevFailed, KeyError), changing_subscriptions():
                self.proxy.unsubscribe_event(event_id)


def _form(info: Any) -> tuple[Any, ...]:
    if info is None:
        return ()
    return info.data_type, info.data_format, info.writable, labels_of(info)


def _size(event: Any) -> int:
    value = event.attr_value.value
    return len(value) if isinstance(value, str | bytes | tuple) else getattr(value, "nbytes", 0)
