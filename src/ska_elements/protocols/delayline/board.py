"""A set of points that grows as messages arrive, and is described to a sink in batches."""

import asyncio
from typing import Any, NoReturn

from ska_elements.model import Description, Point, Reading
from ska_elements.protocols.client import Sink

MAX_POINTS = 10_000
_GATHER_SECONDS = 0.05


class Board:
    """Holds each point's latest reading, for when the sink comes to know or want the point."""

    def __init__(self, sink: Sink) -> None:
        self.sink = sink
        self._points: dict[str, Point] = {}
        self._described: set[str] = set()
        self._latest: dict[str, Reading] = {}
        self._shown: dict[str, Any] = {}
        self._changed = asyncio.Event()
        self._describing = asyncio.Lock()

    def define(self, point: Point) -> bool:
        """Add or replace a point, and say whether there was room for it."""
        if self._points.get(point.name) == point:
            return True
        if point.name in self._points:
            self.remove(point.name, "its type or unit has changed")
        elif len(self._points) >= MAX_POINTS:
            self.sink.bad_input(f"{point.name} is over the limit of {MAX_POINTS} attributes")
            return False
        self._points[point.name] = point
        self._changed.set()
        return True

    def remove(self, name: str, reason: str) -> None:
        self.put(name, Reading.invalid(reason))
        self._described.discard(name)
        for table in (self._points, self._latest, self._shown):
            table.pop(name, None)
        self._changed.set()

    def put(self, name: str, reading: Reading) -> None:
        if name in self._points:
            self._latest[name] = reading
        if name in self._described:
            self.sink.update(name, reading)

    def show(self, name: str, value: Any) -> None:
        """Report a value of the bridge's own, if it is new."""
        if name in self._points and (name not in self._shown or self._shown[name] != value):
            self._shown[name] = value
            self.put(name, Reading.now(value))

    async def describe(self) -> None:
        async with self._describing:
            self._changed.clear()
            points = tuple(self._points.values())
            wanted = [point for point in points if self.sink.wants(point.name)]
            await self.sink.describe(Description(points))
            before = self._described
            self._described = {p.name for p in wanted if self._points.get(p.name) == p}
            for name, reading in self._latest.items():
                if name in self._described and name not in before:
                    self.sink.update(name, reading)

    async def keep_described(self) -> NoReturn:
        while True:
            await self._changed.wait()
            # Subsystems tend to connect together, and each description costs a pass over all.
            await asyncio.sleep(_GATHER_SECONDS)
            await self.describe()
