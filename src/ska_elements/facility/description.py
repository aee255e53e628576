"""What a facility file says, whichever form it was written in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

from ska_elements.model import AdminMode, ControlMode, SimulationMode, TestMode
from ska_elements.parsing.templates import Source
from ska_elements.parsing.tree import Text

ELEMENT_SERVER = "ElementServer"

MEMORIZED = "__value"
"""The attribute property in which Tango keeps a memorized value."""

MODES: Mapping[str, type[IntEnum]] = {
    "adminMode": AdminMode,
    "controlMode": ControlMode,
    "simulationMode": SimulationMode,
    "testMode": TestMode,
}


@dataclass(frozen=True, slots=True)
class Property:
    """A property of a device or class, or of one of its attributes."""

    name: str
    values: tuple[Text, ...]
    line: int
    attribute: str = ""
    is_implied: bool = False
    """Whether it is a default, which the file does not spell out."""

    @property
    def texts(self) -> list[str]:
        return [value.text for value in self.values]

    @property
    def key(self) -> tuple[str, str]:
        """What tells it from its neighbours, in a database that ignores case."""
        return self.attribute.lower(), self.name.lower()


@dataclass(frozen=True, slots=True)
class Device:
    """One device. Its modes are the `__value` properties of their attributes."""

    name: Text
    tango_class: Text
    server: str
    """`Executable/instance`."""
    properties: tuple[Property, ...] = ()
    alias: Text | None = None
    is_foreign: bool = False
    """Whether its class is another server's, which only shares the name of an installed one."""

    @property
    def own_class(self) -> str:
        """The name by which to find its class among the installed ones."""
        return "" if self.is_foreign else self.tango_class.text

    def mode(self, attribute: str) -> IntEnum | None:
        """Return the first value that the file gives a mode."""
        for candidate in self.properties:
            if candidate.key == (attribute.lower(), MEMORIZED):
                return mode_of(attribute, candidate.texts)
        return None

    def with_property(self, name: str, *lines: str, attribute: str = "") -> Self:
        """Set a property, or with no lines unset it."""
        new = Property(name, tuple(Text(line, 0) for line in lines), 0, attribute)
        others = tuple(each for each in self.properties if each.key != new.key)
        return replace(self, properties=(*others, new) if lines else others)


@dataclass(frozen=True, slots=True)
class Placement:
    """Where Starter runs a server, and at which start-up level."""

    host: str | None = None
    level: int | None = None
    revision: str | None = None
    """Text that is registered after all else, for a server to wait for."""


@dataclass(frozen=True)
class Facility:
    """The devices of one Tango database."""

    name: str
    devices: tuple[Device, ...] = ()
    classes: Mapping[str, tuple[Property, ...]] = field(default_factory=dict)
    """Class properties, which hold for the devices that do not set their own."""
    external: tuple[str, ...] = ()
    """Patterns for the devices that the database has from elsewhere."""
    placements: Mapping[str, Placement] = field(default_factory=dict)
    """By the server's name in lower case."""
    is_dsconfig: bool = False
    source: Source = field(default=Source(), compare=False, repr=False)
    """The text in which its lines are counted."""

    @property
    def servers(self) -> list[str]:
        """The servers, each spelled as it was first."""
        return [devices[0].server for devices in self._by_server.values()]

    @cached_property
    def _by_server(self) -> dict[str, list[Device]]:
        groups: dict[str, list[Device]] = {}
        for device in self.devices:
            groups.setdefault(device.server.lower(), []).append(device)
        return groups

    def class_properties(self, tango_class: str) -> tuple[Property, ...]:
        matches = (v for name, v in self.classes.items() if name.lower() == tango_class.lower())
        return next(matches, ())

    def devices_of(self, server: str) -> list[Device]:
        return list(self._by_server.get(server.lower(), ()))

    def placement(self, server: str) -> Placement:
        return self.placements.get(server.lower(), Placement())

    def given(self, device: Device, name: str, attribute: str = "") -> list[str]:
        """Return the lines that the file gives a device's property, or else its class's."""
        properties = (*device.properties, *self.class_properties(device.tango_class.text))
        key = attribute.lower(), name.lower()
        return next((each.texts for each in properties if each.key == key), [])


def mode_of(attribute: str, memorized: list[str]) -> IntEnum | None:
    """Read a memorized value, if the attribute is a mode and the value one of its numbers."""
    kinds = (kind for name, kind in MODES.items() if name.lower() == attribute.lower())
    members = (member for kind in kinds for member in kind)
    return next((member for member in members if memorized == [str(member.value)]), None)
