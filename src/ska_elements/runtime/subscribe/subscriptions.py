"""The subscriptions of one session: each attribute's own, or its place in the device's bundles."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.runtime.subscribe.bundled import BundledEvents
from ska_elements.runtime.subscribe.callbacks import subscribe, unsubscribe
from ska_elements.runtime.subscribe.link import Link

_NO_EVENTS = ("API_AttributePollingNotStarted", "API_EventPropertiesNotSet")


class Subscriptions:
    """Sets and clears the links' `event_id`. `take_event` is called on Tango's thread."""

    def __init__(
        self, proxy: Any, is_remote: bool, take_event: Callable[[Link, Any], None]
    ) -> None:
        self._proxy, self._take_event = proxy, take_event
        self._bundled = BundledEvents(proxy, is_remote, take_event)

    def prepare(self, links: Iterable[Link]) -> None:
        """Ask one of our devices to bundle what is about to begin. Raises DevFailed."""
        self._bundled.ask_for(links)

    def interface_changed(self) -> None:
        self._bundled.forget_answers()

    def begin(self, link: Link, is_polled_by_server: bool) -> None:
        """Subscribe, if the attribute offers events. Raises DevFailed."""
        # What Tango's own polling sends is in no bundle.
        if not is_polled_by_server and self._bundled.join(link):
            link.event_id = self._bundled.event_id
            return
        callback = functools.partial(self._take_event, link)
        for kind in link.channel.kinds:
            try:
                link.kind = kind
                link.event_id = subscribe(self._proxy, link.channel.name, kind, callback)
                return
            except tango.DevFailed as error:
                if not any(item.reason in _NO_EVENTS for item in error.args):
                    raise

    def end(self, link: Link) -> None:
        if link.event_id is None:
            return
        if link.event_id == self._bundled.event_id:
            self._bundled.leave(link)
        else:
            unsubscribe(self._proxy, link.event_id)
        link.event_id = None

    def close(self, links: Iterable[Link]) -> None:
        for link in links:
            self.end(link)
        if self._bundled.event_id is not None:
            unsubscribe(self._proxy, self._bundled.event_id)

    def at_server(self, links: Iterable[Link]) -> list[tuple[str, Any]]:
        """Name the subscriptions that the device's server knows of, each with its kind of event."""
        others = None, self._bundled.event_id
        own = [(link.channel.name, link.kind) for link in links if link.event_id not in others]
        return own + self._bundled.subscriptions
