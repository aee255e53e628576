"""A bridge's commands, and the instrument's operation behind each."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ska_elements.model import ElementError, Operation, State
from ska_elements.model.identifiers import Names
from ska_elements.parsing.arguments import parse_argument
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.publish.commands import Commands

MAX_OPERATIONS = 2000
POWER_STATES = {"On": State.ON, "Standby": State.STANDBY, "Off": State.OFF}


class Request(NamedTuple):
    """What is sent to the instrument for a command."""

    operation: str
    argument: Any
    state: State | None = None
    """The State that its success stands for, if the command is On, Standby or Off."""


class CommandTable:
    """Names a bridge's dynamic commands. Tango keeps them across Init, so this lasts as long.

    They come from the class (`fixed`), from the properties for On, Standby and Off, and from the
    instrument's description. `reserved` names the device's declared commands.
    """

    def __init__(
        self, commands: Commands, reserved: Iterable[str], fixed: Sequence[Operation]
    ) -> None:
        self._commands, self._fixed = commands, fixed
        self._names = Names([*reserved, *POWER_STATES, *(each.name for each in fixed)])
        self._power: dict[Operation, Sequence[str]] = {}
        self._described: dict[str, Operation] = {}
        """By Tango name."""

    def define_power(self, settings: Mapping[str, Sequence[str] | None]) -> None:
        """Offer those of On, Standby and Off that are given an operation and its arguments."""
        self._power = {
            Operation(name, f"Calls {shlex.join(words)}."): words
            for name, words in settings.items()
            if words
        }
        self._commands.define(self._own() | self._described)

    def define_described(self, operations: Sequence[Operation]) -> None:
        """Offer the instrument's operations, in place of those that it described before."""
        offered = {each.name: each for each in operations[:MAX_OPERATIONS]}
        names = self._names.assign(offered)
        self._described = {names[source]: operation for source, operation in offered.items()}
        self._commands.define(self._own() | self._described)

    def find(self, name: str) -> Operation:
        """Find an operation by its Tango name or else the instrument's, or raise ValueError."""
        offered = {each.name: each for each in self._described.values()}
        offered |= self._described | self._own()
        found = offered.get(name) or {k.lower(): v for k, v in offered.items()}.get(name.lower())
        if found is None:
            raise ValueError(f'there is no operation "{name[:100]}"{suggestion(name, offered)}')
        return found

    def names(self) -> list[str]:
        """Every operation's Tango name, and the instrument's own."""
        described = self._described
        return [*self._own(), *described, *(each.name for each in described.values())]

    def tango_names(self, names: Sequence[str]) -> list[str]:
        """The Tango names of the described operations that the instrument calls by these."""
        return [name for name, each in self._described.items() if each.name in names]

    def request(self, operation: Operation, argument: Any) -> Request:
        """Say what to send for a command."""
        if operation not in self._power:
            return Request(operation.name, argument)
        name, *words = self._power[operation]
        offered = {each.name.lower(): each for each in (*self._described.values(), *self._fixed)}
        if (target := offered.get(name.lower())) is None:
            text = f"{operation.name}Operation names {name}, which the instrument does not offer"
            raise ElementError("NotSupported", text)
        return Request(target.name, parse_argument(target, words), POWER_STATES[operation.name])

    def parse(self, name: str, words: Sequence[Any]) -> Request:
        """Say what to send for an operation that is given by its name, with words."""
        operation = self.find(name)
        return self.request(operation, parse_argument(operation, words))

    def _own(self) -> dict[str, Operation]:
        return {operation.name: operation for operation in (*self._fixed, *self._power)}
