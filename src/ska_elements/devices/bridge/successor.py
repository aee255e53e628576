"""A link to a new address, which connects while the old one still serves."""

import asyncio
from collections import deque
from collections.abc import Callable

from ska_elements.devices.bridge.sink import BridgeSink
from ska_elements.model import Description, Health, Reading, State
from ska_elements.protocols import Client

_BACKLOG = 100_000
"""Readings that are kept in order while the attributes change. Past that, only the latest are."""


class Successor:
    """A `protocols.Sink` that holds a client's reports until `take_over`, and then relays them."""

    client: Client

    def __init__(self, sink: BridgeSink, wants: Callable[[str], bool]) -> None:
        self._sink, self._wants = sink, wants
        self._description = Description()
        self._latest: dict[str, Reading] = {}
        self._backlog: deque[tuple[str, Reading]] = deque(maxlen=0)
        self._condition = Health(), State.ON
        self._is_connected = self._is_relaying = False
        self.failure = ""
        """Why the link was last lost."""
        self.tried = asyncio.Event()
        """Set when the first attempt to connect has succeeded or failed."""

    def begin_backlog(self) -> None:
        """Keep every reading from now on, since the old link is about to fall silent."""
        self._backlog = deque(self._latest.items(), _BACKLOG)

    async def take_over(self) -> None:
        """Replace the sink's description and values, once the old link has ended."""
        sink, described = self._sink, None
        sink.attributes.wants = self._wants
        while described is not self._description:
            await sink.describe(described := self._description)
        self._is_relaying = True
        if self.failure:
            sink.lost(self.failure)
        is_whole = len(self._backlog) < _BACKLOG and not self.failure
        for name, reading in self._backlog if is_whole else self._latest.items():
            sink.update(name, reading)
        sink.attributes.invalidate_others(self._latest.keys(), "the new link has no value yet")
        self._backlog.clear()
        self._latest.clear()
        sink.condition(*self._condition)
        if self._is_connected:
            sink.connected()

    def wants(self, name: str) -> bool:
        return self._sink.wants(name) if self._is_relaying else self._wants(name)

    async def describe(self, description: Description) -> None:
        if self._is_relaying:
            await self._sink.describe(description)
            return
        same = {point.name for point in {*description.points} & {*self._description.points}}
        self._description = description
        self._latest = {name: each for name, each in self._latest.items() if name in same}
        kept = (each for each in self._backlog if each[0] in same)
        self._backlog = deque(kept, self._backlog.maxlen)

    def update(self, name: str, reading: Reading) -> None:
        if self._is_relaying:
            self._sink.update(name, reading)
        else:
            self._latest[name] = reading
            self._backlog.append((name, reading))

    def connected(self) -> None:
        self._is_connected = True
        self.tried.set()
        if self._is_relaying:
            self._sink.connected()

    def restarted(self, part: str = "") -> None:
        if self._is_relaying:
            self._sink.restarted(part)

    def condition(self, health: Health, state: State = State.ON) -> None:
        self._condition = health, state
        if self._is_relaying:
            self._sink.condition(health, state)

    def bad_input(self, what: str) -> None:
        self._sink.bad_input(what)

    def log(self, level: int, text: str) -> None:
        self._sink.log(level, text)

    def lost(self, why: str) -> None:
        self._is_connected, self.failure = False, why
        self._latest.clear()
        self.tried.set()
        if self._is_relaying:
            self._sink.lost(why)
