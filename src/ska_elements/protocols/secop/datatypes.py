"""SECoP's data types, and how each value looks on the wire and in an attribute.

Limits are left to the node, which must enforce them and may itself report values beyond them.
"""

import base64
import binascii
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from ska_elements.model import DataType
from ska_elements.protocols.secop.codec import dump, excerpt, load


class Kind:
    """A data type. Its methods raise ValueError for a value that does not fit."""

    dtype = DataType.STRING
    shape: tuple[int, ...] = ()
    is_native = True
    """Whether an attribute can hold it as it is. Otherwise it is shown as JSON."""

    def decode(self, wire: Any) -> Any:
        """Turn a value from the wire into an attribute's."""
        raise NotImplementedError

    def encode(self, value: Any) -> Any:
        """Turn an attribute's value into one for the wire."""
        raise NotImplementedError

    def decode_item(self, wire: Any) -> Any:
        """Decode a value that is one of several, where a missing number must spare the others."""
        return self.decode(wire)

    def check(self, wire: Any) -> None:
        """Make sure that a value from the wire is of this type."""
        self.decode_item(wire)


@dataclass
class Double(Kind):
    unit: str = ""
    format: str = ""
    minimum: float | None = None
    maximum: float | None = None
    dtype = DataType.FLOAT64

    def decode(self, wire: Any) -> float:
        if type(wire) is float and math.isfinite(wire):
            return wire
        if type(wire) is int and wire.bit_length() < 1024:
            return float(wire)
        raise _not("a finite number", wire)

    def decode_item(self, wire: Any) -> float:
        return math.nan if wire is None else self.decode(wire)

    def encode(self, value: Any) -> Any:
        if not math.isfinite(value):
            raise ValueError("SECoP has no NaN or infinity")
        return float(value)


@dataclass
class Scaled(Double):
    scale: Fraction = Fraction(1)
    """A fraction, so that three tenths is 0.3 and not 0.30000000000000004."""

    def decode(self, wire: Any) -> float:
        try:
            return _whole(wire) * self.scale.numerator / self.scale.denominator
        except OverflowError:
            raise _not("a finite number", wire) from None

    def encode(self, value: Any) -> int:
        return round(Fraction(super().encode(value)) / self.scale)


@dataclass
class Int(Kind):
    unit: str = ""
    minimum: int | None = None
    maximum: int | None = None
    dtype: DataType = DataType.INT64

    def decode(self, wire: Any) -> int:
        value = _whole(wire)
        lowest = 0 if self.dtype is DataType.UINT64 else -(2**63)
        if not lowest <= value < lowest + 2**64:
            raise _not("a 64-bit integer", wire)
        return value

    def encode(self, value: Any) -> int:
        return int(value)


class Bool(Kind):
    dtype = DataType.BOOL

    def decode(self, wire: Any) -> bool:
        if wire not in (False, True):  # 0 and 1 pass, as early nodes send them
            raise _not("true or false", wire)
        return bool(wire)

    def encode(self, value: Any) -> bool:
        return bool(value)


class String(Kind):
    def decode(self, wire: Any) -> str:
        if type(wire) is not str:
            raise _not("a string", wire)
        return wire

    def encode(self, value: Any) -> str:
        return str(value)


class Enum(Kind):
    """Shown as an index, since Tango numbers labels from 0 with no gaps."""

    dtype = DataType.ENUM

    def __init__(self, members: Mapping[str, int]) -> None:
        self.members = members
        self.labels = tuple(sorted(members, key=members.__getitem__))
        self.indices = {members[label]: index for index, label in enumerate(self.labels)}

    def number(self, wire: Any) -> int:
        """Return the number that the node means, for which it may have sent the label."""
        if type(wire) is str and wire in self.members:
            return self.members[wire]
        return _whole(wire, "a member of the enum")

    def decode(self, wire: Any) -> int:
        if (index := self.indices.get(self.number(wire))) is None:
            raise _not("a member of the enum", wire)
        return index

    def encode(self, value: Any) -> int:
        if not 0 <= value < len(self.labels):
            raise ValueError(f"{value} is not the index of one of {len(self.labels)} labels")
        return self.members[self.labels[value]]


class StatusCode(Enum):
    """A code that the node did not declare counts as its tens, or else as its hundreds."""

    def decode(self, wire: Any) -> int:
        code = self.number(wire)
        known = (
            near for near in (code, code - code % 10, code - code % 100) if near in self.indices
        )
        return super().decode(next(known, code))

    def check(self, wire: Any) -> None:
        self.number(wire)


@dataclass
class Label(Kind):
    """An enum by its labels, for commands, which have no enums in Tango."""

    enum: Enum

    def decode(self, wire: Any) -> str:
        return self.enum.labels[self.enum.decode(wire)]

    def encode(self, value: Any) -> int:
        members = self.enum.members
        if value in members:
            return members[value]
        for spell in (lambda label: label.lower(), lambda label: str(members[label])):
            for label in members:
                if spell(label) == value.strip().lower():
                    return members[label]
        raise ValueError(f"{excerpt(value)} is not one of {', '.join(self.enum.labels)}")


