"""The base of every bridge: a client's reports as attributes, commands, state and health."""

import concurrent.futures
import contextlib
import json
import shlex
from collections.abc import Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any, ClassVar

from ska_elements.devices.bridge.sink import BridgeSink
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import (
    DataType,
    Description,
    ElementError,
    Operation,
    Point,
    SimulationMode,
    State,
)
from ska_elements.model.identifiers import Names
from ska_elements.model.tasks import Aborted, Task
from ska_elements.parsing import values
from ska_elements.parsing.arguments import parse_argument
from ska_elements.parsing.text import suggestion
from ska_elements.protocols import Client
from ska_elements.protocols.concurrency import until_one_ends
from ska_elements.protocols.link import keep_connected
from ska_elements.runtime.loop import Loop
from ska_elements.runtime.publish.commands import Commands
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.publish.signal import Signal
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.settings import Setting, list_setting, optional_setting, setting

MAX_OPERATIONS = 2000
_POWER = {"On": State.ON, "Standby": State.STANDBY, "Off": State.OFF}


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:
        raise ValueError(f'"{text}" has a quotation mark that is not closed') from None


def _power_setting(command: str) -> Setting[list[str] | None]:
    doc = f"The instrument's operation, with any arguments, that the command {command} calls."
    return optional_setting(_words, doc)


def _plain(value: Any) -> Any:
    return value.hex() if isinstance(value, bytes) else value.tolist()


