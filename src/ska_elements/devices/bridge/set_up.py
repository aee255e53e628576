"""Carries out a bridge's OnConnect actions, at its own instrument and at other devices."""

import asyncio
import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

from ska_elements.actions.devices import Labelled
from ska_elements.actions.language import Action
from ska_elements.actions.perform import perform
from ska_elements.devices.bridge.attributes import Attributes
from ska_elements.devices.bridge.commands import CommandTable
from ska_elements.devices.bridge.host import Host
from ska_elements.devices.bridge.instrument import Instrument
from ska_elements.model import ElementError, Reading, Task
from ska_elements.model.tasks import Aborted
from ska_elements.parsing.arguments import parse_value
from ska_elements.runtime.subscribe.remote import Remote
from ska_elements.runtime.worker import start_thread


class SetUp(Remote):
    """The devices of OnConnect's actions, and the `Performer` of those.

    The bridge refuses its clients meanwhile, and may not be on the network yet. So what is for the
    bridge goes straight to its instrument, and only the rest through Tango.
    """

    def __init__(
        self,
        host: Host,
        instrument: Callable[[], Instrument],
        commands: CommandTable,
        attributes: Attributes,
        timeout: float,
    ) -> None:
        super().__init__(timeout)
        self._host, self._instrument = host, instrument
        self._commands, self._attributes = commands, attributes
        self._name = host.get_name().lower()

    async def perform(self, action: Action) -> None:
        task = Task("OnConnect", time.time())
        outcome: concurrent.futures.Future[None] = concurrent.futures.Future()
        outcome.set_running_or_notify_cancel()

        def work() -> None:
            with contextlib.suppress(Aborted):
                try:
                    perform(task, self, [action])
                    outcome.set_result(None)
                except Exception as error:
                    outcome.set_exception(error)

        start_thread(f"OnConnect {self._name}", work)
        try:
            await asyncio.wrap_future(outcome)
        finally:
            task._abort("the link was lost")
        if not action.wait:
            # A new mode can bring the request or the sensor that the next action needs.
            await self._instrument().client.refresh()

    def part_of(self, action: Action) -> str:
        if action.verb == "call" and action.devices == self._name:
            with contextlib.suppress(ElementError, ValueError):
                request = self._commands.parse(action.name, action.words)
                return self._instrument().client.part_for(request.operation, request.argument)
        return ""

    def call(self, task: Task, device: str, name: str, words: Any = ()) -> None:
        if device != self._name:
            super().call(task, device, name, words)
            return
        self._instrument().call(self._commands.parse(name, words), task, set_up=True)
        self.last_action = time.monotonic()

    def write(self, task: Task, device: str, name: str, words: Any) -> list[Any] | None:
        if device != self._name:
            return super().write(task, device, name, words)
        point = self._attributes.find(name).point
        self._instrument().write(point, parse_value(point, words), task, set_up=True)
        self.last_action = time.monotonic()
        return None

    def readings(self, device: str, attributes: Sequence[str]) -> list[Labelled]:
        if device != self._name:
            return super().readings(device, attributes)
        return [self._own_reading(name) for name in attributes]

    def _own_reading(self, name: str) -> Labelled:
        try:
            signal = self._host.signals[name]
        except KeyError:
            return Reading.invalid(f"the bridge has no attribute {name}"), ()
        return signal.reading, signal.point.labels
