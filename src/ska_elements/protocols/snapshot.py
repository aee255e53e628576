"""A sink that keeps the latest of everything, for a look at an instrument without Tango."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable

from ska_elements.model import Description, Health, Reading, State
from ska_elements.protocols.client import Client

_KEPT_MESSAGES = 1000


class Snapshot:
    """What a client has reported so far."""

    def __init__(self, wants: Callable[[str], bool] = lambda name: True) -> None:
        self._wants = wants
        self.description = Description()
        self.readings: dict[str, Reading] = {}
        self.is_connected = False
        self.clock_offset: float | None = None
        self.health = Health()
        self.state = State.ON
        self.bad_inputs: deque[str] = deque(maxlen=_KEPT_MESSAGES)
        self.messages: deque[tuple[int, str]] = deque(maxlen=_KEPT_MESSAGES)
        self._names: set[str] = set()
        self._changed = asyncio.Event()
        self._link: asyncio.Task[None] | None = None

    @contextlib.asynccontextmanager
    async def following(self, client: Client) -> AsyncIterator["Snapshot"]:
        """Run one connection of a client for the length of a block."""
        self.is_connected = False
        self._link = link = asyncio.create_task(client.run(self))
        link.add_done_callback(lambda _: self._changed.set())
        try:
            yield self
        finally:
            link.cancel()
            with contextlib.suppress(asyncio.CancelledError, OSError):
                await link

    async def until(self, holds: Callable[[], object], timeout: float = 20) -> None:
        """Wait for a condition. Raise the client's error if the link is lost first."""
        async with asyncio.timeout(timeout):
            while not holds():
                if self._link and self._link.done():
                    self._link.result()
                    raise ConnectionError("the link was closed")
                self._changed.clear()
                await self._changed.wait()

    def wants(self, name: str) -> bool:
        return self._wants(name)

    async def describe(self, description: Description) -> None:
        unchanged = {p.name for p in set(description.points) & set(self.description.points)}
        self.readings = {name: r for name, r in self.readings.items() if name in unchanged}
        self.description = description
        self._names = {point.name for point in description.points if self.wants(point.name)}
        self._changed.set()

    def update(self, name: str, reading: Reading) -> None:
        if name in self._names:
            self.readings[name] = reading
            self._changed.set()

    def connected(self) -> None:
        self.is_connected = True
        self._changed.set()

    def restarted(self, part: str = "") -> None:
        """A snapshot has nothing to set up again."""

    def condition(self, health: Health, state: State = State.ON) -> None:
        self.health, self.state = health, state
        self._changed.set()

    def bad_input(self, what: str) -> None:
        self.bad_inputs.append(what)
        self._changed.set()

    def log(self, level: int, text: str) -> None:
        self.messages.append((level, text))
        self._changed.set()
