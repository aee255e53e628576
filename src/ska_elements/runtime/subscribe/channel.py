"""One watched attribute, and the feeds that hang on it."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import tango

from ska_elements.model import Quality, Reading, State
from ska_elements.model.sample import NO_VALUE
from ska_elements.runtime.database import explain
from ska_elements.runtime.datatypes import same
from ska_elements.runtime.subscribe.transit import EventClock

_log = logging.getLogger(__name__)
QUALITIES = {tango.AttrQuality(int(quality)): quality for quality in Quality}


class Channel:
    """What is known of an attribute. Its readings are handled on the subscriber's worker.

    However many callers watch the attribute, there is one channel and one subscription. Each caller
    has a `Feed`, and one that comes late is first told the present reading.
    """

    kinds: tuple[Any, ...] = (tango.EventType.CHANGE_EVENT,)
    """The kinds of event to try in turn. An attribute that offers none of them is polled."""

    keeps_history = False
    """Whether every event is wanted however late, as opposed to the present value."""

    def __init__(self, device: str, name: str) -> None:
        self.device, self.name = device, name
        self.feeds: tuple[Feed, ...] = ()
        self.info: Any = None
        """Tango's AttributeInfoEx, once the attribute has been found."""
        self.labels: tuple[str, ...] = ()
        self.polled = False
        self.events = 0
        """Counted as they arrive, so that a read can tell whether one has overtaken it."""
        self.reading: Reading | None = None
        self.clock = EventClock()
        self.queued = 0
        """How many of its calls are in the inbox."""
        self.admitted = 0
        """How many of those are in the worker's queue."""
        self.happened = 0.0
        """When the news in hand happened, by `time.monotonic`."""
        self.since = math.inf
        """When it last went from having no value to having one, by that clock."""
        self.heard_until = 0.0
        self.doubt = ""

    def describe(self, info: Any) -> None:
        """Take the configuration, in step with the readings that it explains."""
        self.labels = labels_of(info)

    def convert(self, attribute: Any) -> Any:
        """Turn the result of a read into what `take` takes. In the source's step."""
        return to_reading(attribute)

    def take_gap(self, reason: str) -> None:
        """Learn that events were lost. A read follows, which is all that a present value needs."""

    def take_omission(self, _: None) -> None:
        """Learn that the next read may stand for several events that did not come."""

    def take_confirmation(self, at: float) -> None:
        """Learn that a read has found no change up to a monotonic time."""

    def unpack(self, attribute: Any, stamp: float, received: float) -> tuple[Any, ...]:
        """Turn an event's DeviceAttribute into a tuple, the value first. On Tango's thread."""
        return _reading(attribute, stamp)

    def take_event(self, news: Any) -> None:
        """Take what `unpack` gave, or the INVALID Reading of an error event."""
        self.take(news)

    def is_news(self, reading: Reading) -> bool:
        old = self.reading
        return old is None or old[2:] != reading[2:] or not same(old.value, reading.value)

    def take_if_news(self, reading: Reading) -> None:
        if self.is_news(reading):
            self.take(reading)

    def take(self, reading: Reading) -> None:
        if self.reading is None or self.reading.quality is Quality.INVALID:
            self.since = time.monotonic()
        self.reading = reading
        for feed in self.feeds:
            self._tell(feed, reading)

    def catch_up(self, feed: "Feed") -> None:
        if self.reading is not None and not feed.started:
            self._tell(feed, self.reading)

    def _tell(self, feed: "Feed", reading: Reading) -> None:
        if not feed.cancelled:
            feed.started = True
            try:
                feed.callback(reading)
            except Exception:
                _log.exception("a callback for %s failed", self.name)


class Origin(Protocol):
    """What a feed asks of the `Source` that it comes from."""

    def refresh(self, channel: Channel) -> None: ...
    def is_behind(self, moment: float) -> bool: ...


class Feed:
    """One caller's interest in an attribute."""

    def __init__(
        self,
        channel: Channel,
        callback: Callable[[Any], None],
        source: "Origin",
        cancel: Callable[[], None],
    ) -> None:
        self.callback = callback
        self.started = False
        self.cancelled = False
        self._channel = channel
        self._source = source
        self._cancel = cancel

    def cancel(self) -> None:
        """Stop the calls."""
        self.cancelled = True
        self._cancel()

    def refresh(self) -> None:
        """Ask the device anew for what `polled` and `thresholded` tell. This one blocks."""
        self._source.refresh(self._channel)

    def is_behind(self, moment: float) -> bool:
        """Whether news from before a time of `time.monotonic` may be on its way."""
        return self._channel.queued > 0 or self._source.is_behind(moment)

    @property
    def happened(self) -> float:
        """During a call: when its news happened, by `time.monotonic`, whatever its timestamp."""
        return self._channel.happened

    @property
    def uncertainty(self) -> float:
        """The seconds by which its latest event may have happened later than it seems to have."""
        return self._channel.clock.uncertainty

    @property
    def heard_until(self) -> float:
        """For samples: the Unix time up to which all that was true has been passed on, or 0."""
        return self._channel.heard_until

    @property
    def doubt(self) -> str:
        """Why its news cannot be relied on to be complete and timely, or nothing."""
        return self._channel.doubt

    @property
    def info(self) -> Any:
        """Tango's AttributeInfoEx, or None until the attribute has been found."""
        return self._channel.info

    @property
    def labels(self) -> tuple[str, ...]:
        """An enum's labels, or State's."""
        return self._channel.labels

    @property
    def polled(self) -> bool:
        """Whether the attribute is sampled on a timer, by us or by its own server."""
        return self._channel.polled

    @property
    def thresholded(self) -> bool:
        """Whether small changes give no change event."""
        if self.info is None:
            return False
        change = self.info.events.ch_event
        return {change.abs_change, change.rel_change} != {"Not specified"}


def labels_of(info: Any) -> tuple[str, ...]:
    """The labels of an attribute's values, from its AttributeInfoEx."""
    if info.data_type == tango.CmdArgType.DevState:
        return tuple(state.name for state in State)
    return tuple(info.enum_labels) if info.data_type == tango.CmdArgType.DevEnum else ()


def from_event(event: Any) -> Reading:
    return Reading.invalid(explain(event.errors)) if event.err else to_reading(event.attr_value)


def to_reading(attribute: Any) -> Reading:
    """Convert a DeviceAttribute."""
    return _reading(attribute, attribute.time.totime())


def _reading(attribute: Any, stamp: float) -> Reading:
    if attribute.has_failed:
        return Reading.invalid(explain(attribute.get_err_stack()))
    quality, value = QUALITIES[attribute.quality], attribute.value
    if quality is Quality.INVALID:
        return Reading.invalid(NO_VALUE, stamp)
    if isinstance(value, tango.DevState):
        value = State(value)
    return Reading(() if value is None else value, stamp, quality)
