"""Keeping values fresh: by sampling where the instrument agrees to it, and otherwise by polling."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from ska_elements.model import Reading
from ska_elements.protocols.client import Sink
from ska_elements.protocols.confirmation import GRACE
from ska_elements.protocols.katcp.codec import excerpt
from ska_elements.protocols.katcp.dialect import Dialect
from ska_elements.protocols.katcp.link import Answer, Link
from ska_elements.protocols.katcp.mirror import Mirror
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.katcp.sampling import leeway, strategy_for
from ska_elements.protocols.katcp.sensors import Sensor, says_same

_BULK_NAMES = 500
_PIPELINED = 50
_MANY_QUIET = 1000
"""Beyond this, a value that a read has confirmed counts as an update does: for two periods."""


class Monitor:
    """Asks for the values that `Mirror` then reports."""

    def __init__(self, link: Link, mirror: Mirror, sink: Sink, options: Options) -> None:
        self._link = link
        self._mirror = mirror
        self._sink = sink
        self.options = options
        self._some_polled = asyncio.Event()
        self._fetching = asyncio.Lock()

    async def subscribe(self, sensors: Sequence[Sensor], dialect: Dialect) -> None:
        """Set the sensors' strategies, and get a present reading for each."""
        before = [sensor.last for sensor in sensors]
        groups: dict[tuple[bytes, ...], list[Sensor]] = defaultdict(list)
        for sensor in sensors:
            groups[strategy_for(sensor, self.options.sampling, dialect.ticks)].append(sensor)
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
        for sensor in sensors:
            sensor.is_silent = sensor in unsampled
        self.poll([*unwanted, *unsampled])
        # Some servers send the first value only a second after the strategy is set.
        await self._fetch([s for s, last in zip(sensors, before, strict=True) if s.last is last])

    async def unsubscribe(self, sensors: Iterable[Sensor]) -> None:
        """End the sampling of those that are followed no more, or whose rule now says none."""
        rules, followed = self.options.sampling, self._mirror.sensors
        # If the instrument does not answer, its updates are ignored or do no harm.
        with contextlib.suppress(TimeoutError):
            for sensor in sensors:
                name = sensor.wire_name
                is_wanted = name in followed and strategy_for(sensor, rules, 1) != (b"none",)
                if not (is_wanted or sensor.polled):
                    await self._ask(b"sensor-sampling", name, b"none")

    def poll(self, sensors: Sequence[Sensor]) -> None:
        """Have these sensors polled from now on."""
        for sensor in sensors:
            sensor.polled = True
            self._some_polled.set()

    async def keep_polling(self) -> NoReturn:
        """Fetch the polled sensors once in each period."""
        await self._some_polled.wait()
        while True:
            await asyncio.sleep(self.options.poll_period)
            await self._fetch([each for each in self._mirror.sensors.values() if each.polled])

    async def keep_repairing(self) -> NoReturn:
        """Fetch the sensors whose updates were damaged on the way."""
        while True:
            await self._fetch(await self._mirror.next_to_reread())
            await asyncio.sleep(self.options.poll_period)

    async def keep_confirming(self, is_busy: Callable[[], bool]) -> NoReturn:
        """Read the sampled sensors that have been quiet for a period, and poll those that lied.

        `is_busy` says whether the instrument is working on a user's request.
        """
        loop, period = asyncio.get_running_loop(), self.options.confirm_period
        grace = GRACE * period
        told: dict[Sensor, Reading | None] = {}
        owed: dict[Sensor, float] = {}  # when the update of a change that a read found is due
        answered: set[Sensor] = set()
        while True:
            await asyncio.sleep(period - grace)
            sampled = [s for s in self._mirror.sensors.values() if s.last and not s.polled]
            quiet = [sensor for sensor in sampled if sensor.told is told.get(sensor)]
            told = {sensor: sensor.told for sensor in sampled}
            owed = {sensor: owed[sensor] for sensor in quiet if sensor in owed}
            if len(quiet) > _MANY_QUIET:
                due = [sensor for sensor in quiet if sensor not in answered or sensor in owed]
                # A request for all brings the others too, and from then on they fall due together.
                quiet = quiet if self._is_worth_asking_all(due) else due
            answered = set()
            # A second unanswered read would end the link, and the user's request with it.
            if not (is_busy() and self._link.is_waiting(b"sensor-value")):
                answered = set(await self._fetch(quiet, confirming=True))
                for sensor in answered:
                    if sensor.told and sensor.last and sensor.told is not sensor.last:
                        difference, delay = leeway(sensor, self.options.sampling)
                        if not says_same(sensor.told, sensor.last, difference):
                            owed.setdefault(sensor, loop.time() + delay)
            checked_at = loop.time()
            await asyncio.sleep(grace)
            self._poll_silent(
                [s for s, due in owed.items() if due <= checked_at and s.told is told[s]]
            )

    def _poll_silent(self, sensors: list[Sensor]) -> None:
        if not sensors:
            return
        for sensor in sensors:
            sensor.is_silent = True
        self.poll(sensors)
        self._mirror.show_silent()
        self._sink.log(
            logging.WARNING,
            f"Polling {len(sensors)} more of the sensors, such as {sensors[0].point.name}, "
            "because they changed without an update",
        )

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
            # The reply repeats the name and the strategy in force, though some servers omit them.
            honoured = answer.ok and b"".join(answer.reply[2:3]).lower() in (b"", strategy[0])
            for sensor in sensors:
                if honoured:
                    sensor.polled = False
                    del unsampled[sensor]
                else:
                    other = answer.ok and f"the strategy was set to {excerpt(answer.reply[2])}"
                    unsampled[sensor] = other or answer.refusal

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

    async def _fetch(self, sensors: list[Sensor], confirming: bool = False) -> list[Sensor]:
        """Read sensors, and return those that answered. The others turn INVALID."""
        async with self._fetching:
            before = [sensor.last for sensor in sensors]
            for sensor in sensors:
                sensor.awaited, sensor.confirming = True, confirming
            reasons: dict[Sensor, str] = {}
            silence = ""
            try:
                if self._is_worth_asking_all(sensors):
                    await self._ask(b"sensor-value")
                for sensor in sensors:
                    if sensor.awaited:
                        answer = await self._ask(b"sensor-value", sensor.wire_name)
                        why = "no value was sent" if answer.ok else answer.refusal
                        reasons[sensor] = f"?sensor-value failed: {answer.damage or why}"
            except TimeoutError as error:
                silence = str(error)
            answered = []
            for sensor, last in zip(sensors, before, strict=True):
                failed, sensor.awaited = sensor.awaited, False
                if not failed:
                    answered.append(sensor)
                    if not (confirming and sensor.told):
                        sensor.told = sensor.last
                elif sensor.last is last:
                    self._mirror.invalidate(sensor, reasons.get(sensor, silence))
            return answered

    def _is_worth_asking_all(self, sensors: list[Sensor]) -> bool:
        return len(sensors) > max(1, len(self._mirror.listed or ()) // 10)

    async def _ask(self, name: bytes, *arguments: bytes) -> Answer:
        timeout = self.options.request_timeout
        try:
            return await self._link.request(name, arguments, timeout, patient=True)
        except ValueError as error:
            return Answer(damage=str(error))
