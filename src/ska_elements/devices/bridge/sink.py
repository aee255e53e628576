"""What a bridge does with its client's reports, from going into service until leaving it."""

import asyncio
import dataclasses
import logging
import math
import time
from collections.abc import Callable
from typing import NoReturn

from ska_elements.devices.bridge.clock import ClockDisplay
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import Description, Health, HealthState, Quality, Reading, State
from ska_elements.parsing.names import matcher
from ska_elements.protocols import Client, ClockMeter
from ska_elements.runtime.publish.signal import Signal

LOG_RATE = 50
LOG_BURST = 500
_LONGEST_LOG = 2000
_CLOCK_PERIOD = 1.0


class BridgeSink:
    """A `protocols.Sink` that drives a device."""

    client: Client

    def __init__(
        self, device: ElementDevice, apply: Callable[[Description], dict[str, Signal]]
    ) -> None:
        self.is_connected = False
        self._device = device
        self._apply = apply
        self._included, self._excluded = matcher(device.Include), matcher(device.Exclude)
        self._signals: dict[str, Signal] = {}
        self._condition = Health(), State.ON
        self._commanded = State.ON
        self._last_loss = ""
        self._meter = ClockMeter()
        self._clock = ClockDisplay(device, device.ClockTolerance)
        self._allowance, self._allowed_at, self._unlogged = float(LOG_BURST), time.monotonic(), 0

    def wants(self, name: str) -> bool:
        return self._included(name) and not self._excluded(name)

    async def describe(self, description: Description) -> None:
        points = tuple(point for point in description.points if self.wants(point.name))
        wanted = dataclasses.replace(description, points=points)
        old = self._signals
        self._signals = await asyncio.wrap_future(self._device.worker.submit(self._apply, wanted))
        for name, signal in old.items():
            new = self._signals.get(name)
            if new and new is not signal and new.point == signal.point:
                self._device.log.warning(
                    "%s is now %s, as another point has its name", name, new.name
                )
                new.update(signal.source)

    def update(self, name: str, reading: Reading) -> None:
        if signal := self._signals.get(name):
            signal.update(reading)
            tells_time = self.client.clock_meter is None and reading.quality is not Quality.INVALID
            if tells_time and 0 < reading.time < math.inf:
                self._meter.see(name, reading.time)

    async def watch_clock(self, caught_up: Callable[[], float]) -> NoReturn:
        """Keep showing the instrument's clock. `caught_up` says when all input had been read."""
        while True:
            await asyncio.sleep(_CLOCK_PERIOD)
            meter = self.client.clock_meter or self._meter
            meter.caught_up = caught_up()
            if self.is_connected:
                self._clock.show(meter.bounds())

    def connected(self) -> None:
        if not self.is_connected:
            self.is_connected, self._last_loss = True, ""
            self._device.log.info("connected")
            self._clock.show((self.client.clock_meter or self._meter).bounds())
            self._device.publish("connected", True)
            self._show()

    def condition(self, health: Health, state: State = State.ON) -> None:
        if self._condition != (health, state):
            self._condition = health, state
            self.commanded(self._commanded)

    def commanded(self, state: State) -> None:
        """Note that On, Standby or Off has succeeded. It shows until the instrument objects."""
        self._commanded = state if self._condition[1] in (State.ON, State.ALARM) else State.ON
        self._show()

    def bad_input(self, what: str) -> None:
        self._device.publish("badInputs", self._device.signals["badInputs"].source.value + 1)
        self.log(logging.WARNING, f"ignored: {what}")

    def log(self, level: int, text: str) -> None:
        now = time.monotonic()
        self._allowance = min(LOG_BURST, self._allowance + (now - self._allowed_at) * LOG_RATE)
        self._allowed_at = now
        if self._allowance < 1:
            self._unlogged += 1
            return
        self._allowance -= 1
        if self._unlogged:
            self._device.log.warning("%d messages came too fast to be logged", self._unlogged)
            self._unlogged = 0
        self._device.log.log(level, "%s", text[:_LONGEST_LOG])

    def lost(self, why: str) -> None:
        """Take note that the link is down."""
        text = f"no link to the instrument: {why}"
        if why != self._last_loss:
            self._last_loss = why
            self._device.log.warning("%s", text[:_LONGEST_LOG])
        self._disconnect(text)
        self._device.set_state(State.UNKNOWN, text)
        self._device.set_health("instrument", Health(HealthState.FAILED, (text,)))

    def close(self) -> None:
        """Take note that the bridge has closed the link."""
        self._disconnect("the link is closed")

    def _disconnect(self, reason: str) -> None:
        self.is_connected = False
        self._condition, self._commanded = (Health(), State.ON), State.ON
        self._device.publish("connected", False)
        self._meter = ClockMeter()
        self._clock.show({})
        for signal in self._device.signals.dynamic():
            signal.invalidate(reason)

    def _show(self) -> None:
        if self.is_connected:
            health, state = self._condition
            reason = "; ".join(health.reasons) if state is not State.ON else ""
            self._device.set_health("instrument", health)
            self._device.set_state(self._commanded if state is State.ON else state, reason)
