"""Commands that come and go while a device runs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from ska_elements.model import Argument, DataType, Operation
from ska_elements.runtime.datatypes import argument_type
from ska_elements.runtime.host import Host
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.server.access import guarded
from ska_elements.runtime.text import readable

Perform = Callable[[Operation, Any], Any]


class _Owner(Host, Protocol):
    signals: DynamicSignals


class Commands:
    """The dynamic commands of one device. They outlast Init, and so does this."""

    def __init__(self, device: _Owner, perform: Perform) -> None:
        self._device = device
        self._perform = perform
        self._present: dict[str, tuple[Operation, str]] = {}

    def define(self, operations: Mapping[str, Operation]) -> None:
        """Make these, by their Tango names, the dynamic commands."""
        signals = self._device.signals
        for name, (operation, spelling) in list(self._present.items()):
            if operations.get(name) != operation:
                with signals.structure(), signals.announcer.change():
                    del self._present[name]
                    delattr(self._device, spelling)
                    self._device.remove_command(spelling, clean_db=False)
        for name, operation in operations.items():
            if name not in self._present:
                with signals.structure(), signals.announcer.change():
                    self._add(name, operation)

    def _add(self, name: str, operation: Operation) -> None:
        # PyTango finds a command as a member of the device. Clients ignore case, and Python does
        # not, so a request called `start` is served without hiding the method of that name.
        spellings = (name, name.capitalize(), name.upper(), name.capitalize().swapcase())
        taken = set(dir(self._device))
        spelling = next(spelling for spelling in spellings if spelling not in taken)

        def run(device: Host, argument: Any = None) -> Any:
            plain = argument.tolist() if isinstance(argument, np.ndarray) else argument
            return _result(operation.result, self._perform(operation, plain))

        run.__name__ = spelling
        method = functools.partial(guarded(run, name), self._device)
        argument = " ".join(filter(None, [operation.description, _describe(operation.argument)]))
        signature = [
            [argument_type(operation.argument), readable(argument) or operation.name],
            [argument_type(operation.result), readable(_describe(operation.result))],
            {"Is allowed green_mode": False},
        ]
        vars(method).update(__name__=spelling, __tango_command__=(spelling, signature))
        self._present[name] = operation, spelling
        self._device.add_command(method)


def _describe(argument: Argument | None) -> str:
    return argument.description if argument else ""


def _result(kind: Argument | None, value: Any) -> Any:
    if kind and kind.array and kind.dtype is DataType.UINT8 and isinstance(value, bytes):
        return np.frombuffer(value, np.uint8)
    return value if kind else None
