"""The one way in: readings from other devices, in any start order, and INVALID when lost."""

import os
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from ska_elements.model import Reading
from ska_elements.model.sample import Sample
from ska_elements.runtime.subscribe.channel import Channel, Feed
from ska_elements.runtime.subscribe.inbox import MAX_BACKLOG, Inbox
from ska_elements.runtime.subscribe.lag import LagMeter, Timeliness, review_regularly
from ska_elements.runtime.subscribe.sample_channel import SampleChannel
from ska_elements.runtime.subscribe.source import Source
from ska_elements.runtime.subscribe.topics import note_facility
from ska_elements.runtime.worker import Worker

_CLOSING_TIME = 0.5


def widen_event_buffers() -> None:
    """Make room for bursts, of which Tango's default of 1,000 events silently loses the rest."""
    for variable in ("TANGO_DS_EVENT_BUFFER_HWM", "TANGO_EVENT_BUFFER_HWM"):
        os.environ.setdefault(variable, str(MAX_BACKLOG))


class Subscriber:
    """Watches attributes. No method waits for the network, and callbacks run on the worker.

    `on_drop` is told of each event that found the worker's queue full; its attribute is read anew.
    `on_timeliness` is told, from another thread, whenever that changes.
    """

    def __init__(
        self,
        worker: Worker,
        on_drop: Callable[[], None] = lambda: None,
        on_timeliness: Callable[["Subscriber", Timeliness], None] = lambda *_: None,
    ) -> None:
        widen_event_buffers()
        self._worker = worker
        self._inbox = Inbox(worker, on_drop)
        self._sources: dict[str, Source] = {}
        self._lock = threading.Lock()
        self.timeliness = Timeliness()
        self.listeners: list[Callable[[], None]] = []
        """Called on the worker when the `doubt` or `polled` of some feeds may have changed."""
        self._on_timeliness = on_timeliness
        self._meter = LagMeter(self._inbox)
        self._doubts: dict[Channel, str] = {}
        self._reviewing = threading.Lock()
        self._stop_reviews = review_regularly(self._review)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def is_closed(self) -> bool:
        return self._inbox.closed

    def watch(self, name: str, callback: Callable[[Reading], None]) -> Feed:
        """Follow `domain/family/member/attribute`. The first call comes when anything is known."""
        device, attribute = name.lower().rsplit("/", 1)
        with self._lock:
            source = self._source(device)
            if attribute not in source.channels:
                source.channels[attribute] = Channel(device, attribute)
            return self._feed(source, attribute, source.channels[attribute], callback)

    def watch_samples(
        self, name: str, on_configuration: Callable[[Any], None], callback: Callable[[Sample], None]
    ) -> Feed:
        """Follow an attribute's archive events, or else its change events, or else poll it.

        `on_configuration` gets its AttributeInfoEx ahead of the samples of each subscription.
        """
        device, attribute = name.lower().rsplit("/", 1)
        channel = SampleChannel(device, attribute, on_configuration)
        with self._lock:
            source = self._source(device)
            feed = self._feed(source, channel, channel, callback)
            source.channels[channel] = channel  # Only now, as it keeps nothing to catch up with.
        source.wake()
        return feed

    def watch_attributes(self, device: str, callback: Callable[[tuple[str, ...]], None]) -> Feed:
        """Follow the names of a device's attributes. Nothing is said while it is out of reach."""
        return self.watch_labels(device, lambda labels: callback(tuple(labels)))

    def watch_labels(self, device: str, callback: Callable[[dict[str, str]], None]) -> Feed:
        """As `watch_attributes`, with each attribute's label."""
        with self._lock:
            source = self._source(device.lower())
            return self._feed(source, None, source.interface, lambda r: callback(dict(r.value)))

    def soon(self, function: Callable[..., None], *args: Any) -> None:
        """Run a job on the worker as a callback would run: not at all once this is closed."""
        self._inbox.soon(function, *args)

    def later(self, delay: float, function: Callable[[], None]) -> None:
        """As `soon`, after some seconds."""
        self._worker.later(delay, self.soon, function)

    def close(self) -> None:
        """Stop. Once this returns no callback is running, and none will."""
        self._inbox.close()
        self._stop_reviews()
        with self._reviewing:
            self._report(Timeliness())
        with self._lock:
            sources = list(self._sources.values())
        for source in sources:
            source.stop()
        # One that is calling a hung server ends by itself, after Tango's time-out.
        deadline = time.monotonic() + _CLOSING_TIME
        for source in sources:
            source.ended.wait(max(0, deadline - time.monotonic()))

    def _review(self, now: float, paused: float) -> None:
        with self._reviewing:
            if self._inbox.closed:
                return
            timeliness, doubts = self._meter.measure(list(self._sources.values()), now, paused)
            if doubts or self._doubts or timeliness.notes != self.timeliness.notes:
                self.soon(self._doubt, self._doubts, doubts)
            self._doubts = doubts
            self._report(timeliness)

    def _report(self, timeliness: Timeliness) -> None:
        if timeliness != self.timeliness:
            self.timeliness = timeliness
            self._on_timeliness(self, timeliness)

    def _doubt(self, old: dict[Channel, str], new: dict[Channel, str]) -> None:
        for channel in old.keys() | new.keys():
            channel.doubt = new.get(channel, "")
        for listener in self.listeners:
            listener()

    def _source(self, device: str) -> Source:
        if device not in self._sources:
            note_facility(device)
            self._sources[device] = Source(device, self._inbox)
            if self._inbox.closed:
                self._sources[device].stop()
        return self._sources[device]

    def _feed(
        self, source: Source, key: object, channel: Channel, callback: Callable[[Any], None]
    ) -> Feed:
        def cancel() -> None:
            self._cancel(source, key, channel, feed)

        feed = Feed(channel, callback, source, cancel)
        channel.feeds += (feed,)
        self._inbox.put(channel, channel.catch_up, feed)
        source.wake()
        return feed

    def _cancel(self, source: Source, key: object, channel: Channel, feed: Feed) -> None:
        with self._lock:
            channel.feeds = tuple(other for other in channel.feeds if other is not feed)
            if not channel.feeds and source.channels.get(key) is channel:
                del source.channels[key]
            if not source.channels and not source.interface.feeds:
                if self._sources.get(source.name) is source:
                    del self._sources[source.name]
                source.stop()
        source.wake()
