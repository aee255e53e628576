"""One unbroken connection to a watched device: what is subscribed to, and what is read when."""

import contextlib
import functools
import logging
import math
import time
from typing import TYPE_CHECKING, Any

import tango

from ska_elements.model import Reading
from ska_elements.parsing.names import facility_of
from ska_elements.runtime.database import explain
from ska_elements.runtime.proxies import can_subscribe, connect
from ska_elements.runtime.subscribe.callbacks import unsubscribe
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.chatter import CHATTER, Chatter
from ska_elements.runtime.subscribe.confirmation import Confirmation
from ska_elements.runtime.subscribe.interface_watch import SECOND_LOOK, InterfaceWatch, form_of
from ska_elements.runtime.subscribe.link import Link, LinkState, Trust, read_all
from ska_elements.runtime.subscribe.liveness import PING_PERIOD, PROBE_TIME, Probe
from ska_elements.runtime.subscribe.pause import one_pause
from ska_elements.runtime.subscribe.reception import Reception
from ska_elements.runtime.subscribe.renewal import Renewal
from ska_elements.runtime.subscribe.runners import wait_for
from ska_elements.runtime.subscribe.stall import events_are_held
from ska_elements.runtime.subscribe.subscriptions import Subscriptions
from ska_elements.runtime.subscribe.transit import Transit

if TYPE_CHECKING:
    from ska_elements.runtime.subscribe.server_watch import ServerWatch
    from ska_elements.runtime.subscribe.source import Source

POLL_PERIOD = 1.0
_TRY_AGAIN = 10.0
_TIME_SLICE = 0.2
_BATCH = 50
"""Attributes that are attached together, since each step costs as much as several."""
_LONGEST_SLICE = 0.8
_MANY = 16
_WAITING_READS = 2000
"""Reads a second of the attributes that are waiting for their turn to be subscribed to."""
_LOST = (tango.ConnectionFailed, tango.CommunicationFailed)
_NAMESAKE = "%s is polled, as Tango mistakes this server for its own; rename one of the two servers"

_log = logging.getLogger(__name__)


class _Proxy:
    """A DeviceProxy whose calls count as waiting, but for those that take turns at Tango's lock."""

    def __init__(self, proxy: Any) -> None:
        self._proxy = proxy

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._proxy, name)
        return method if name == "subscribe_event" else functools.partial(wait_for, method)


