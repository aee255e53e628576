"""Finds another element's devices through its master, which is all that a facility has to know."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

from ska_elements.model import Quality, Reading
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.lag import Timeliness
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

Callback = Callable[[Reading], None]


@dataclasses.dataclass(frozen=True, slots=True)
class Discovered:
    """What a master has said of one of its element's devices."""

    address: str = ""
    """The latest that it gave. It holds while the master is away, since the device may not be."""
    problem: str = ""
    """Why the master cannot be asked now."""


def follow_address(
    subscriber: Subscriber, master: str, attribute: str, callback: Callable[[Discovered], None]
) -> None:
    """Tell of each change in one of a master's address attributes, on the worker."""
    known: Discovered | None = None

    def take(reading: Reading) -> None:
        nonlocal known
        try:
            if reading.quality is Quality.INVALID:
                raise ValueError(reading.reason.removeprefix(f"{master}: "))
            new = Discovered(_address(master, str(reading.value)))
        except ValueError as error:
            new = Discovered(known.address if known else "", f"{master}: {error}")
        if new != known:
            known = new
            callback(new)

    subscriber.watch(f"{master}/{attribute}", take)


def _address(master: str, given: str) -> str:
    if not given:
        return ""
    # A master knows its database by a name that may mean nothing here, such as localhost.
    name = device_name(given)
    return (facility_of(master) or facility_of(name)) + name.removeprefix(facility_of(name))


class _Redirect:
    """Stands in for a feed whose device is named by a master, and may change."""

    def __init__(self, attribute: str, callback: Callback, home: list["_Redirect"]) -> None:
        self.attribute, self.callback = attribute, callback
        self.feed: Feed | None = None
        self._home = home
        home.append(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.feed, name) if self.feed else _UNFED[name]

    def tell(self, reading: Reading) -> None:
        if self in self._home and not self.feed:
            self.callback(reading)

    def cancel(self) -> None:
        if self in self._home:
            self._home.remove(self)
        self.detach()

    def detach(self) -> None:
        if self.feed:
            self.feed.cancel()
            self.feed = None


_UNFED = {
    "labels": (),
    "info": None,
    "polled": False,
    "thresholded": False,
    "refresh": bool,
    "happened": None,
    "uncertainty": 0.0,
    "doubt": "",
    "is_behind": lambda moment: False,
}


class AlarmSubscriber(Subscriber):
    """Takes `MASTER/alarm...` from the AlarmHandler that the master names. Use it on the worker."""

    def __init__(
        self,
        worker: Worker,
        on_drop: Callable[[], None],
        on_timeliness: Callable[[Subscriber, Timeliness], None],
        masters: Iterable[str],
    ) -> None:
        super().__init__(worker, on_drop, on_timeliness)
        self._redirects: dict[str, list[_Redirect]] = {master: [] for master in masters}
        self._handlers: dict[str, Discovered] = {}
        for master in self._redirects:
            moved = functools.partial(self._moved, master)
            follow_address(self, master, "elementAlarmAddress", moved)

    def watch(self, name: str, callback: Callback) -> Any:
        master, attribute = name.lower().rsplit("/", 1)
        if master in self._redirects and attribute.startswith("alarm"):
            return self._redirect(master, attribute, callback)
        return super().watch(name, callback)

    def watch_attributes(self, device: str, callback: Callable[[tuple[str, ...]], None]) -> Any:
        if (master := device.lower()) not in self._redirects:
            return super().watch_attributes(device, callback)
        lists: dict[bool, tuple[str, ...]] = {}

        def take(of_handler: bool, reading: Reading) -> None:
            if reading.value is not None:
                names = (n for n in reading.value if n.lower().startswith("alarm") == of_handler)
                lists[of_handler] = tuple(names)
            # Half a list would let a wildcard over the element's alarms find none, and look calm.
            if len(lists) == 2:
                callback(lists[False] + lists[True])

        own = super().watch_attributes(master, lambda names: take(False, Reading.now(names)))
        redirect = self._redirect(master, "", functools.partial(take, True))
        return _Both(own, redirect)

    def _redirect(self, master: str, attribute: str, callback: Callback) -> _Redirect:
        redirect = _Redirect(attribute, callback, self._redirects[master])
        if master in self._handlers:
            self._attach(master, redirect)
        return redirect

    def _moved(self, master: str, handler: Discovered) -> None:
        before, self._handlers[master] = self._handlers.get(master), handler
        if not handler.address or not before or before.address != handler.address:
            for redirect in list(self._redirects[master]):
                redirect.detach()
                self._attach(master, redirect)

    def _attach(self, master: str, redirect: _Redirect) -> None:
        handler, callback = self._handlers[master], redirect.callback
        if not handler.address:
            missing = Reading.invalid(handler.problem or f"{master} names no AlarmHandler")
            self.soon(redirect.tell, missing)
        elif redirect.attribute:
            redirect.feed = super().watch(f"{handler.address}/{redirect.attribute}", callback)
        else:
            redirect.feed = super().watch_attributes(
                handler.address, lambda names: callback(Reading.now(names))
            )


@dataclasses.dataclass(frozen=True, slots=True)
class _Both:
    own: Feed
    redirect: _Redirect

    def cancel(self) -> None:
        self.own.cancel()
        self.redirect.cancel()
