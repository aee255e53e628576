"""One connection's life: the greeting, the interface and its changes, and calls."""

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from ska_elements.model import (
    DataType,
    Description,
    Health,
    HealthState,
    Operation,
    Point,
    Reading,
    State,
)
from ska_elements.parsing import values
from ska_elements.protocols.client import Sink
from ska_elements.protocols.concurrency import until_one_ends
from ska_elements.protocols.katcp.codec import excerpt, text
from ska_elements.protocols.katcp.dialect import LATEST_SECONDS, Dialect
from ska_elements.protocols.katcp.health import drives_health
from ska_elements.protocols.katcp.informs import Changes, Informs
from ska_elements.protocols.katcp.link import Answer
from ska_elements.protocols.katcp.mirror import Mirror
from ska_elements.protocols.katcp.monitor import Monitor
from ska_elements.protocols.katcp.operations import OPERATIONS, Call, operation_for
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.sensors import Sensor, define
from ska_elements.protocols.network import connect
from ska_elements.protocols.watchdog import watch_silence

T = TypeVar("T")

_SETTLING = 0.1
"""Seconds in which a burst of `#interface-changed` informs becomes one reading of the list."""
_HINT_MARGIN = 1.0
_hint = values.number(0, 1e9)


class Session:
    """Follows an instrument over one link."""

    def __init__(self, options: Options, sink: Sink) -> None:
        self._options = options
        self._sink = sink
        self._mirror = Mirror(sink)
        self._informs = Informs(sink, self._mirror, options.max_message_size)
        self.link = self._informs.link
        self.clock = self._mirror.clock
        self._monitor = Monitor(self.link, self._mirror, sink, options)
        self._dialect = Dialect()
        self._operations: tuple[Operation, ...] = ()
        self._hints: dict[bytes, float] = {}
        self._versions: dict[str, str] = {}
        self._ping_due = asyncio.Event()
        self._next_refresh = asyncio.Event()
        """Set when the next refresh to begin has ended."""
        self._calls: dict[object, bytes] = {}
        self._is_retuned = False
        self.is_up = False

    async def run(self) -> None:
        """Connect, and report until the link is lost; then raise an OSError."""
        options = self._options
        await connect(self.link, options.host, options.port, options.request_timeout)
        self.is_up = True
        try:
            await until_one_ends(
                self.link.wait_closed(),
                self._watch(),
                self._ping(),
                self._follow(),
                self._monitor.keep_polling(),
                self._monitor.keep_repairing(),
                self._monitor.keep_confirming(lambda: bool(self._calls)),
            )
        except OSError as error:
            self.link.close(ConnectionError(str(error)))
            raise
        finally:
            self.link.close(ConnectionError("the link was closed"))

    async def call(self, call: Call) -> Any:
        """Send a user's request."""
        # A sensor whose sampling the user ends would otherwise keep its last value for ever.
        sensors = self._mirror.sensors
        if call.name == b"sensor-sampling-clear":
            self._monitor.poll(list(sensors.values()))
        elif call.name == b"sensor-sampling" and call.arguments[1:2] == [b"none"]:
            names = call.arguments[0].split(b",")
            self._monitor.poll([sensors[name] for name in names if name in sensors])
        hint = self._hints.get(call.name)
        timeout = hint + _HINT_MARGIN if hint else self._options.request_timeout
        self._calls[token := object()] = call.name
        try:
            return call.result(await self.link.request(call.name, call.arguments, timeout))
        finally:
            del self._calls[token]

    async def refresh(self) -> None:
        """Read the lists again. Version 4 has no `#interface-changed`, and others forget it."""
        self._informs.reread_lists()
        await self._next_refresh.wait()

    async def retune(self, options: Options) -> None:
        """Choose the sensors and their strategies anew."""
        self._options = self._monitor.options = options
        self._is_retuned = True
        self._informs.reread_sensors()
        await self._next_refresh.wait()

    async def _watch(self) -> NoReturn:
        decoder = self.link.decoder
        while True:
            try:
                await watch_silence(
                    lambda: decoder.progress,
                    self._ping_due.set,
                    lambda: self._options.silence_timeout,
                )
            except TimeoutError as silence:
                if not self._calls or not await self._wait_through_silence(str(silence)):
                    raise

    async def _wait_through_silence(self, silence: str) -> bool:
        """Trust no value, but keep the link for a request's sake. Tell whether the peer is back.

        Many servers say nothing at all while they work on a slow request.
        """
        heard, calls = self.link.decoder.progress, dict(self._calls)
        reason = f"{silence}, during ?{text(next(iter(calls.values())))}"
        for sensor in self._mirror.sensors.values():
            self._mirror.invalidate(sensor, reason)
        self._sink.condition(Health(HealthState.UNKNOWN, (reason,)), State.UNKNOWN)
        while self.link.decoder.progress == heard:
            if not calls.keys() & self._calls.keys():
                return False
            await asyncio.sleep(_SETTLING)
        self._informs.reread_sensors()
        return True

    async def _ping(self) -> NoReturn:
        while True:
            await self._ping_due.wait()
            self._ping_due.clear()
            with contextlib.suppress(TimeoutError):
                await self.link.request(b"watchdog", (), self._options.silence_timeout)

    async def _follow(self) -> NoReturn:
        # A greeting comes before the first reply, so no fixed wait for one is needed.
        await self._ask(b"watchdog")
        self._informs.take_changes()
        await self._refresh(Changes(greeting=True))
        self._sink.connected()
        while True:
            await self._informs.wait_for_changes()
            await asyncio.sleep(_SETTLING)
            refreshed, self._next_refresh = self._next_refresh, asyncio.Event()
            changes = self._informs.take_changes()
            await self._refresh(changes)
            refreshed.set()
            if changes.greeting:
                self._sink.connected()

    async def _refresh(self, changes: Changes) -> None:
        is_retuned, self._is_retuned = self._is_retuned, False
        if changes.greeting:
            changes.requests = changes.all_sensors = True
            await self._negotiate()
        if changes.requests:
            await self._read_requests()
        known = self._mirror.sensors
        sensors = list(known.values())
        if changes.sensor_list or changes.all_sensors or changes.sensors:
            sensors = await self._read_sensors()

        # A value must not be decoded by one definition and shown by another.
        self._mirror.follow(each for each in sensors if known.get(each.wire_name) is each)
        await self._describe(sensors)
        self._mirror.follow(sensors)
        if is_retuned:
            # These were followed though they had no attribute, and may have one now.
            for name, version in self._versions.items():
                self._sink.update(name, Reading.now(version))
            for sensor in sensors:
                if sensor.drives_health and sensor.last:
                    self._sink.update(sensor.point.name, sensor.last)
            await self._monitor.unsubscribe(known.values())
        # A sensor that was replaced by its like has lost its strategy, and the list cannot show it.
        fresh = [
            sensor
            for sensor in sensors
            if changes.all_sensors or sensor.wire_name in changes.sensors or sensor.last is None
        ]
        await self._monitor.subscribe(fresh, self._dialect)
        self._mirror.forget_faults()

    async def _negotiate(self) -> None:
        dialect = self._informs.dialect
        self.link.ids = dialect.ids
        major = self._options.version or dialect.major or await self._guess_version()
        self._dialect = dataclasses.replace(dialect, major=major)
        if self._mirror.ticks != self._dialect.ticks:
            self._mirror.ticks = self._dialect.ticks
            self._mirror.follow(())
        if (dialect.major or 0) >= 5:
            await self._optional_list(b"version-list", self._informs.add_version)

    async def _guess_version(self) -> int:
        """Tell by a timestamp whether a server that gave no greeting counts milliseconds."""
        with contextlib.suppress(TimeoutError, ValueError):
            informs = (await self._ask(b"sensor-value")).informs
            if any(float(inform[0]) > LATEST_SECONDS for inform in informs if inform):
                return 4
        return 5

    async def _read_requests(self) -> None:
        if (listed := await self._optional_list(b"help", operation_for)) is not None:
            by_name = {operation.name: operation for operation in listed}
            for operation in OPERATIONS:
                by_name.pop(operation.name, None)
            self._operations = tuple(by_name.values())
        if self._dialect.hints:
            self._hints = dict(await self._optional_list(b"request-timeout-hint", _read_hint) or ())

    async def _read_sensors(self) -> list[Sensor]:
        answer = await self._ask(b"sensor-list")
        if not answer.ok:
            raise ConnectionError(f"?sensor-list was answered {answer.refusal}")
        listed: dict[bytes, Sensor] = {}

        def add(arguments: list[bytes]) -> None:
            sensor = define(arguments, self._dialect.ticks)
            if listed.setdefault(sensor.wire_name, sensor) is not sensor:
                raise ValueError("the sensor is listed twice")

        self._each(b"sensor-list", answer, add)
        self._mirror.listed = frozenset(listed)
        followed: dict[str, Sensor] = {}
        for name, sensor in listed.items():
            old, point = self._mirror.sensors.get(name), sensor.point
            if self._sink.wants(point.name) or drives_health(point.name):
                same = old is not None and (old.point, old.kind) == (point, sensor.kind)
                followed.setdefault(point.name, old if old and same else sensor)
        return list(followed.values())

    async def _describe(self, sensors: list[Sensor]) -> None:
        taken = {sensor.point.name for sensor in sensors}
        versions = {name: v for name, v in self._informs.versions.items() if name not in taken}
        points = [sensor.point for sensor in sensors] + [_version_point(name) for name in versions]
        await self._sink.describe(Description(tuple(points), self._operations))
        for name, version in versions.items():
            if self._versions.get(name) != version:
                self._sink.update(name, Reading.now(version))
        self._versions = versions

    async def _optional_list(self, name: bytes, read: Callable[[list[bytes]], T]) -> list[T] | None:
        """Ask for a list that the sensors can do without."""
        try:
            answer = await self._ask(name)
        except TimeoutError as error:
            self._sink.log(logging.WARNING, str(error))
            return None
        if not answer.ok:
            self._sink.log(logging.WARNING, f"?{text(name)} was answered {answer.refusal}")
            return None
        return self._each(name, answer, read)

    def _each(self, name: bytes, answer: Answer, read: Callable[[list[bytes]], T]) -> list[T]:
        if answer.damage:
            self._sink.log(logging.WARNING, f"?{text(name)} is incomplete: {answer.damage}")
        results = []
        for inform in answer.informs:
            try:
                results.append(read(inform))
            except ValueError as error:
                self._sink.bad_input(f"#{text(name)} {excerpt(b' '.join(inform))}: {error}")
        return results

    async def _ask(self, name: bytes) -> Answer:
        return await self.link.request(name, (), self._options.request_timeout, patient=True)


def _read_hint(arguments: list[bytes]) -> tuple[bytes, float]:
    if len(arguments) < 2:
        raise ValueError("a name and a time are needed")
    return arguments[0], _hint(text(arguments[1][:100]))


def _version_point(name: str) -> Point:
    title, _, component = name.partition(":")
    return Point(name, DataType.STRING, f"The {title.replace('-', ' ')} of {component}")