class Blob(Kind):
    dtype = DataType.UINT8

    def __init__(self, most: int) -> None:
        self.shape = (most,)

    def decode(self, wire: Any) -> Any:
        content = _bytes(wire)
        if len(content) > self.shape[0]:
            raise ValueError(f"{len(content)} bytes are more than the declared {self.shape[0]}")
        return np.frombuffer(content, np.uint8)

    def encode(self, value: Any) -> str:
        return base64.b64encode(bytes(iter(value))).decode()


class Matrix(Kind):
    """On the wire the first dimension varies fastest, so NumPy's shape is `len` reversed."""

    def __init__(self, element: str, most: Iterable[int], unit: str = "") -> None:
        self.unit = unit
        self.element = np.dtype(element)
        # Tango has no signed byte and no half float.
        wider = {"int8": "int16", "float16": "float32"}
        self.dtype = DataType(wider.get(self.element.name, self.element.name))
        self.shape = tuple(most)[::-1]
        self.is_native = len(self.shape) <= 2

    def decode(self, wire: Any) -> Any:
        if type(wire) is not dict or type(wire.get("len")) is not list:
            raise _not("a matrix", wire)
        shape = [_whole(length) for length in reversed(wire["len"])]
        if len(shape) != len(self.shape) or not all(
            0 <= length <= most for length, most in zip(shape, self.shape, strict=True)
        ):
            raise ValueError(f"the matrix does not fit the declared {list(self.shape[::-1])}")
        content = _bytes(wire.get("blob"))
        if len(content) != math.prod(shape) * self.element.itemsize:
            raise ValueError(f"{len(content)} bytes do not make a matrix of {shape[::-1]}")
        return np.frombuffer(content, self.element).reshape(shape).astype(self.dtype.value)

    def encode(self, value: Any) -> Any:
        given = np.array(value, ndmin=len(self.shape))
        with np.errstate(all="ignore"):
            packed = given.astype(self.element)
        kept = np.isinf(packed) == np.isinf(given) if self.element.kind == "f" else packed == given
        if not kept.all():
            raise ValueError(f"an element does not fit the node's {self.element.name}")
        return {"len": list(given.shape[::-1]), "blob": base64.b64encode(packed.tobytes()).decode()}


class Array(Kind):
    """A spectrum of scalars, or an image of spectra while they are of one length."""

    def __init__(self, member: Kind, most: int, least: int = 0) -> None:
        self.member = member
        self.dtype = member.dtype
        self.shape = (most, *member.shape)
        self.is_native = member.is_native and len(self.shape) <= 2
        self.is_fixed = least == most

    def decode(self, wire: Any) -> Any:
        decode = self.member.decode_item
        items = [decode(item) for item in self.items(wire)]
        if self.member.shape and len({len(row) for row in items}) > 1:
            raise RaggedError("its rows differ in length, so it is no image")
        if self.dtype is DataType.STRING:
            return items
        array = np.array(items, "int16" if self.dtype is DataType.ENUM else self.dtype.value)
        return array.reshape(0, 0) if self.member.shape and not items else array

    def encode(self, value: Any) -> list[Any]:
        return [self.member.encode(item) for item in (() if value is None else value)]

    def check(self, wire: Any) -> None:
        for item in self.items(wire):
            self.member.check(item)

    def items(self, wire: Any) -> list[Any]:
        """Return the items of a value from the wire."""
        if type(wire) is not list:
            raise _not("a list", wire)
        if len(wire) > self.shape[0]:
            raise ValueError(f"{len(wire)} items are more than the declared {self.shape[0]}")
        return wire


class RaggedError(ValueError):
    """A value is as the node described it, but an image cannot hold it."""


@dataclass
class Record(Kind):
    """A tuple, whose keys are positions, or a struct. Members beyond these are ignored."""

    members: Mapping[Any, Kind]
    container: type
    optional: frozenset[str] = field(default_factory=frozenset)
    is_native = False

    def pick(self, wire: Any, key: Any) -> Any:
        """Return one member of a value from the wire."""
        if type(wire) is not self.container:
            raise _not("a list" if self.container is list else "an object", wire)
        try:
            return wire[key]  # type: ignore[index]  # a list or a dict, as just checked
        except LookupError:
            raise ValueError(f"member {key} is missing") from None

    def check(self, wire: Any) -> None:
        for key, member in self.members.items():
            if key not in self.optional or type(wire) is not dict or key in wire:
                member.check(self.pick(wire, key))


@dataclass
class Json(Kind):
    """Any type as text, in the form that it has on the wire."""

    content: Kind

    def decode(self, wire: Any) -> str:
        self.content.check(wire)
        return dump(wire)

    def encode(self, value: Any) -> Any:
        if not value.strip():
            raise ValueError("the value must be JSON, and is empty")
        return load(value)


def _not(expected: str, wire: Any) -> ValueError:
    return ValueError(f"{excerpt(wire)} is not {expected}")


def _whole(wire: Any, expected: str = "a whole number") -> int:
    if type(wire) is int or (type(wire) is float and wire.is_integer()):
        return int(wire)
    raise _not(expected, wire)


def _bytes(wire: Any) -> bytes:
    try:
        return binascii.a2b_base64(wire, strict_mode=True)
    except (ValueError, TypeError):
        raise _not("base64", wire) from None
