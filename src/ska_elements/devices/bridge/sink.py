"""What a bridge does with its client's reports, from going into service until leaving it."""

import asyncio
import enum
import logging
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

from ska_elements.actions.language import Action
from ska_elements.devices.bridge.attributes import Attributes
from ska_elements.devices.bridge.clock import ClockDisplay
from ska_elements.devices.bridge.commands import MAX_OPERATIONS, CommandTable
from ska_elements.devices.bridge.host import Host
from ska_elements.devices.bridge.instrument_log import InstrumentLog
from ska_elements.model import Description, Health, HealthState, Quality, Reading, State
from ska_elements.model.beat import until_next
from ska_elements.model.health import worst
from ska_elements.protocols import Client, ClockMeter
from ska_elements.protocols.on_connect import OnConnect
from ska_elements.runtime.publish.signal import Signal

_CLOCK_PERIOD = 1.0
_LONGEST_REASON = 2000


class Link(enum.Enum):
    """The state of the link. Any state goes to DOWN when it is lost."""

    DOWN = enum.auto()
    """No values and no commands. `connected` leads to SETTING_UP."""
    SETTING_UP = enum.auto()
    """Values are shown, but only OnConnect may send. Its success leads to READY."""
    READY = enum.auto()
    """Anyone may send. `restarted` leads back to SETTING_UP."""


class BridgeSink:
    """A `protocols.Sink` that drives a device. But for `close`, it is used on the link's loop."""

    client: Client

    def __init__(
        self,
        host: Host,
        attributes: Attributes,
        commands: CommandTable,
        on_connect: OnConnect,
        clock_tolerance: float,
    ) -> None:
        self._host, self.attributes, self._commands = host, attributes, commands
        self._on_connect = on_connect
        self._log = InstrumentLog(host.log)
        self.clock = ClockDisplay(host, clock_tolerance)
        self._meter = ClockMeter()
        self._is_connected = False
        self._condition = Health(), State.ON
        self._commanded = State.ON
        self._last_loss = ""
        self.down = asyncio.Event()
        """Set while the link is DOWN."""
        self.down.set()

    @property
    def link(self) -> Link:
        if not self._is_connected:
            return Link.DOWN
        return Link.READY if self._on_connect.is_done else Link.SETTING_UP

    def wants(self, name: str) -> bool:
        return self.attributes.wants(name)

    async def describe(self, description: Description) -> None:
        def define() -> dict[str, Signal]:
            self._commands.define_described(description.operations)
            return self.attributes.define(description.points)

        if len(description.operations) > MAX_OPERATIONS:
            self._host.log.warning("only the first %d operations become commands", MAX_OPERATIONS)
        self.attributes.use(await asyncio.wrap_future(self._host.worker.submit(define)))

    def update(self, name: str, reading: Reading) -> None:
        if self.attributes.update(name, reading):
            tells_time = self.client.clock_meter is None and reading.quality is not Quality.INVALID
            if tells_time and 0 < reading.time < math.inf:
                self._meter.see(name, reading.time)

    async def watch_clock(self, caught_up: Callable[[], float]) -> NoReturn:
        """Keep showing the instrument's clock. `caught_up` says when all input had been read."""
        while True:
            await asyncio.sleep(until_next(_CLOCK_PERIOD))
            client = getattr(self, "client", None)  # A simulator may be slow to start.
            meter = (client and client.clock_meter) or self._meter
            meter.caught_up = caught_up()
            if self._is_connected:
                self.clock.show(meter.bounds())

    def connected(self) -> None:
        if not self._is_connected:
            self._is_connected, self._last_loss = True, ""
            self.down.clear()
            self._host.log.info("connected")
            self.clock.show((self.client.clock_meter or self._meter).bounds())
            self._host.publish("connected", True)
        self._on_connect.start(self._show)
        self._show()

    def restarted(self, part: str = "") -> None:
        self._on_connect.require(part)
        if not part:
            self._commanded = State.ON
        elif self._is_connected:
            self._on_connect.start(self._show)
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
        self._host.publish("badInputs", self._host.signals["badInputs"].source.value + 1)
        self.log(logging.WARNING, f"ignored: {what}")

    def log(self, level: int, text: str) -> None:
        self._log.write(level, text)

    def lost(self, why: str) -> None:
        """Take note that the link is down."""
        text = f"no link to the instrument: {why}"
        if why != self._last_loss:
            self._last_loss = why
            self._host.log.warning("%s", text[:_LONGEST_REASON])
        self._on_connect.require()
        self._disconnect(text)
        self._host.set_state(State.UNKNOWN, text)
        self._host.set_health("instrument", Health(HealthState.FAILED, (text,)))

    def set_up_anew(self, actions: Sequence[Action]) -> None:
        """Go over to other actions for OnConnect, and carry them out on the present link."""
        self._on_connect.replace(actions)
        if self._is_connected:
            self.connected()

    def leave(self) -> None:
        """Take note that the link is about to be replaced by another, which has values."""
        self._on_connect.require()
        self._is_connected = False
        self._condition, self._commanded = (Health(), State.ON), State.ON
        self._meter = ClockMeter()

    def close(self) -> None:
        """Take note that the bridge has closed the link, once its loop has ended."""
        self._disconnect("the link is closed")

    def _disconnect(self, reason: str) -> None:
        self._is_connected = False
        self.down.set()
        self._condition, self._commanded = (Health(), State.ON), State.ON
        self._host.publish("connected", False)
        self._meter = ClockMeter()
        self.clock.show({})
        self.attributes.invalidate(reason)

    def _show(self) -> None:
        health, state = self._condition
        if self.link is Link.SETTING_UP:
            set_up = self._on_connect.health
            self._host.set_state(State.INIT, "; ".join(set_up.reasons))
            self._host.set_health("instrument", worst([set_up, health]))
        elif self.link is Link.READY:
            reason = "; ".join(health.reasons) if state is not State.ON else ""
            self._host.set_health("instrument", health)
            self._host.set_state(self._commanded if state is State.ON else state, reason)
