"""Takes the archive events of most attributes of one of our devices through one subscription.

A subscription costs a millisecond in which the process can make no other, ZeroMQ sends it to every
server that is watched, and each event wakes four threads. See `publish.bundles` for the format.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.model.interface import CARRIERS
from ska_elements.runtime.database import is_unreachable
from ska_elements.runtime.subscribe.callbacks import subscribe
from ska_elements.runtime.subscribe.link import Link
from ska_elements.runtime.subscribe.runners import wait_for

_WORTH_ASKING = 8
"""Attributes from which asking costs less than it saves."""
_QUALITIES = {int(quality): quality for quality in tango.AttrQuality}
_SCALAR, _SPECTRUM = tango.AttrDataFormat.SCALAR, tango.AttrDataFormat.SPECTRUM


class _Event:
    """Stands for Tango's event, and for the DeviceAttribute and the TimeVal in it."""

    __slots__ = ("_at", "data_format", "quality", "type", "value", "w_value")
    err = has_failed = False

    def __init__(self, kind: int, at: float, quality: int, value: Any, set_point: Any) -> None:
        self.type, self._at, self.quality, self.w_value = kind, at, _QUALITIES[quality], set_point
        self.value, self.data_format = value, _SCALAR
        if isinstance(value, list):
            self.value, self.data_format = tuple(value), _SPECTRUM

    @property
    def attr_value(self) -> "_Event":
        return self

    time = attr_value

    def totime(self) -> float:
        """Cut to microseconds as Tango does, so that a read has the very same stamp."""
        seconds, fraction = divmod(self._at, 1)
        return seconds + 1e-6 * int(fraction * 1e6)


class BundledEvents:
    """One session's subscription to bundles. `take_event` gets each event as if it came alone."""

    def __init__(
        self, proxy: Any, is_remote: bool, take_event: Callable[[Link, Any], None]
    ) -> None:
        self._proxy, self._carrier, self._take_event = proxy, CARRIERS[is_remote], take_event
        self.event_id: int | None = None
        self._asked: set[str] = set()
        self._granted: set[str] = set()
        self._links: dict[str, frozenset[Link]] = {}
        """By the attribute's name. Tango's thread reads this."""

    @property
    def subscriptions(self) -> list[tuple[str, Any]]:
        """The attribute that is followed, if any, with the kind of event."""
        return [] if self.event_id is None else [(self._carrier, tango.EventType.USER_EVENT)]

    def ask_for(self, links: Iterable[Link]) -> None:
        """Have the device bundle what it can of some attributes. Raises DevFailed if it is lost."""
        names = {link.channel.name for link in links if link.channel.keeps_history} - self._asked
        if len(names) < (_WORTH_ASKING if self.event_id is None else 1):
            return
        self._asked |= names
        try:
            request = [self._carrier, *names]
            granted = wait_for(self._proxy.command_inout, "BundleArchiveEvents", request)
            if granted and self.event_id is None:
                kind = tango.EventType.USER_EVENT
                self.event_id = subscribe(self._proxy, self._carrier, kind, self._take)
        except tango.DevFailed as error:
            if is_unreachable(error):
                raise
        else:
            self._granted.update(granted)

    def forget_answers(self) -> None:
        """Ask anew for what is attached from now on, since attributes may have changed."""
        self._asked, self._granted = set(), set()

    def join(self, link: Link) -> bool:
        """Send a link its events from now on, if the device bundles them, and say whether."""
        name = link.channel.name
        if is_bundled := link.channel.keeps_history and name in self._granted:
            link.kind = tango.EventType.ARCHIVE_EVENT
            self._links[name] = self._links.get(name, frozenset()) | {link}
            self._asked.discard(name)  # Next time it may have another type.
            self._granted.discard(name)
        return is_bundled

    def leave(self, link: Link) -> None:
        self._links[link.channel.name] -= {link}

    def _take(self, event: Any) -> None:
        if event.err:
            for link in frozenset[Link]().union(*self._links.copy().values()):
                self._take_event(link, event)
            return
        text = event.attr_value.value or ""
        # After it has subscribed anew, Tango sends the carrier's own value.
        for name, *fields in json.loads(text) if text.startswith('[["') else ():
            for link in self._links.get(name, ()):
                self._take_event(link, _Event(*fields))
