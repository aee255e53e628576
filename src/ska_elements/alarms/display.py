"""What a handler needs of its device."""

import logging
from collections.abc import Callable
from typing import Any, Protocol

from ska_elements.actions.language import Action
from ska_elements.alarms.hierarchy import Attributes
from ska_elements.alarms.protections import registry
from ska_elements.alarms.targets import Inspector
from ska_elements.model import AdminMode, Health


class Actuator(registry.Actuator, Inspector, Protocol):
    """The way to the devices that rules act on."""

    def command(
        self, action: Action, text: str, mode: AdminMode | None, ended: Callable[[str], None]
    ) -> None:
        """Send `on_command` or `off_command`, if the device is ONLINE.

        `text` is for one that takes a string. `mode` is the device's adminMode, if that is known.
        """


class Display(Attributes, Protocol):
    """The device."""

    @property
    def log(self) -> logging.Logger: ...
    def define_alarms(self, descriptions: dict[str, str]) -> None: ...
    def publish(self, name: str, value: Any) -> None: ...
    def set_health(self, part: str, health: Health) -> None: ...
    @property
    def actuator(self) -> Actuator: ...
