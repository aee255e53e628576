"""Keeping values fresh: by sampling where the instrument agrees to it, and otherwise by polling."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import NoReturn

from ska_elements.protocols.client import Sink
from ska_elements.protocols.katcp.dialect import Dialect
from ska_elements.protocols.katcp.link import Answer, Link
from ska_elements.protocols.katcp.mirror import Mirror
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.sampling import strategy_for
from ska_elements.protocols.katcp.sensors import Sensor

_BULK_NAMES = 500
_PIPELINED = 50


class Monitor:
    """Asks for the values that `Mirror` then reports."""

    def __init__(self, link: Link, mirror: Mirror, sink: Sink, options: Options) -> None:
        self._link = link
        self._mirror = mirror
        self._sink = sink
        self._options = options
        self._some_polled = asyncio.Event()
        self._fetching = asyncio.Lock()

    async def subscribe(self, sensors: Sequence[Sensor], dialect: Dialect) -> None:
        """Set the sensors' strategies, and get a present reading for each."""
        before = [sensor.last for sensor in sensors]
        groups: dict[tuple[bytes, ...], list[Sensor]] = defaultdict(list)
        for sensor in sensors:
            groups[strategy_for(sensor, self._options.sampling, dialect.ticks)].append(sensor)
        unwanted = groups.pop((b"none",), [])
        unsampled = {sensor: "" for group in groups.values() for sensor in group}
        try:
            for strategy, group in groups.items():
                await self._sample_group(group, strategy, dialect, unsampled)
        except TimeoutError as error:
            unsampled = dict.fromkeys(unsampled, str(error))
        if unsampled:
            first, why = next(iter(unsampled.items()))
            self._sink.log(
                logging.WARNING,
                f"Polling {len(unsampled)} of the sensors, such as {first.point.name}, "
                f"because sampling was refused ({why})",
            )
        self.poll([*unwanted, *unsampled])
        # Some servers send the first value only a second after the strategy is set.
        await self._fetch([s for s, last in zip(sensors, before, strict=True) if s.last is last])

    def poll(self, sensors: Sequence[Sensor]) -> None:
        """Have these sensors polled from now on."""
        for sensor in sensors:
            sensor.polled = True
            self._some_polled.set()

    async def keep_polling(self) -> NoReturn:
        """Fetch the polled sensors once in each period."""
        await self._some_polled.wait()
        while True:
            await asyncio.sleep(self._options.poll_period)
            await self._fetch([each for each in self._mirror.sensors.values() if each.polled])

    async def keep_repairing(self) -> NoReturn:
        """Fetch the sensors whose updates were damaged on the way."""
        while True:
            await self._fetch(await self._mirror.next_doubted())
            await asyncio.sleep(self._options.poll_period)

    async def _sample_group(
        self,
        group: list[Sensor],
        strategy: tuple[bytes, ...],
        dialect: Dialect,
        unsampled: dict[Sensor, str],
    ) -> None:
        async def sample(sensors: list[Sensor]) -> None:
            names = b",".join(sensor.wire_name for sensor in sensors)
            answer = await self._ask(b"sensor-sampling", names, *strategy)
            for sensor in sensors:
                if answer.ok:
                    sensor.polled = False
                    del unsampled[sensor]
                else:
                    unsampled[sensor] = answer.refusal

        if dialect.bulk:
            for start in range(0, len(group), _BULK_NAMES):
                await sample(group[start : start + _BULK_NAMES])
        # A bulk request is all or nothing, so one refusal says nothing of the other sensors.
        rest = [sensor for sensor in group if sensor in unsampled]
        step = _PIPELINED if dialect.ids else 1
        for start in range(0, len(rest), step):
            batch = (sample([sensor]) for sensor in rest[start : start + step])
            for outcome in await asyncio.gather(*batch, return_exceptions=True):
                if outcome:
                    raise outcome

    async def _fetch(self, sensors: list[Sensor]) -> None:
        async with self._fetching:
            before = [sensor.last for sensor in sensors]
            for sensor in sensors:
                sensor.awaited = True
            reasons: dict[Sensor, str] = {}
            silence = ""
            try:
                if len(sensors) > max(1, len(self._mirror.listed or ()) // 10):
                    await self._ask(b"sensor-value")
                for sensor in sensors:
                    if sensor.awaited:
                        answer = await self._ask(b"sensor-value", sensor.wire_name)
                        why = "no value was sent" if answer.ok else answer.refusal
                        reasons[sensor] = f"?sensor-value failed: {answer.damage or why}"
            except TimeoutError as error:
                silence = str(error)
            for sensor, last in zip(sensors, before, strict=True):
                failed, sensor.awaited = sensor.awaited, False
                if failed and sensor.last is last:
                    self._mirror.invalidate(sensor, reasons.get(sensor, silence))

    async def _ask(self, name: bytes, *arguments: bytes) -> Answer:
        timeout = self._options.request_timeout
        try:
            return await self._link.request(name, arguments, timeout, patient=True)
        except ValueError as error:
            return Answer(damage=str(error))
