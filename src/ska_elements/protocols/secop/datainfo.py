"""Reads the `datainfo` of an accessible into a data type."""

import re
import sys
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ska_elements.model import DataType
from ska_elements.protocols.secop import datatypes
from ska_elements.protocols.secop.codec import MAX_MESSAGE, excerpt
from ska_elements.protocols.secop.datatypes import Kind

MAX_DEPTH = 16
MAX_LABELS = 2**15
"""A Tango enum is a short."""

MAX_NAME = 255
"""Names, units and descriptions are repeated for every member, so their length must be bounded."""

MAX_TEXT = 4000

Info = dict[str, Any]


def parse(info: Any, main_unit: str = "") -> Kind:
    """Make a data type, or raise a ValueError that says what cannot be understood.

    Only what decides a value's meaning is demanded, since real nodes leave out required limits.
    `main_unit` replaces the `$` by which frappy means the unit of the module's value.
    """
    return _parse(info, main_unit, MAX_DEPTH)


def is_name(name: str) -> bool:
    """Whether a name can be sent in a specifier, which is more than the specification allows."""
    return len(name) <= MAX_NAME and re.fullmatch(r"[!-9;-~]+", name) is not None


def number(info: Info, key: str) -> Any:
    """Return an optional property if it is a finite number, and otherwise None."""
    value: Any = info.get(key)
    return value if type(value) in (int, float) and abs(value) <= sys.float_info.max else None


def text(info: Info, key: str) -> str:
    """Return an optional property if it is a string, and otherwise an empty one."""
    value = info.get(key)
    return value[:MAX_TEXT] if isinstance(value, str) else ""


def with_display(info: Any, outer: Info) -> Any:
    """Give a datainfo the unit and format that it lacks, which some nodes put one level up."""
    if not isinstance(info, dict):
        return info
    return info | {key: text(info, key) or text(outer, key) for key in ("unit", "fmtstr")}


def _parse(info: Any, main_unit: str, depth: int) -> Kind:
    if not isinstance(info, dict):
        raise ValueError(f"the datainfo is {excerpt(info)}, not an object with a type")
    if not depth:
        raise ValueError(f"types are nested more than {MAX_DEPTH} deep")

    def member(inner: Any) -> Kind:
        return _parse(with_display(inner, info), main_unit, depth - 1)

    unit = text(info, "unit").replace("$", main_unit, 1)[:MAX_NAME]
    match info.get("type"):
        case "double":
            return datatypes.Double(unit, _format(info), number(info, "min"), number(info, "max"))
        case "scaled":
            return _scaled(info, unit)
        case "int":
            return _int(info, unit)
        case "bool":
            return datatypes.Bool()
        case "string":
            return datatypes.String()
        case "enum":
            return _enum(info)
        case "blob":
            return datatypes.Blob(_size(info.get("maxbytes")))
        case "matrix":
            return _matrix(info, unit)
        case "array":
            most = _size(info.get("maxlen"))
            return datatypes.Array(member(info.get("members")), most, number(info, "minlen") or 0)
        case "tuple":
            return datatypes.Record(dict(enumerate(map(member, _members(info, list)))), list)
        case "struct":
            return _struct(info, member)
        case other:
            raise ValueError(f"the type {excerpt(other)} is unknown")


def _members(info: Info, container: type) -> Any:
    members = info.get("members")
    if not isinstance(members, container) or not members:
        raise ValueError(f"the {info['type']} has {excerpt(members)} for its members")
    return members


def _size(declared: Any) -> int:
    """No value has more items than a message has bytes."""
    return min(declared, MAX_MESSAGE) if type(declared) is int and declared > 0 else MAX_MESSAGE


def _format(info: Info) -> str:
    given = text(info, "fmtstr")
    return given if re.fullmatch(r"%\.[0-9]{1,2}[efg]", given) else ""


def _scaled(info: Info, unit: str) -> Kind:
    if (given := number(info, "scale")) is None or given <= 0:
        raise ValueError(f"the scale {excerpt(info.get('scale'))} is not a positive number")
    scale = Fraction(str(given))
    decimals = next((n for n in range(15) if (scale * 10**n).denominator == 1), None)
    shown = _format(info) or ("" if decimals is None else f"%.{decimals}f")
    kind = datatypes.Scaled(unit, shown, scale=scale)
    low, high = (number(info, key) for key in ("min", "max"))
    return replace(
        kind,
        minimum=None if low is None else kind.decode(int(low)),
        maximum=None if high is None else kind.decode(int(high)),
    )


def _int(info: Info, unit: str) -> Kind:
    low, high = (number(info, key) for key in ("min", "max"))
    unsigned = low is not None and high is not None and low >= 0 and high >= 2**63
    floor = 0 if unsigned else -(2**63)
    low, high = (int(n) if n is not None and 0 <= n - floor < 2**64 else None for n in (low, high))
    return datatypes.Int(unit, low, high, DataType.UINT64 if unsigned else DataType.INT64)


def _enum(info: Info) -> Kind:
    members = _members(info, dict)
    if len(members) > MAX_LABELS:
        raise ValueError(f"the enum has more than {MAX_LABELS} members")
    for label, value in members.items():
        if type(value) is not int:
            raise ValueError(f"the enum's {excerpt(label)} is {excerpt(value)}, not an integer")
    return datatypes.Enum(members)


def _matrix(info: Info, unit: str) -> Kind:
    element, most = text(info, "elementtype"), info.get("maxlen")
    if not re.fullmatch(r"[<>]([iu]1|[iuf][248])", element):
        raise ValueError(f"the element type {excerpt(info.get('elementtype'))} is unknown")
    if info.get("compression"):
        raise ValueError(f"the compression {excerpt(info['compression'])} is unknown")
    if not isinstance(most, list) or not 0 < len(most) <= MAX_DEPTH:
        raise ValueError(f"the matrix has {excerpt(most)} for its maxlen")
    return datatypes.Matrix(element, map(_size, most), unit)


def _struct(info: Info, member: Callable[[Any], Kind]) -> Kind:
    members = {name: member(inner) for name, inner in _members(info, dict).items()}
    if max(map(len, members)) > MAX_NAME:
        raise ValueError(f"a member's name is longer than {MAX_NAME} characters")
    optional = info.get("optional")
    names = [n for n in optional if isinstance(n, str)] if isinstance(optional, list) else []
    return datatypes.Record(members, dict, frozenset(names))
