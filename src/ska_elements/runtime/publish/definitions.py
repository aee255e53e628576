"""Adding and removing attributes, whose definitions Tango shares between the devices of a class.

A second device that adds a known name silently gets the first one's definition, and a restarted
device starts with all of its siblings' attributes. Everything here needs `LOCK` and the monitor.
"""

import math
import threading
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tango

from ska_elements.model import DataType, Point
from ska_elements.runtime.datatypes import attribute_type
from ska_elements.runtime.host import Host
from ska_elements.runtime.publish.announcer import Announcer
from ska_elements.runtime.text import enum_labels, escaped, readable

LOCK = threading.RLock()
"""Tango does not guard a class's list of definitions, so one thread at a time may use it."""

_UNSET = "Not specified"
_LONGEST_TEXT = 4000
_METHODS = "_read_signal", "_write_signal", "_no_such_method"


@dataclass(slots=True)
class _Shared:
    spelling: str
    point: Point
    users: set[str] = field(default_factory=set)
    configured: dict[str, str] | None = None
    """The class's own properties, once `amend` has put the point's texts among them."""


_expected: dict[str, tuple[str, list[Point]]] = {}


def expect(class_name: str, device: str, points: Iterable[Point]) -> None:
    """Say, before the server starts, which attributes a class's only device will probably add.

    Adding one takes two requests to the database and a search of all the others. These are made
    with the class instead, in bulk, and the device finds them as it would after a DevRestart.
    """
    _expected[class_name] = device.lower(), list(points)


def declare_expected(tango_class: Any, attributes: Any) -> None:
    """Put them on the list that Tango hands to a class's attribute factory."""
    device, points = _expected.pop(tango_class.get_name(), ("", []))
    shared, own = _shared_by(tango_class), {name.lower() for name in tango_class.attr_list}
    for point in points:
        if (key := point.name.lower()) in own or key in shared:
            continue
        shared[key] = _Shared(point.name, point, {device})
        kind = attribute_type(point.dtype), tango.AttrDataFormat(len(point.shape)), _access(point)
        width, height, *_ = *(_sizes(point) or [1]), 0
        tango_class._create_attribute(
            attributes,
            point.name,
            *kind,
            width,
            height,
            tango.DispLevel.OPERATOR,
            -1,  # not polled
            *(False, False),  # not memorized
            *(False, False),  # no alarm events of our own
            *(True, False, True, False),  # archive and change events are pushed, and not checked
            False,  # no data-ready events
            *_METHODS,
            _defaults(point),
        )


class Definitions:
    """One device's part in the dynamic attributes of its class."""

    def __init__(self, device: Host, announcer: Announcer) -> None:
        self._device = device
        self._announcer = announcer
        self._user = device.get_name().lower()
        self._shared = _shared_by(device.get_device_class())

    def of_class(self) -> dict[str, Point]:
        """The attributes that a device made now inherits, by lower-case name."""
        return {name: shared.point for name, shared in self._shared.copy().items()}

    def of_device(self) -> dict[str, Point]:
        """Those that are meant for this device, by name."""
        shared = self._shared.copy().values()
        return {each.spelling: each.point for each in shared if self._user in each.users}

    def add(self, name: str, point: Point) -> None:
        """Add an attribute, or raise a ValueError that names the sibling in the way."""
        shared = self._shared.get(name.lower())
        if shared is None:
            self._add(name, point)
            shared = self._shared[name.lower()] = _Shared(name, point)
        elif _form(shared.point) != _form(point):
            raise ValueError(
                f"{name} is {_form(point)} here but {_form(shared.point)} in "
                f"{', '.join(sorted(shared.users))}, and devices of one class in one process share "
                "their attributes' types; move one of them to another server"
            )
        elif shared.point == point:
            self._add(shared.spelling, point)
        else:
            self._add_with_own_texts(shared.spelling, point)
        shared.users.add(self._user)

    def amend(self, name: str, attribute: Any, point: Point, stored: Collection[str]) -> list[str]:
        """Give an attribute another point's texts and limits, but for those that are `stored`.

        Tango may write those that it changes to the database. Their names are returned.
        """
        shared = self._shared[name.lower()]
        attr = self._device.get_device_class().get_class_attr().get_attr(shared.spelling)
        configured = _configured(attr, shared)
        if shared.users == {self._user}:
            # So that they are the defaults too, as for an attribute that was added with them.
            shared.point, shared.configured = point, configured
            attr.set_class_properties(_properties(texts(point) | configured))
        given, changed = attribute.get_properties(), []
        for key, text in texts(point).items():
            if key not in (*stored, *configured) and key != "unit":
                setattr(given, key, text)
                changed.append(key)
        attribute.set_properties(given)
        return changed

    def remove(self, name: str) -> None:
        """Remove an attribute, leaving what an engineer configured for it in the database."""
        shared = self._shared[name.lower()]
        with self._announcer.change():
            self._device.remove_attribute(shared.spelling, clean_db=False)
        shared.users.discard(self._user)
        if not shared.users:
            del self._shared[name.lower()]

    def _add(self, name: str, point: Point) -> None:
        kind = (tango.Attr, tango.SpectrumAttr, tango.ImageAttr)[len(point.shape)]
        attr = kind(name, attribute_type(point.dtype), _access(point), *_sizes(point))
        attr.set_default_properties(_defaults(point))
        attr.set_change_event(True, False)
        attr.set_archive_event(True, False)
        # The public add_attribute binds new methods to this instance, which a restarted one lacks.
        with self._announcer.change():
            self._device._add_attribute(attr, *_METHODS)

    def _add_with_own_texts(self, name: str, point: Point) -> None:
        # Class properties outrank the shared definition's defaults, and are read only while adding.
        attr = self._device.get_device_class().get_class_attr().get_attr(name)
        before, configured = _class_properties(attr), _configured(attr, self._shared[name.lower()])
        own = texts(point)
        if point.dtype is DataType.ENUM:
            own["enum_labels"] = ",".join(enum_labels(point.labels))
        attr.set_class_properties(_properties(own | configured))
        try:
            self._add(name, point)
        finally:
            attr.set_class_properties(_properties(before))


