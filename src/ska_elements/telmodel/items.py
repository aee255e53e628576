"""The declarations of a model's items, and the check of a value against its item."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ska_elements.model import DataType, Point
from ska_elements.parsing import values
from ska_elements.parsing.names import attribute_name, short_name
from ska_elements.parsing.text import suggestion

MAX_ELEMENTS = 1_000_000
MAX_TEXT = 65_536
GROUP_SUFFIXES = ("UpdateTime", "ActivationTime", "Lifetime")
lifetime_seconds = values.duration(0.001, 1e9)

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
_KEYS = ("name", "type", "shape", "group", "unit", "description", "value")
_TYPES = {
    **{kind.value: kind for kind in DataType if kind not in (DataType.ENUM, DataType.ENCODED)},
    "double": DataType.FLOAT64,
    "float": DataType.FLOAT64,
    "int": DataType.INT64,
}


@dataclass(frozen=True, slots=True)
class Forwarded:
    """An item that is another device's attribute."""

    name: str
    root: str


@dataclass(frozen=True, slots=True)
class Stored:
    """An item that the model keeps. Its value always has the point's whole shape."""

    point: Point
    group: str
    initial: Any = None


def parse_forwarded(text: str) -> Forwarded:
    """Read `name = domain/family/member/attribute`. Without a name it is the attribute's."""
    name, _, root = (part.strip() for part in text.rpartition("="))
    try:
        is_device = short_name(root).count("/") == 2 and ":" not in short_name(root)
        device, _, attribute = attribute_name("" if is_device else root).rpartition("/")
    except ValueError:
        form = "name = domain/family/member/attribute"
        raise ValueError(
            f'"{text}" is not of the form {form}, with names or known aliases'
        ) from None
    attribute = root[-len(attribute) :] if root.lower().endswith(f"/{attribute}") else attribute
    if attribute.lower() in ("state", "status"):
        raise ValueError(f"names {attribute}, which Tango cannot forward")
    return Forwarded(_name(name or attribute), f"{device}/{attribute.lower()}")


def parse_stored(text: str) -> Stored:
    """Read `name=jones; type=float64; shape=2x2; group=gains; unit=...; description=...`."""
    fields = _fields(text)
    if "name" not in fields:
        raise ValueError(f'"{text[:80]}" has no name=')
    name, kind = _name(fields["name"]), fields.get("type", "float64")
    if kind.lower() not in _TYPES:
        raise ValueError(f'{name} has the type "{kind}", which is not one of {", ".join(_TYPES)}')
    shape = _shape(name, fields["shape"]) if "shape" in fields else ()
    description, unit = fields.get("description", ""), fields.get("unit", "")
    point = Point(name, _TYPES[kind.lower()], description, unit, shape=shape)
    initial = _initial(point, fields["value"]) if "value" in fields else None
    return Stored(point, _name(fields.get("group", name)), initial)


def parse_lifetime(text: str) -> tuple[str, float]:
    """Read `group = seconds`."""
    group, equals, seconds = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f'"{text}" is not of the form group = seconds')
    return _name(group), lifetime_seconds(seconds)


def conflicts(
    forwarded: Sequence[Forwarded],
    stored: Sequence[Stored],
    lifetimes: Sequence[tuple[str, float]],
    reserved: Sequence[str],
) -> Iterator[tuple[str, int, str]]:
    """Find what is wrong with the lines taken together: the property, the line and the cause."""
    groups: dict[str, list[Stored]] = {}
    claims = [("ForwardedItems", index, item.name) for index, item in enumerate(forwarded)]
    for index, item in enumerate(stored):
        members = groups.setdefault(item.group.lower(), [])
        times = [] if members else [item.group + suffix for suffix in GROUP_SUFFIXES]
        claims += [("StoredItems", index, name) for name in (item.point.name, *times)]
        if members and (members[0].initial is None) != (item.initial is None):
            yield "StoredItems", index, f"must give a value= to all of {item.group}, or to none"
        members.append(item)
    taken = {name.lower() for name in reserved}
    for where, index, name in claims:
        if name.lower() in taken:
            yield where, index, f"would make a second attribute called {name}"
        taken.add(name.lower())
    roots: dict[str, int] = {}
    for index, root in enumerate(item.root for item in forwarded):
        if roots.setdefault(root, index) != index:
            yield "ForwardedItems", index, f"names {root} twice, and Tango forwards it only once"
    timed: dict[str, int] = {}
    for index, (group, _) in enumerate(lifetimes):
        if group.lower() not in groups:
            yield "Lifetimes", index, f"names {group}, which is no group{suggestion(group, groups)}"
        elif timed.setdefault(group.lower(), index) != index:
            yield "Lifetimes", index, f"names {group} twice"
        elif groups[group.lower()][0].initial is not None:
            yield "Lifetimes", index, f"names {group}, whose value= would be new at every start"


