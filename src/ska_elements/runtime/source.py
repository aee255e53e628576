"""The connection to one watched device, in a thread of its own so that none holds up another."""

import contextlib
import functools
import logging
import math
import threading
import time
from dataclasses import dataclass
from typing import Any

import tango

from ska_elements.model import Reading
from ska_elements.runtime.channel import Channel, labels_of
from ska_elements.runtime.database import explain
from ska_elements.runtime.inbox import Inbox
from ska_elements.runtime.interface_watch import SECOND_LOOK, InterfaceWatch
from ska_elements.runtime.liveness import PING_PERIOD, Liveness
from ska_elements.runtime.proxies import can_subscribe, connect
from ska_elements.runtime.renewal import Renewal
from ska_elements.runtime.stall import changing_subscriptions, events_are_held
from ska_elements.runtime.startup import wait_for_own_server
from ska_elements.runtime.worker import start_thread

POLL_PERIOD = 1.0
_TRY_AGAIN = 10.0
_TURN = 0.2
_DOUBT = 25.0
"""Seconds of polling after a missed heartbeat. Tango reports one every 10 s while they last."""
_NO_EVENTS = ("API_AttributePollingNotStarted", "API_EventPropertiesNotSet")
_LOST = (tango.ConnectionFailed, tango.CommunicationFailed)
_NAMESAKE = "%s is polled, as Tango mistakes this server for its own; rename one of the two servers"

_log = logging.getLogger(__name__)


class Source:
    """Connects to a device again and again, and turns its channels INVALID in between."""

    def __init__(self, name: str, inbox: Inbox) -> None:
        self.name = name
        self.inbox = inbox
        self.channels: dict[object, Channel] = {}
        self.interface = Channel("")
        """Its value is the name and label of each attribute."""
        self.stopped = False
        self.was_connected = False
        self.woken = threading.Event()
        self._proxy: Any = None
        self.thread = start_thread(f"source {name}", self._run)

    def wake(self) -> None:
        self.woken.set()

    def stop(self) -> None:
        self.stopped = True
        self.wake()

    def refresh(self, channel: Channel) -> None:
        """Read an attribute's configuration again, if the device answers."""
        if proxy := self._proxy:
            with contextlib.suppress(tango.DevFailed):
                channel.info = proxy.get_attribute_config(channel.name)
                channel.polled = channel.polled or proxy.is_attribute_polled(channel.name)

    def _run(self) -> None:
        wait_for_own_server(lambda: self.stopped)
        while not self.stopped:
            started, session = time.monotonic(), None
            try:
                session = _Session(self)
                self._proxy = session.proxy
                session.run()
            except tango.DevFailed as error:
                self._lose(session, explain(error))
            except ConnectionError as error:
                self._lose(session, str(error))
            except Exception as error:
                _log.exception("watching %s failed", self.name)
                self._lose(session, repr(error))
            finally:
                self._proxy = None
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
            self.inbox.put(channel.take_if_news, lost)


@dataclass(eq=False)
class _Link:
    """A channel's subscription within one session."""

    channel: Channel
    event_id: int | None = None
    kind: Any = None
    polled_until: float = 0.0
    attach_at: float = 0.0
    read_at: float = math.inf
    reads: int = 0
    in_gap: bool = False
    overtaken_at: float = -math.inf
    """The timestamp of the latest news that came by a read, and not by an event."""


