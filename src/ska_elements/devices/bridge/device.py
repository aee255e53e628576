"""The base of every bridge: a client's reports as attributes, commands, state and health."""

import contextlib
import json
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any, ClassVar

import tango

from ska_elements.actions.language import Action
from ska_elements.devices.bridge.attributes import Attributes, selection
from ska_elements.devices.bridge.commands import POWER_STATES, CommandTable, Request
from ska_elements.devices.bridge.instrument import Instrument, not_ready
from ska_elements.devices.bridge.set_up import SetUp
from ska_elements.devices.bridge.sink import BridgeSink, Link
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import DataType, Operation, Point, SimulationMode, State
from ska_elements.model.tasks import Task
from ska_elements.parsing import values
from ska_elements.parsing.arguments import as_words, parse_argument, parse_value
from ska_elements.parsing.text import suggestion
from ska_elements.protocols import Client
from ska_elements.protocols.on_connect import ANY_BRIDGE, OnConnect, for_bridge, parse_on_connect
from ska_elements.runtime.publish.commands import Commands
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server.long_running import long_running
from ska_elements.runtime.server.settings import Setting, list_setting, optional_setting, setting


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


def _other_devices(text: str) -> list[str]:
    names = (name for action in parse_on_connect(text) for name in action.named_devices)
    return [name for name in names if name != ANY_BRIDGE]


def impossible_actions(
    settings: Any, operations: Sequence[Operation]
) -> Iterator[tuple[str, int, str]]:
    """Find mistakes in OnConnect, for a protocol with only these operations and no writes."""
    offered = {each.name.lower(): each for each in operations}
    offered |= {n.lower(): Operation(n) for n in POWER_STATES if getattr(settings, f"{n}Operation")}
    for index, line in enumerate(settings.OnConnect):
        for action in (each for each in line if each.devices == ANY_BRIDGE):
            try:
                if action.writes:
                    raise ValueError("nothing can be written; call an operation")
                if (operation := offered.get(action.name.lower())) is None:
                    names = [each.name for each in offered.values()]
                    hint = suggestion(action.name, names) or f"; there are {', '.join(names)}"
                    raise ValueError(f"there is no such operation{hint}")
                parse_argument(operation, action.words)
            except ValueError as error:
                yield "OnConnect", index, f'"{action.verb} {action.name[:100]}": {error}'