def fit(point: Point, value: Any) -> Any:
    """Give a value, made of lists, in its item's type. A ValueError names the wrong element."""
    return _fit(point.dtype, point.shape, value, point.name)


def _fit(dtype: DataType, shape: tuple[int, ...], value: Any, place: str) -> Any:
    try:
        if not shape:
            return _SCALARS[dtype](value)
        if not isinstance(value, list | tuple) or len(value) != shape[0]:
            found = f"a list of {len(value)}" if isinstance(value, list | tuple) else _shown(value)
            raise ValueError(f"is {found}, not a list of {shape[0]}")
    except ValueError as error:
        raise ValueError(f"{place} {error}") from None
    return [_fit(dtype, shape[1:], each, f"{place}[{index}]") for index, each in enumerate(value)]


def _shown(value: Any) -> str:
    return "a list" if isinstance(value, list | tuple) else json.dumps(value, default=str)[:40]


def _scalar(dtype: DataType) -> Any:
    """Make the check of one element."""
    if dtype is DataType.BOOL:
        return lambda value: _require(type(value) is bool, value, "true or false")
    if dtype is DataType.STRING:
        return lambda value: _require(
            isinstance(value, str) and re.fullmatch(f"[\x01-\xff]{{0,{MAX_TEXT}}}", value),
            value,
            f"Latin-1 text of at most {MAX_TEXT:,} characters",
        )
    if "float" in dtype.value:
        most, wanted = float(np.finfo(dtype.value).max), f"a finite {dtype.value}"
        return lambda v: float(_require(type(v) in (int, float) and abs(v) <= most, v, wanted))
    low, high = int(np.iinfo(dtype.value).min), int(np.iinfo(dtype.value).max)
    wanted = f"a whole number from {low} to {high}"
    return lambda v: int(
        _require(type(v) in (int, float) and low <= v <= high and v == int(v), v, wanted)
    )


def _require(holds: object, value: Any, wanted: str) -> Any:
    if not holds:
        raise ValueError(f"is {_shown(value)}, not {wanted}")
    return value


_SCALARS: dict[DataType, Any] = {dtype: _scalar(dtype) for dtype in set(_TYPES.values())}


def _fields(text: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    for field in filter(str.strip, re.split(r"(?<!\\);", text)):
        key, equals, value = (part.strip() for part in field.partition("="))
        if not equals or key.lower() not in _KEYS:
            hint = suggestion(key, _KEYS) or f"; the keys are {', '.join(_KEYS)}"
            raise ValueError(f'"{field.strip()[:80]}" is not a known key=value{hint}')
        if key.lower() in fields:
            raise ValueError(f"gives {key} twice")
        fields[key.lower()] = value.replace("\\;", ";")
    return fields


def _name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError(f'"{text[:120]}" is not a name: a letter, then letters, digits or _')
    return text


def _shape(name: str, text: str) -> tuple[int, ...]:
    match = re.fullmatch(r"[\[(]?([0-9]{1,9})(?: *[x×,] *([0-9]{1,9}))?[\])]?", text.lower())
    if not match:
        raise ValueError(f'{name} has the shape "{text}"; write a length, or ROWSxCOLUMNS')
    shape = tuple(int(size) for size in match.groups() if size)
    if not 0 < math.prod(shape) <= MAX_ELEMENTS:
        raise ValueError(f"{name} must have from 1 to {MAX_ELEMENTS:,} elements")
    return shape


def _initial(point: Point, text: str) -> Any:
    if point.dtype is DataType.STRING and not point.shape:
        return fit(point, text)
    if point.dtype is DataType.BOOL and not point.shape:
        return values.boolean(text)
    try:
        value = json.loads(text) if point.shape or "int" in point.dtype.value else float(text)
    except (ValueError, RecursionError):
        raise ValueError(f'{point.name} has the value "{text[:40]}", which is not JSON') from None
    return fit(point, value)