class _Session:
    """One unbroken connection. Anything that may have cost events ends it."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._inbox = source.inbox
        self._in_order = threading.Lock()
        """Keeps a read from landing on top of a newer event, and an event on top of the loss."""
        self._over = False
        self._links: dict[Channel, _Link] = {}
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
                if events_are_held():
                    # Only present values need this. An archive's events will come, however late.
                    self._read([link for link in self._links.values() if link.channel.reading])
            if time.monotonic() >= self._renewal.due:
                links = [link for link in self._links.values() if link.event_id is not None]
                own = [(link.channel.name, link.kind) for link in links]
                self._renewal.confirm([*self._interface.subscriptions, *own])
            if source.woken.is_set() or time.monotonic() >= self._due:
                source.woken.clear()
                self._work()
            source.woken.wait(max(0, min(liveness.due, self._due) - time.monotonic()))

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

    def _work(self) -> None:
        wanted = list(self._source.channels.values())
        for channel in self._links.keys() - set(wanted):
            self._unsubscribe(self._links.pop(channel).event_id)
        for channel in wanted:
            if channel not in self._links:
                self._links[channel] = _Link(channel)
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
        self._inbox.put(self._source.interface.take_if_news, names)
        for link in self._links.values():
            if _form(infos.get(link.channel.name)) != _form(link.channel.info):
                link.attach_at = 0

    def _polled_by_server(self) -> set[str]:
        lines = (status.split("\n", 1)[0] for status in self.proxy.polling_status())
        return {line.rpartition("= ")[2].lower() for line in lines if "attribute" in line}

    def _attach(self, link: _Link, polled_by_server: bool) -> None:
        channel, source = link.channel, self._source
        self._unsubscribe(link.event_id)
        link.event_id, link.reads, link.attach_at = None, 0, math.inf
        try:
            channel.info = None
            channel.info = self.proxy.get_attribute_config(channel.name)
            self._inbox.put(channel.describe, channel.info)
            link.event_id = self._subscribe(link) if self._has_events else None
        except _LOST:
            raise
        except tango.DevFailed as error:
            if channel.info is None:
                link.attach_at, link.read_at = time.monotonic() + _TRY_AGAIN, math.inf
                missing = Reading.invalid(f"{source.name}: {explain(error)}")
                self._inbox.put(channel.take_if_news, missing)
                return
            _log.debug("polling %s/%s for now: %s", source.name, channel.name, explain(error))
            link.attach_at = time.monotonic() + _TRY_AGAIN
        channel.polled = polled_by_server or link.event_id is None
        link.read_at = 0

    def _subscribe(self, link: _Link) -> int | None:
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

    def _read(self, links: list[_Link]) -> None:
        if not links:
            return
        now, counts = time.monotonic(), [link.channel.events for link in links]
        for link in links:
            link.reads += 1
            polled = link.event_id is None or now < link.polled_until
            again = SECOND_LOOK if link.reads == 1 else math.inf
            link.read_at = now + (POLL_PERIOD if polled else again)
        self._fetch(links, counts)

    def _fetch(self, links: list[_Link], counts: list[int]) -> None:
        try:
            values = self.proxy.read_attributes([link.channel.name for link in links])
        except _LOST:
            raise
        except tango.DevFailed as error:
            self._take_refusal(links, counts, error)
            return
        if any(link.reads > 1 and link.event_id is not None for link in links):
            time.sleep(0.05)  # An event that was on its way is older than the read, and must win.
        for link, count, value in zip(links, counts, values, strict=True):
            channel, converted = link.channel, link.channel.convert(value)
            with self._in_order:
                if channel.events == count:
                    news_only = link.reads > 1 and link.event_id is not None
                    link.in_gap = False
                    if isinstance(converted, Reading) and channel.is_news(converted):
                        link.overtaken_at = converted.time
                    self._inbox.put(channel.take_if_news if news_only else channel.take, converted)
                elif link.reads > 1:
                    link.read_at = min(link.read_at, time.monotonic() + SECOND_LOOK)

    def _take_refusal(self, links: list[_Link], counts: list[int], error: Any) -> None:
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
                    self._inbox.put(channel.take_if_news, refused)

    def _on_event(self, link: _Link, event: Any) -> None:
        channel, reason = link.channel, event.errors[0].reason if event.err else ""
        with self._in_order:
            if self._over:
                return
            if reason == "API_EventTimeout":
                # The pings say whether it is lost. A step of either clock also costs heartbeats.
                if time.monotonic() >= link.polled_until:
                    self._inbox.put(channel.take_gap, "its events may have stopped")
                link.read_at, link.polled_until = 0, time.monotonic() + _DOUBT
            elif reason == "API_MissedEvents":
                _log.warning("events from %s/%s were lost", self._source.name, channel.name)
                self._inbox.put(channel.take_gap, "events were lost on the way")
                link.read_at = 0
            elif not reason and self._was_held_back(link, event):
                link.read_at = 0  # in case it is only its timestamp that is old
            else:
                channel.events += 1
                if self._inbox.offer(channel.take_event, event, 0 if reason else _size(event)):
                    link.in_gap = False
                    return
                if not link.in_gap:
                    link.in_gap = True
                    self._inbox.put(channel.take_gap, "a full queue dropped events")
                link.read_at, link.reads = 0, 1
        self._source.wake()

    def _was_held_back(self, link: _Link, event: Any) -> bool:
        """After a partition, TCP delivers the events of that time later than newer reads."""
        is_wary = time.monotonic() < self._wary_until
        return is_wary and bool(event.attr_value.time.totime() <= link.overtaken_at)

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
