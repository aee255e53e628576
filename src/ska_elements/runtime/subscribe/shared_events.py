"""Takes the archive events of a device's standing attributes through one subscription.

A subscription costs a millisecond in which the process can make no other, and ZeroMQ sends it to
every server that is watched. Most of what a centre archives is its elements' modes, levels and
counters, which seldom change. Our devices send those as user events of one attribute, if asked.
"""

import contextlib
import json
from collections.abc import Callable, Collection
from typing import Any

import tango

from ska_elements.model.interface import CARRIER
from ska_elements.runtime.database import is_unreachable
from ska_elements.runtime.subscribe.callbacks import subscribe
from ska_elements.runtime.subscribe.link import Link
from ska_elements.runtime.subscribe.runners import wait_for

_WORTH_SHARING = 8
"""Attributes from which asking costs less than it saves."""


class _Event:
    """Stands for Tango's event, and for the DeviceAttribute in it."""

    __slots__ = ("data_format", "quality", "time", "type", "value", "w_value")
    err = has_failed = False

    def __init__(self, info: Any, time: Any, quality: int, value: Any, set_point: Any) -> None:
        self.type, self.data_format = tango.CmdArgType(info.data_type), info.data_format
        self.time, self.quality = time, tango.AttrQuality(quality)
        self.value = tuple(value) if isinstance(value, list) else value
        self.w_value = set_point

    @property
    def attr_value(self) -> "_Event":
        return self


class SharedEvents:
    """One session's shared subscription. `take_event` gets each event as if it had come alone."""

    def __init__(self, proxy: Any, take_event: Callable[[Link, Any], None]) -> None:
        self._proxy, self._take_event = proxy, take_event
        self.event_id: int | None = None
        self._asked: set[str] = set()
        self._granted: set[str] = set()
        self._links: dict[str, dict[Link, Any]] = {}
        """By the attribute's name, each with its configuration. Tango's thread reads this."""

    @property
    def subscriptions(self) -> list[tuple[str, Any]]:
        """The attribute that is followed, if any, with the kind of event."""
        return [] if self.event_id is None else [(CARRIER, tango.EventType.USER_EVENT)]

    def ask_for(self, links: Collection[Link]) -> None:
        """Have the device share what it can of some attributes. Raises DevFailed if it is lost."""
        names = {link.channel.name for link in links if link.channel.keeps_history} - self._asked
        if len(names) < _WORTH_SHARING:
            return
        self._asked |= names
        try:
            granted = wait_for(self._proxy.command_inout, "ShareArchiveEvents", list(names))
            if granted and self.event_id is None:
                kind = tango.EventType.USER_EVENT
                self.event_id = subscribe(self._proxy, CARRIER, kind, self._take)
        except tango.DevFailed as error:
            if is_unreachable(error):
                raise
        else:
            self._granted.update(granted)

    def join(self, link: Link) -> bool:
        """Send a link its events from now on, if the device shares them, and say whether."""
        if is_shared := link.channel.keeps_history and link.channel.name in self._granted:
            name, link.kind = link.channel.name, tango.EventType.ARCHIVE_EVENT
            self._links[name] = {**self._links.get(name, {}), link: link.channel.info}
        return is_shared

    def leave(self, link: Link) -> None:
        others = self._links[link.channel.name].items()
        self._links[link.channel.name] = {each: info for each, info in others if each is not link}

    def _take(self, event: Any) -> None:
        if event.err:
            for links in list(self._links.values()):
                for link in links:
                    self._take_event(link, event)
            return
        carrier, name, fields = event.attr_value, "", []
        # After it has subscribed anew, Tango sends the carrier's own value.
        with contextlib.suppress(ValueError, TypeError):
            name, *fields = json.loads(carrier.value)
        for link, info in self._links.get(name, {}).items():
            self._take_event(link, _Event(info, carrier.time, *fields))