def is_amendable(old: Point, new: Point) -> bool:
    """Whether two points differ only in texts and limits, so that a value means the same."""
    kept = ("name", "dtype", "unit", "labels", "shape", "writable")
    return replace(new, **{name: getattr(old, name) for name in kept}) == new


def _class_properties(attr: Any) -> dict[str, str]:
    return {item.get_name(): item.get_value() for item in attr.get_class_properties()}


def _configured(attr: Any, shared: _Shared) -> dict[str, str]:
    return _class_properties(attr) if shared.configured is None else shared.configured


def _shared_by(tango_class: Any) -> dict[str, _Shared]:
    shared: dict[str, _Shared] = vars(tango_class).setdefault("_shared", {})
    return shared


def _access(point: Point) -> Any:
    return tango.AttrWriteType.READ_WRITE if point.writable else tango.AttrWriteType.READ


def _sizes(point: Point) -> list[int]:
    return [max(1, size) for size in reversed(point.shape)]


def _defaults(point: Point) -> Any:
    defaults = tango.UserDefaultAttrProp()
    for key, text in texts(point).items():
        if text and text != _UNSET:
            getattr(defaults, f"set_{key}")(text)
    if point.dtype is DataType.ENUM:
        defaults.set_enum_labels(enum_labels(point.labels))
    return defaults


def texts(point: Point) -> dict[str, str]:
    """A point's Tango attribute properties, other than its enum labels."""
    label = escaped(point.label or point.name)
    limited = point.writable and not _empty(point.minimum, point.maximum, point.dtype)
    return {
        "label": label,
        "description": readable(point.description[:_LONGEST_TEXT]) or label,
        "unit": readable(point.unit[:_LONGEST_TEXT]),
        "format": readable(point.format) or _default_format(point.dtype),
        "min_value": _limit(point.minimum, point.dtype) if limited else _UNSET,
        "max_value": _limit(point.maximum, point.dtype) if limited else _UNSET,
        "min_alarm": _level(point.min_alarm, point.dtype, math.floor),
        "min_warning": _level(point.min_warning, point.dtype, math.floor),
        "max_warning": _level(point.max_warning, point.dtype, math.ceil),
        "max_alarm": _level(point.max_alarm, point.dtype, math.ceil),
    }


def _level(value: float | None, dtype: DataType, outwards: Callable[[float], int]) -> str:
    """An integer reaches the limit 5.5 only at 6, and Tango takes no fraction for one."""
    return _limit(outwards(value) if value is not None and "int" in dtype.value else value, dtype)


def _default_format(dtype: DataType) -> str:
    # Tango's own default, %6.2f, shows a pressure of 1e-6 as zero.
    if dtype in (DataType.FLOAT32, DataType.FLOAT64):
        return "%.6g"
    return "%d" if "int" in dtype.value else "%s"


def _empty(low: float | None, high: float | None, dtype: DataType) -> bool:
    """Whether Tango would refuse the limits, since it wants the lower one strictly lower."""
    if low is None or high is None:
        return False
    return not low < high or _limit(low, dtype) == _limit(high, dtype)


def _limit(value: float | None, dtype: DataType) -> str:
    if value is None:
        return _UNSET
    if dtype in (DataType.FLOAT32, DataType.FLOAT64):
        return repr(float(value)) if abs(value) < float(np.finfo(dtype.value).max) else _UNSET
    # Tango reads a limit through a double, which rounds larger integers.
    if "int" in dtype.value and abs(value) <= 2**53:
        whole = np.iinfo(dtype.value)
        return str(int(value)) if whole.min <= value <= whole.max else _UNSET
    return _UNSET


def _properties(values: dict[str, str]) -> list[Any]:
    return [tango.AttrProperty(name, value) for name, value in values.items()]


def _form(point: Point) -> str:
    shape = "".join(f"[{size}]" for size in point.shape)
    return f"{'writable' if point.writable else 'read-only'} {point.dtype.value}{shape}"
