"""Declarations for a device class, which read like PyTango's own."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeVar

import tango
from tango.server import attribute

from ska_elements.model import DataType, Point
from ska_elements.runtime.datatypes import attribute_type
from ska_elements.runtime.host import Host
from ska_elements.runtime.publish.definitions import texts

F = TypeVar("F", bound=Callable[..., Any])


def query(method: F) -> F:
    """Mark a command that changes nothing, so that LOCAL lets it through. Goes under `command`."""
    vars(method)["is_query"] = True
    return method


def command(**options: Any) -> Callable[[F], F]:
    """PyTango's `command` decorator, in a form that type checkers can follow."""
    decorate: Callable[[F], F] = tango.server.command(**options)
    return decorate


class published(attribute):  # type: ignore[misc]  # PyTango ships no types
    """An attribute that serves the latest reading given to it, and pushes events for each.

    `write` makes it writable, and is called with the device and the value. Panels keep an
    `expert` one off their first screen.
    """

    def __init__(
        self,
        dtype: DataType | type[IntEnum],
        label: str,
        description: str,
        *,
        unit: str = "",
        shape: tuple[int, ...] = (),
        write: Callable[[Any, Any], None] | None = None,
        memorized: bool = False,
        expert: bool = False,
    ) -> None:
        labels: tuple[str, ...] = ()
        if not isinstance(dtype, DataType):
            labels = tuple(member.name for member in sorted(dtype))
            dtype = DataType.ENUM
        self._point = Point("", dtype, description, unit, labels, shape, label=label)
        shown = texts(self._point)
        sizes = dict(zip(("max_dim_x", "max_dim_y"), reversed(shape), strict=False))

        def read(device: Host) -> None:
            device._read_signal(self.get_attribute(device))

        super().__init__(
            fget=read,
            dtype=attribute_type(dtype),
            dformat=tango.AttrDataFormat(len(shape)),
            label=shown["label"],
            doc=shown["description"],
            unit=shown["unit"],
            format=shown["format"],
            display_level=tango.DispLevel.EXPERT if expert else tango.DispLevel.OPERATOR,
            change_event_implemented=True,
            change_event_detect=False,
            archive_event_implemented=True,
            archive_event_detect=False,
            **sizes,
            **({"enum_labels": list(labels)} if labels else {}),
            **({"fset": write, "access": tango.AttrWriteType.READ_WRITE} if write else {}),
            **({"memorized": True, "hw_memorized": False} if memorized else {}),
        )

    @property
    def point(self) -> Point:
        """The attribute as a point."""
        return dataclasses.replace(self._point, name=self.attr_name)
