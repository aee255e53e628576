"""What a facility file says, whichever form it was written in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from ska_elements.model import AdminMode, ControlMode, SimulationMode, TestMode
from ska_elements.model.tree import Text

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

    def mode(self, attribute: str) -> IntEnum | None:
        """Return the first value that the file gives a mode."""
        for candidate in self.properties:
            if candidate.key == (attribute.lower(), MEMORIZED):
                return mode_of(attribute, candidate.texts)
        return None


@dataclass(frozen=True, slots=True)
class Facility:
    """The devices of one Tango database."""

    name: str
    devices: tuple[Device, ...] = ()
    classes: Mapping[str, tuple[Property, ...]] = field(default_factory=dict)
    """Class properties, which hold for the devices that do not set their own."""
    external: tuple[str, ...] = ()
    """Patterns for the devices that the database has from elsewhere."""

    @property
    def servers(self) -> list[str]:
        """The servers, each spelled as it was first."""
        spellings: dict[str, str] = {}
        for device in self.devices:
            spellings.setdefault(device.server.lower(), device.server)
        return list(spellings.values())

    def class_properties(self, tango_class: str) -> tuple[Property, ...]:
        matches = (v for name, v in self.classes.items() if name.lower() == tango_class.lower())
        return next(matches, ())


def mode_of(attribute: str, memorized: list[str]) -> IntEnum | None:
    """Read a memorized value, if the attribute is a mode and the value one of its numbers."""
    kinds = (kind for name, kind in MODES.items() if name.lower() == attribute.lower())
    members = (member for kind in kinds for member in kind)
    return next((member for member in members if memorized == [str(member.value)]), None)
