"""A central Logger's part: it finds each element's Logger, and fetches what is meant for it.

Fetching means that an element need not know the centre, and that either can be away for a while.
"""

import dataclasses
import functools
import json
import threading
from collections.abc import Callable, Iterable
from typing import Any

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.logs.history import Position
from ska_elements.logs.recent import Numbered, from_json
from ska_elements.model import Health, HealthState
from ska_elements.runtime.database import explain
from ska_elements.runtime.proxies import connect
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.discovery import Discovered, follow_address
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import start_thread

FETCH_PERIOD = 1.0
_QUIET_PERIOD = 30.0
_SIGNS = ("receivedRecords", "State")
"""The attributes of a Logger that change when a fetch may give something new, or fail."""


class ElementLoggers:
    """One thread for each element, so that a hung one delays no other.

    It fetches at most once a second, and seldom while the Logger's events tell of nothing new.
    `positions` has the last id that was fetched from each Logger.
    """

    def __init__(
        self,
        device: ElementDevice,
        positions: dict[str, int],
        take: Callable[[list[Numbered], Position], None],
    ) -> None:
        self._device = device
        self._positions = positions
        self._take = take
        self._found: dict[str, Discovered] = {}
        self._news: dict[str, threading.Event] = {}
        self._feeds: dict[str, list[Feed]] = {}
        self._closed = threading.Event()
        self._reporting = threading.RLock()
        device.publish("elementLoggers", ())

    def follow(self, subscriber: Subscriber, masters: Iterable[str]) -> None:
        for master in dict.fromkeys(masters):
            self._report(master, HealthState.UNKNOWN, f"waiting for {master}")
            self._news[master] = threading.Event()
            moved = functools.partial(self._moved, subscriber, master)
            follow_address(subscriber, master, "elementLoggerAddress", moved)

    def addresses(self) -> list[str]:
        return sorted({each.address for each in self._found.copy().values() if each.address})

    def close(self) -> None:
        """Nothing is passed on after this. A thread that is in a call ends after its time-out."""
        with self._reporting:
            self._closed.set()
        for news in self._news.values():
            news.set()

    def _moved(self, subscriber: Subscriber, master: str, logger: Discovered) -> None:
        is_first, self._found[master] = master not in self._found, logger
        news, before = self._news[master], self._feeds.get(master, [])
        names = [f"{logger.address}/{sign}" for sign in _SIGNS if logger.address]
        self._feeds[master] = [subscriber.watch(name, lambda _: news.set()) for name in names]
        for feed in before:
            feed.cancel()
        news.set()
        self._device.publish("elementLoggers", self.addresses())
        if is_first:
            start_thread(f"fetcher {self._device.get_name()}", lambda: self._run(master))

    def _run(self, master: str) -> None:
        proxies: dict[str, Any] = {}
        news, more = self._news[master], True
        while not self._closed.wait(0 if more else FETCH_PERIOD):
            news.wait(_QUIET_PERIOD)
            if self._closed.is_set():
                return
            news.clear()
            logger, more = self._found[master], False
            address, proxies = logger.address, {logger.address: proxies.get(logger.address)}
            problem = "" if address else logger.problem or f"{master} names no Logger"
            try:
                if address:
                    proxies[address] = proxies[address] or connect(address)
                    more = self._fetch(address, proxies[address])
            except tango.DevFailed as error:
                proxies[address], problem = None, f"{address}: {explain(error)}"
            except (ValueError, TypeError, KeyError) as error:
                problem = f"{address}: its answer makes no sense: {error}"
            if problem or more:
                news.set()
            if problem:
                self._report(master, HealthState.DEGRADED, f"no records come from {problem}")
            else:
                self._report(master, HealthState.OK)

    def _fetch(self, address: str, proxy: Any) -> bool:
        after = self._positions.get(address, 0)
        wanted = json.dumps({"target": "central", "after": after})
        answer = json.loads(proxy.command_inout("GetLogs", wanted))
        records = [(int(each["id"]), from_json(each)) for each in answer["records"]]
        with self._reporting:
            # Two masters of one facility may name the same Logger.
            if self._closed.is_set() or self._positions.get(address, 0) != after:
                return False
            self._positions[address] = int(answer["last"])
            if after and answer["missed"]:
                why = f"{address} overwrote them before they were fetched"
                self._device._logs.lose(why, int(answer["missed"]))
            if self._positions[address] != after:
                passed = [(n, dataclasses.replace(r, via=(*r.via, address))) for n, r in records]
                self._take(passed, Position(address, self._positions[address]))
        return bool(answer["more"])

    def _report(self, master: str, state: HealthState, *reasons: str) -> None:
        health = Health(state, reasons)
        with self._reporting:
            if not self._closed.is_set() and self._device.model.parts.get(master) != health:
                self._device.set_health(master, health)
