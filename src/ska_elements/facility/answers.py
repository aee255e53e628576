"""Asks a device server whether it is at work, which is more than answering Tango's ping."""

from typing import Any

import tango

from ska_elements.facility.database import proxy
from ska_elements.model import ElementError
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.database import explain

_CHECK = "CheckServer"


def hosted_devices(db: Any, server: str) -> dict[str, str]:
    """Give the class of each device that a server has now. It raises DevFailed if it is silent."""
    lines = proxy(db, f"dserver/{server}").command_inout("QueryDevice")
    return {name.lower(): kind for kind, _, name in (line.partition("::") for line in lines)}


def states_of(db: Any, server: str) -> list[str]:
    """Name each device with its State. Raise ElementError if one is silent, or anything stuck."""
    states, name = [], server
    try:
        for name in hosted_devices(db, server):
            states.append(f"{name} {proxy(db, name).state()}")
    except tango.DevFailed as error:
        raise ElementError("NoAnswer", f"{name}: {explain(error)}") from None
    if trouble := ServerCheck(server).trouble(db):
        raise ElementError("Stuck", f"{server}: {trouble}")
    return states


class ServerCheck:
    """Asks one server again and again, with one call each time.

    A server that has none of our devices is only asked for its admin device's State. Nothing tells
    a long command of another's from a stuck one.
    """

    def __init__(self, server: str) -> None:
        self._server = server
        self._device: Any = None
        self._is_ours = False

    def trouble(self, db: Any) -> str:
        """Say what is wrong, or nothing."""
        try:
            if self._device is None:
                devices = (proxy(db, name) for name in hosted_devices(db, self._server))
                ours = next((each for each in devices if _CHECK in each.get_command_list()), None)
                self._is_ours = ours is not None
                self._device = ours if self._is_ours else proxy(db, f"dserver/{self._server}")
            if self._is_ours:
                return "; ".join(map(unescaped, self._device.command_inout(_CHECK)))
            self._device.state()
        except tango.DevFailed as error:
            self._device = None
            return explain(error)
        return ""