class Session:
    """Runs in its source's steps. Anything that may have cost events ends it.

    It keeps a `Link` for each watched attribute, whose `LinkState` and `Trust` say whether that is
    subscribed to or polled. After a ping it checks that the events are true, if there is cause to.
    """

    def __init__(self, source: "Source", server: "ServerWatch", is_reconnection: bool) -> None:
        self._source, self._server = source, server
        self._inbox = source.inbox
        self._links: dict[Channel, Link] = {}
        self._due = 0.0
        """When some link is next to be attached or read."""
        self._bare_proxy = wait_for(connect, source.name)
        self.proxy: Any = _Proxy(self._bare_proxy)
        self.proxy.ping()
        # A restart between two calls must fail the second, since it ends the subscriptions.
        self.proxy.set_transparency_reconnection(False)
        self._has_events = can_subscribe(self.proxy)
        contact = server.contact(self.proxy.adm_name() if self._has_events else source.name)
        self.contact = contact
        self._probe = Probe(source.name, self.proxy, contact)
        self._interface = InterfaceWatch(self.proxy, source.wake)
        self._infos: dict[str, Any] = {}
        """The configurations from the last listing, until every link has been attached."""
        self._waiting_period = POLL_PERIOD
        self._renewal = Renewal(self.proxy, lambda: contact.admin)
        self.began = time.monotonic()
        self._transit = Transit(contact.flow, self.began)
        self.reception = Reception(source.inbox, self._transit, source.wake, is_reconnection)
        self._findings = self.reception.findings
        self._subscriptions = Subscriptions(
            self._bare_proxy, bool(facility_of(source.name)), self.reception.take_event
        )
        self._confirmation = Confirmation(
            self.proxy, self._probe, self.reception.confirm, server.watched
        )
        self._tick_at = 0.0
        """From when a ping is to be followed by a tick, even if no event or probe calls for one."""
        self._is_tick_due = False
        self._late_from = math.inf
        """From when the step in hand counts as lag, since the device is not being looked after."""
        self._chatter = Chatter(self._transit, source.inbox)
        self._events_blocked = False

    def begin(self) -> None:
        """Subscribe, for as long as one step may take."""
        source = self._source
        self._late_from = time.monotonic() + PING_PERIOD
        if self._has_events:
            self._interface.subscribe(_TRY_AGAIN)
            self.reception.is_ours = self._probe.is_ours = self._interface.is_ours
            if self._probe.is_ours:
                self.contact.roll_call.members[self._probe] = source.name
            else:
                self._renewal.hasten()
        else:
            _log.warning(_NAMESAKE, source.name)
            self._interface.poll(_TRY_AGAIN)
        self._attach_some()
        self._late_from = math.inf

    @property
    def rests_until(self) -> float:
        """When it next wants a tick, if no event comes. Between steps."""
        is_restless = self._findings or self.reception.wants_tick or self._is_tick_due
        return 0.0 if is_restless else min(self._tick_at, self._probe.due)

    def note_ping(self, now: float, are_events_held: bool) -> bool:
        """Say whether a step is wanted after a ping. On the thread that pings."""
        if now >= self._tick_at or now >= self._probe.due or are_events_held:
            self._is_tick_due = True
        elif self.reception.wants_tick and not self._is_tick_due:
            self._is_tick_due = not self.reception.skip_tick(now, CHATTER)
        return self._is_tick_due

    def step(self, has_news: bool) -> float:
        """Do what is due, and say when more will be. Raises if the device is lost."""
        self._late_from = time.monotonic() + PING_PERIOD
        if self._is_tick_due:
            self._is_tick_due = False
            self._tick()
            if time.monotonic() >= self._renewal.due:
                own = self._subscriptions.at_server(self._links.values())
                self._renewal.confirm([*self._interface.subscriptions, *own])
            planned = min(self._confirmation.due, self._renewal.due)
            self._tick_at = 0.0 if self._chatter.behind or self._events_blocked else planned
        if has_news or time.monotonic() >= self._due:
            self._attach_some()
            self._read_due()
        self._late_from = math.inf
        return self._due

    def lag(self, now: float) -> float:
        transit = self._transit
        lag = now - transit.until if self._events_blocked else transit.lag(now)
        return max(lag, now - self._late_from)

    def close(self) -> None:
        self.reception.close()
        self.contact.roll_call.members.pop(self._probe, None)
        if self._interface.event_id is not None:
            unsubscribe(self._bare_proxy, self._interface.event_id)
        self._subscriptions.close(self._links.values())

    def _tick(self) -> None:
        """Check, after a ping, that the events are timely and true."""
        now, is_held, links = time.monotonic(), events_are_held(), self._links.values()
        arrivals = self.reception.tick()
        # Only present values can be read instead. An archive's events will come, however late.
        self._events_blocked = is_held and any(link.channel.keeps_history for link in links)
        if is_held:
            self._read([link for link in links if link.channel.reading])
        else:
            self._check_events(arrivals, now)
        self._late_from = time.monotonic() + PROBE_TIME
        self._probe.check()
        self._late_from = time.monotonic() + PING_PERIOD

    def _check_events(self, arrivals: dict[Link, int], now: float) -> None:
        if arrivals or self._chatter.behind:
            for link in self._chatter.to_shed(arrivals, now):
                self._shed(link, now)
        if arrivals and self._transit.wants_fence(now):
            self._set_fence(max(arrivals, key=arrivals.__getitem__))
        for link, was_owed in self._confirmation.unannounced(self._transit.until):
            if was_owed:
                self.reception.distrust(link)
            if was_owed or not link.channel.keeps_history:
                link.read_at = self._due = now
        if not self._probe.is_busy:
            self._confirmation.read_some(self._links.values(), self._server.watched)

    def _set_fence(self, link: Link) -> None:
        clock = link.channel.clock
        began, last_event = time.monotonic(), clock.stamp
        with contextlib.suppress(tango.DevFailed):  # The next ping says whether it is lost.
            stamp = self.proxy.read_attribute(link.channel.name).time.totime()
            if stamp >= last_event:  # Otherwise reads and events have different clocks.
                self._transit.set_fence(clock, stamp, began)

    def _shed(self, link: Link, now: float) -> None:
        channel = link.channel
        _log.warning("%s/%s sends too fast; polling it", self._source.name, channel.name)
        self._findings.shed.add(channel)
        self._subscriptions.end(link)
        self._inbox.drop_events(channel)
        channel.polled = True
        link.enter(LinkState.SHED, now)
        link.read_at = self._due = now

    def _attach_some(self) -> None:
        wanted = list(self._source.channels.values())
        for channel in self._links.keys() - set(wanted):
            self._subscriptions.end(self._links.pop(channel))
            self._findings.forget(channel)
        for channel in wanted:
            if channel not in self._links:
                self._links[channel] = Link(channel, channel.clock.stamp)
        if (infos := self._interface.news()) is not None:
            self._infos = {info.name.lower(): info for info in infos}
            self._follow_interface(self._infos)
        now = time.monotonic()
        unattached = [link for link in self._links.values() if _has_come(link.attach_at, now)]
        with one_pause() if len(unattached) >= _MANY else contextlib.nullcontext():
            if self._interface.is_ours:
                self._subscriptions.prepare(unattached)
            self._attach_for_a_slice(unattached, now)

    def _attach_for_a_slice(self, unattached: list[Link], now: float) -> None:
        polled = self._polled_by_server() if unattached and self._has_events else set()
        for number, link in enumerate(unattached):
            starts_batch = number % _BATCH == 0
            longest = _TIME_SLICE if starts_batch else _LONGEST_SLICE
            if time.monotonic() > now + longest or self._source.stopped:
                self._read_while_waiting(unattached[number:])
                return
            if starts_batch:
                self._fetch_infos(unattached[number : number + _BATCH])
            self._attach(link, link.channel.name in polled)
        self._infos = {}

    def _fetch_infos(self, links: list[Link]) -> None:
        """Ask for the configurations of new attributes in one request."""
        new = {link.channel.name for link in links if link.state is LinkState.DETACHED}
        if len(names := list(new - self._infos.keys())) > 1:
            try:
                infos = self.proxy.get_attribute_config_ex(names)
            except _LOST:
                raise
            except tango.DevFailed:
                return  # One is missing, and attaching finds out which.
            self._infos.update(zip(names, infos, strict=True))

    def _read_while_waiting(self, links: list[Link]) -> None:
        """Poll new attributes until their turn comes. A subscription costs as much as 50 reads."""
        now = time.monotonic()
        self._waiting_period = max(POLL_PERIOD, len(links) / _WAITING_READS)
        for link in links:
            channel = link.channel
            is_new = link.state is LinkState.DETACHED and link.read_at is None and not link.reads
            if is_new and not channel.keeps_history and (info := self._infos.get(channel.name)):
                channel.info, link.read_at = info, now
                self._inbox.put(channel, channel.describe, info)

    def _read_due(self) -> None:
        now = time.monotonic()
        self._read(due := [link for link in self._links.values() if _has_come(link.read_at, now)])
        # From the end of the reads, or a slow process would never get on with subscribing.
        next_read = time.monotonic() + self._waiting_period
        for link in due:
            if link.state is LinkState.DETACHED:
                link.read_at = next_read
        times = (at for link in self._links.values() for at in (link.attach_at, link.read_at))
        self._due = min([self._interface.due, *(at for at in times if at is not None)])

    def _follow_interface(self, infos: dict[str, Any]) -> None:
        names = Reading.now(tuple((info.name, info.label) for info in infos.values()))
        self._subscriptions.interface_changed()
        interface = self._source.interface
        self._inbox.put(interface, interface.take_if_news, names)
        unsteady = self._interface.take_unsteady()
        for link in self._links.values():
            name = link.channel.name
            if name in unsteady or form_of(infos.get(name)) != form_of(link.channel.info):
                link.enter(LinkState.DETACHED, time.monotonic())

    def _polled_by_server(self) -> set[str]:
        # `polling_status` would look the admin device up in the database for each device.
        ask = self.contact.admin.command_inout
        found = wait_for(ask, "DevPollStatus", self._bare_proxy.dev_name())
        lines = (status.split("\n", 1)[0] for status in found)
        return {line.rpartition("= ")[2].lower() for line in lines if "attribute" in line}

    def _attach(self, link: Link, polled_by_server: bool) -> None:
        channel, source = link.channel, self._source
        was_subscribed = link.event_id is not None
        self._subscriptions.end(link)
        self._findings.forget(channel)
        if link.state is LinkState.REFUSED:
            self.reception.note_omission(link)
        link.reads, link.trust = 0, Trust.FULL
        link.latest = None  # It may have been of another type.
        try:
            channel.info = None
            listed = self._infos.pop(channel.name, None)
            if listed is None:
                channel.info = self.proxy.get_attribute_config(channel.name)
            else:  # A copy, since an item of Tango's list keeps the whole list in memory.
                channel.info = tango.AttributeInfoEx(listed)
            if was_subscribed:
                self._inbox.put(channel, channel.take_gap, "it may have been defined anew")
            self._inbox.put(channel, channel.describe, channel.info)
            if self._has_events:
                self._subscriptions.begin(link, polled_by_server)
            state = LinkState.POLLED if link.event_id is None else LinkState.SUBSCRIBED
        except _LOST:
            raise
        except tango.DevFailed as error:
            if channel.info is None:
                link.enter(LinkState.MISSING, time.monotonic())
                link.read_at = None
                missing = Reading.invalid(f"{source.name}: {explain(error)}")
                self._inbox.put(channel, channel.take_if_news, missing)
                return
            _log.debug("polling %s/%s for now: %s", source.name, channel.name, explain(error))
            state = LinkState.REFUSED
        link.enter(state, now := time.monotonic())
        link.is_polled_by_server = polled_by_server
        channel.polled = polled_by_server or link.event_id is None
        link.read_at = now

    def _read(self, links: list[Link]) -> None:
        if not links:
            return
        now, counts = time.monotonic(), [link.channel.events for link in links]
        for link in links:
            link.reads += 1
            polled = link.is_polled(now)
            if not polled and link.channel in self._findings.distrusted:
                self._findings.forget(link.channel)
                link.channel.polled = link.is_polled_by_server
            second_look = now + SECOND_LOOK if link.reads == 1 else None
            link.read_at = now + POLL_PERIOD if polled else second_look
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
            # An event that was on its way is older than the read, and must win.
            wait_for(time.sleep, 0.05)
        for link, count, value in zip(links, counts, values, strict=True):
            self.reception.take_read(link, count, value, began)

    def _take_refusal(self, links: list[Link], counts: list[int], error: Any) -> None:
        """A device can fail a whole request, as when it cannot read its hardware."""
        if error.args[0].reason == "API_AttrNotFound":
            for link in links:  # One of them has gone, and attaching finds out which.
                link.enter(LinkState.DETACHED, time.monotonic() + _TIME_SLICE)
        elif len(links) > 1:
            for half in (slice(len(links) // 2), slice(len(links) // 2, None)):
                self._fetch(links[half], counts[half])
        else:
            links[0].read_at = time.monotonic() + POLL_PERIOD
            self.reception.take_refusal(links[0], counts[0], explain(error))


def _has_come(moment: float | None, now: float) -> bool:
    return moment is not None and moment <= now
