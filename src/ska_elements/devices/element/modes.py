"""The attributes of the four modes, and their memorized values."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Protocol

from ska_elements.devices.element.display import MODES
from ska_elements.model import AdminMode, ElementError
from ska_elements.model.control import ControlModel
from ska_elements.model.ska import SkaAdminMode
from ska_elements.parsing import values
from ska_elements.runtime.publish.declarations import published


class _Owner(Protocol):
    def _change_mode(self, name: str, mode: IntEnum) -> None: ...


def attribute(name: str, label: str, description: str) -> published:
    """Declare one of the modes."""

    def write(device: _Owner, value: int) -> None:
        device._change_mode(name, MODES[name](value))

    return published(MODES[name], label, description, write=write, memorized=True)


def ska_admin_mode() -> published:
    """adminMode with the labels of today's SKA software, for a class that has its interface."""
    return published(
        SkaAdminMode,
        "Admin mode",
        "What operations allow the device to be used for. ENGINEERING is MAINTENANCE.",
        write=lambda device, value: device._change_mode("adminMode", AdminMode(value)),
        memorized=True,
    )


def chosen(model: ControlModel) -> dict[str, str]:
    """The modes that somebody has set, in the form that `restore` takes."""
    modes = {name: getattr(model, name) for name in MODES}
    return {name: mode.state.name for name, mode in modes.items() if mode.is_chosen}


def restore(model: ControlModel, stored: Mapping[str, str]) -> None:
    """Take up memorized modes, which are numbers or labels, or raise ValueError."""
    for name, text in stored.items():
        try:
            kind = MODES[name]
            mode = kind(int(text)) if text.isdigit() else values.member(kind)(text)
            getattr(model, name).go(mode)
        except (ValueError, ElementError) as error:
            raise ValueError(f"the memorized {name} is of no use: {error}") from None