class Bridge(ElementDevice):
    """An instrument as a Tango device. A subclass declares properties and makes the client."""

    simulates = True
    operations: ClassVar[tuple[Operation, ...]] = ()
    """Commands that exist whatever the instrument describes. They go to the client's `call`."""
    _live_settings = (
        *("CommandTimeout", "OperationTimeout", "ClockTolerance", "OnConnect", "Inhibits"),
        *("OnOperation", "StandbyOperation", "OffOperation"),
    )
    _tunable: ClassVar[Mapping[str, str]] = {}
    """Properties that the client takes up by `retune`, each with its option's name."""
    _addressing: ClassVar[tuple[str, ...]] = ()
    """Properties for which a new client connects beside the old one, and takes over."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._disturbing_settings = ("OnConnect", *cls._addressing)

    Include = list_setting(str, "Patterns for the names of the points to bridge.", ["*"])
    Exclude = list_setting(str, "Patterns for the names of points to leave out.")
    CommandTimeout = setting(values.seconds, "Seconds that a command or write waits.", "2.5")
    OperationTimeout = setting(values.seconds, "Seconds that StartOperation waits.", "3600")
    ClockTolerance = setting(
        values.duration(0.1, 1e10),
        "Seconds by which the instrument's clock may be wrong before health is DEGRADED.",
        "5",
    )
    OnConnect = list_setting(
        parse_on_connect,
        "Actions for each connection, such as 'call mode operate'. The bridge is INIT, and refuses "
        "commands and writes, until they have succeeded.",
        check=_other_devices,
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
        declared = ["Init", "State", "Status", *tango_class.cmd_list]
        self._commands = CommandTable(Commands(self, self._perform), declared, self.operations)
        self._instrument: Instrument | None = None
        super().__init__(tango_class, name)

    def client(self) -> Client:
        """Make the client that the properties describe. A ValueError gives FAULT."""
        raise NotImplementedError

    def simulated_client(self) -> AbstractAsyncContextManager[Client]:
        """Run the built-in simulator for the length of a block, and give a client for it."""
        raise ValueError("this bridge has no simulator; set simulationMode to FALSE")

    def call_instrument(self, operation: str, *arguments: Any, task: Task | None = None) -> Any:
        """Carry out one of the instrument's operations, and return its result.

        It has its Tango name or the instrument's own. This blocks for CommandTimeout at most, or in
        a long-running command's `task` for OperationTimeout, and raises ElementError on failure.
        """
        instrument = self._ready()
        # As text, every protocol knows 1 and 0, and KATCP knows no other booleans.
        given = [int(each) if isinstance(each, bool) else each for each in arguments]
        found = self._commands.find(operation)
        return instrument.call(self._permitted(found, parse_argument(found, as_words(given))), task)

    def write_instrument(self, name: str, value: Any, *, task: Task | None = None) -> None:
        """Set one of the instrument's writable values. This blocks as `call_instrument` does."""
        instrument = self._ready()
        signal = self._attributes.find(name)
        point = signal.point
        self._check_inhibits(signal.name, point.name)
        instrument.write(point, parse_value(point, as_words(value)), task)

    def read_instrument(self, name: str) -> Any:
        """Give the latest value that the instrument has reported, or None if it is INVALID."""
        if self._instrument is None or not self.signals["connected"].reading.value:
            return None
        return self._attributes.find(name).reading.value

    def start(self, stack: ExitStack) -> None:
        self.publish("connected", False)
        self.publish("badInputs", 0)
        self._commands.define_power({n: getattr(self, f"{n}Operation") for n in POWER_STATES})

    def activate(self, stack: ExitStack) -> None:
        opening = self._opening()
        commands, patience = self._commands, self.OperationTimeout
        self._attributes = attributes = Attributes(self, selection(self.Include, self.Exclude))
        set_up = SetUp(self, lambda: instrument, commands, attributes, patience)
        on_connect = OnConnect(self._actions(), set_up, self.log)
        sink = BridgeSink(self, attributes, commands, on_connect, self.ClockTolerance)
        instrument: Instrument = Instrument(self, sink, self.CommandTimeout, patience)
        self.set_state(State.INIT, "connecting to the instrument")
        instrument.open(opening)
        stack.callback(instrument.close)
        self._instrument, self._sink, self._set_up = instrument, sink, set_up

    @property
    def _is_simulated(self) -> bool:
        return self.model.simulationMode.state is SimulationMode.TRUE

    def _opening(self) -> AbstractAsyncContextManager[Client]:
        if self._is_simulated:
            return self.simulated_client()
        return contextlib.nullcontext(self.client())

    def _actions(self) -> list[Action]:
        return [for_bridge(each, self.get_name()) for line in self.OnConnect for each in line]

    def _live_now(self) -> list[str]:
        if not self._instrument or (
            self.model.operating.state is State.FAULT and self._sink.link is Link.DOWN
        ):
            return []
        tunable = ("Include", "Exclude", *self._tunable) if self._instrument.can_retune else ()
        return [*self._live_settings, *tunable, *self._addressing]

    def _take_settings(self, settings: Any) -> None:
        changed, instrument = settings.changed_names, self._instrument
        assert instrument
        for name, _, mistake in self.conflicts(settings):
            raise ValueError(f"property {name} {mistake}")
        # First, as nothing after it can fail.
        wants = selection(self.Include, self.Exclude)
        if moves := self._needs_new_link(changed):
            instrument.move(wants, self._opening(), self._actions())
        elif changed & {"Include", "Exclude", *self._tunable}:
            instrument.retune(wants, self._tuning(changed))
        instrument.command_timeout = self.CommandTimeout
        instrument.operation_timeout = self._set_up.timeout = self.OperationTimeout
        self._sink.clock.tolerance = self.ClockTolerance
        power = {name: getattr(self, f"{name}Operation") for name in POWER_STATES}
        self.worker.submit(self._commands.define_power, power).result()
        if "OnConnect" in changed and not moves:
            instrument.set_up_anew(self._actions())
        if "Inhibits" in changed:
            self._inhibits.reopen()
        self._inhibits.review()

    def _needs_new_link(self, changed: set[str]) -> bool:
        return not (self._is_simulated or changed.isdisjoint(self._addressing))

    def _tuning(self, only: set[str] | None = None) -> dict[str, Any]:
        """Give the options that `_tunable` stands for, or those for some of its properties."""
        names = [name for name in self._tunable if only is None or name in only]
        return {self._tunable[name]: self._option(name) for name in names}

    def _option(self, name: str) -> Any:
        """Give one of `_tunable` as the client takes it."""
        return getattr(self, name)

    def _keeps(self, settings: Any) -> Callable[[Point], bool]:
        """Make the test of whether a point's attribute would stay under other settings."""
        wants = selection(settings.Include, settings.Exclude)
        return lambda point: wants(point.name)

    @command(
        dtype_in=str,
        dtype_out=(str,),
        doc_in="JSON: some properties, each with a list of lines.",
        doc_out="The attributes that would go.",
        display_level=tango.DispLevel.EXPERT,
    )
    @query
    def PreviewProperties(self, text: str) -> list[str]:
        """Say what other values of Include, Exclude or a file of points would take away."""
        given = json.loads(text)
        if not isinstance(given, dict) or not all(
            isinstance(lines, list) and all(isinstance(line, str) for line in lines)
            for lines in given.values()
        ):
            raise ValueError('give JSON such as {"Exclude": ["fan*"]}')
        signals = self.signals.dynamic()
        with self.waiting():
            keeps = self._keeps(self._preview(given))
            return sorted(signal.name for signal in signals if not keeps(signal.point))

    def write_point(self, point: Point, value: Any) -> None:
        self._ready().write(point, value)

    def _find(self, words: Sequence[str]) -> tuple[Operation, Any]:
        if not words:
            raise ValueError("give the operation's name, then its arguments")
        try:
            operation = self._commands.find(words[0])
        except ValueError:
            self._ready()  # It may only be that the instrument has not described itself yet.
            raise
        request = operation, parse_argument(operation, words[1:])
        self._check_operation(*request)
        return request

    def _check_start(self, request: tuple[Operation, Any]) -> None:
        self._check_operation(*request)
        self._ready()

    @long_running(
        dtype_in=(str,),
        doc_in="Its name, then its arguments. The result's message is its answer as JSON.",
        parse=_find,
        check=_check_start,
        repeatable=True,
    )
    def StartOperation(self, task: Task, request: tuple[Operation, Any]) -> str:
        """Carry out an operation that may take longer than a Tango client waits."""
        return json.dumps(self._perform(*request, task), default=_plain)

    def _perform(self, operation: Operation, argument: Any, task: Task | None = None) -> Any:
        return self._ready().call(self._permitted(operation, argument), task)

    def _permitted(self, operation: Operation, argument: Any) -> Request:
        """Say what to send for an operation, or raise ElementError if it is inhibited."""
        self._check_operation(operation, argument)
        request = self._commands.request(operation, argument)
        if request.state is not None:  # On, Standby and Off stand for another operation.
            self._check_operation(self._commands.find(request.operation), request.argument)
        return request

    def _check_operation(self, operation: Operation, argument: Any) -> None:
        if self._inhibits.names:
            names = operation.name, *self._carried_by(operation.name, argument)
            self._check_inhibits(*names, *self._commands.tango_names(names))

    def _carried_by(self, operation: str, argument: Any) -> Sequence[str]:
        """Name the request that a generic operation, such as Request, would send."""
        return ()

    def _inhibitable_names(self) -> list[str] | None:
        if not self.signals.is_defined:
            return None
        return [*(super()._inhibitable_names() or ()), *self._commands.names()]

    def _ready(self) -> Instrument:
        if self._instrument is None:
            raise not_ready(self, Link.DOWN)
        self._instrument.check_ready()
        return self._instrument