class Bridge(ElementDevice):
    """An instrument as a Tango device. A subclass declares properties and makes the client."""

    simulates = True
    operations: ClassVar[tuple[Operation, ...]] = ()
    """Commands that exist whatever the instrument describes. They go to the client's `call`."""

    Include = list_setting(str, "Patterns for the names of the points to bridge.", ["*"])
    Exclude = list_setting(str, "Patterns for the names of points to leave out.")
    CommandTimeout = setting(values.seconds, "Seconds that a command or write waits.", "2.5")
    OperationTimeout = setting(values.seconds, "Seconds that StartOperation waits.", "3600")
    ClockTolerance = setting(
        values.duration(0.1, 1e10),
        "Seconds by which the instrument's clock may be wrong before health is DEGRADED.",
        "5",
    )
    OnOperation = _power_setting("On")
    StandbyOperation = _power_setting("Standby")
    OffOperation = _power_setting("Off")

    connected = published(DataType.BOOL, "Connected", "Whether the link to the instrument is up.")
    badInputs = published(
        DataType.INT64,
        "Bad inputs",
        "Messages from the instrument that had to be ignored.",
        unit="messages",
    )
    clockOffset = published(
        DataType.FLOAT64,
        "Clock offset",
        "How far the instrument's clock is ahead of this host's.",
        unit="s",
    )

    def __init__(self, tango_class: Any, name: str) -> None:
        self._commands = Commands(self, self._perform)
        fixed = ["Init", "State", "Status", *tango_class.cmd_list, *_POWER]
        self._command_names = Names([*fixed, *(operation.name for operation in self.operations)])
        self._described: dict[str, Operation] = {}
        self._link: tuple[Loop, BridgeSink] | None = None
        super().__init__(tango_class, name)

    def client(self) -> Client:
        """Make the client that the properties describe. A ValueError gives FAULT."""
        raise NotImplementedError

    def simulated_client(self) -> AbstractAsyncContextManager[Client]:
        """Run the built-in simulator for the length of a block, and give a client for it."""
        raise ValueError("this bridge has no simulator; set simulationMode to FALSE")

    def start(self, stack: ExitStack) -> None:
        self.publish("connected", False)
        self.publish("badInputs", 0)
        self._power = {
            Operation(name, f"Calls {shlex.join(words)}."): words
            for name in _POWER
            if (words := getattr(self, f"{name}Operation"))
        }
        self._define_commands()

    def activate(self, stack: ExitStack) -> None:
        if self.model.simulationMode.state is SimulationMode.TRUE:
            opening = self.simulated_client()
        else:
            opening = contextlib.nullcontext(self.client())
        sink = BridgeSink(self, self._apply)
        self.set_state(State.INIT, "connecting to the instrument")

        async def main() -> None:
            try:
                async with opening as sink.client:
                    await until_one_ends(
                        keep_connected(sink.client, sink, sink.lost),
                        sink.watch_clock(lambda: loop.caught_up),
                    )
            except Exception as error:
                self.set_state(State.FAULT, f"the simulator cannot run: {error}")

        loop = Loop(f"link {self.get_name()}", main)
        self._link = loop, sink
        stack.callback(sink.close)
        stack.callback(loop.close)

    def write_point(self, point: Point, value: Any) -> None:
        loop, sink = self._connected()
        self._wait(loop, sink.client.write(point.name, value), f"writing {point.name}")

    def _find(self, words: Sequence[str]) -> tuple[Operation, Any]:
        if not words:
            raise ValueError("give the operation's name, then its arguments")
        name, *rest = words
        # As with commands: Tango's names first, and then the instrument's own.
        fixed = {each.name: each for each in (*self.operations, *self._power)}
        offered = {each.name: each for each in self._described.values()} | self._described | fixed
        found = offered.get(name) or {k.lower(): v for k, v in offered.items()}.get(name.lower())
        if found is None:
            self._connected()
            raise ValueError(f'there is no operation "{name[:100]}"{suggestion(name, offered)}')
        return found, parse_argument(found, rest)

    @long_running(
        dtype_in=(str,),
        doc_in="Its name, then its arguments. The result's message is its answer as JSON.",
        parse=_find,
        check=lambda bridge, request: bridge._connected(),
        repeatable=True,
    )
    def StartOperation(self, task: Task, request: tuple[Operation, Any]) -> str:
        """Carry out an operation that may take longer than a Tango client waits."""
        return json.dumps(self._perform(*request, task), default=_plain)

    def _perform(self, operation: Operation, argument: Any, task: Task | None = None) -> Any:
        loop, sink = self._connected()
        if operation not in self._power:
            request = sink.client.call(operation.name, argument)
            return self._wait(loop, request, operation.name, task)
        name, *words = self._power[operation]
        offered = {
            each.name.lower(): each for each in (*self._described.values(), *self.operations)
        }
        if name.lower() not in offered:
            text = f"{operation.name}Operation names {name}, which the instrument does not offer"
            raise ElementError("NotSupported", text)
        target = offered[name.lower()]
        self._wait(loop, sink.client.call(target.name, parse_argument(target, words)), name, task)
        sink.commanded(_POWER[operation.name])
        return None

    def _connected(self) -> tuple[Loop, BridgeSink]:
        if self._link is None or not self._link[1].is_connected:
            status = " ".join(self.get_status().splitlines())
            raise ElementError("NotConnected", f"the instrument is not connected. {status}")
        return self._link

    def _wait(
        self, loop: Loop, request: Coroutine[Any, Any, Any], what: str, task: Task | None = None
    ) -> Any:
        limit = self.OperationTimeout if task else self.CommandTimeout
        with contextlib.nullcontext() if task else self.waiting():
            try:
                future = loop.call(request)
                with contextlib.suppress(TimeoutError):
                    task.wait(future, limit) if task else future.exception(limit)
                if not future.cancel():
                    return future.result()
                why = f"no reply within {limit:g} s"
            except Aborted as abort:
                future.cancel()
                raise Aborted(f"{abort}; the instrument may still carry out {what}") from None
            except concurrent.futures.CancelledError:
                why = "the link was closed"
            except OSError as error:
                why = str(error) or "the link was lost"
        raise ElementError("OutcomeUnknown", f"{what}: {why}; outcome unknown")

    def _apply(self, description: Description) -> dict[str, Signal]:
        """Give the device the attributes and commands of a description. Runs on the worker."""
        if len(description.operations) > MAX_OPERATIONS:
            self.log.warning("only the first %d operations become commands", MAX_OPERATIONS)
        offered = {each.name: each for each in description.operations[:MAX_OPERATIONS]}
        names = self._command_names.assign(offered)
        self._described = {names[source]: operation for source, operation in offered.items()}
        self._define_commands()
        return self.signals.define(description.points)

    def _define_commands(self) -> None:
        fixed = {operation.name: operation for operation in (*self.operations, *self._power)}
        self._commands.define(fixed | self._described)
