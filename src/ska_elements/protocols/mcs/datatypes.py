"""The types of MIB entries, and the reading of their values."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any

from ska_elements.model import DataType
from ska_elements.parsing import values
from ska_elements.protocols.mcs.codec import MAX_VALUE, as_text

UNKNOWN = b"UNK"

_WORDS = {
    "text": DataType.STRING,
    "int": DataType.INT64,
    "float": DataType.FLOAT64,
    "bool": DataType.BOOL,
}
_BINARY = {
    "i1u": ("B", DataType.UINT8),
    "i1s": ("b", DataType.INT16),  # Tango has no signed byte.
    "i2u": ("H", DataType.UINT16),
    "i2s": ("h", DataType.INT16),
    "i4u": ("I", DataType.UINT32),
    "i4s": ("i", DataType.INT32),
    "i8u": ("Q", DataType.UINT64),
    "i8s": ("q", DataType.INT64),
    "f4": ("f", DataType.FLOAT32),
    "f8": ("d", DataType.FLOAT64),
}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_integer = values.integer(-(2**63), 2**63 - 1)


@dataclass(frozen=True, slots=True)
class WireType:
    """How an entry's value is sent."""

    name: str
    dtype: DataType
    width: int | None = None
    """The declared size in bytes. Only a branch read relies on it for text."""
    layout: str = ""
    """The `struct` format of a binary number."""
    raw: bool = False

    @property
    def is_number(self) -> bool:
        return not self.raw and self.dtype not in (DataType.STRING, DataType.BOOL)

    def decode(self, value: bytes) -> Any:
        """Return the value, or None if the subsystem does not know it. Or raise ValueError."""
        if self.raw:
            return None if value == UNKNOWN else list(value)
        if self.layout and len(value) == self.width:
            (number,) = struct.unpack(self.layout, value)
            return None if math.isnan(number) else number
        text = as_text(value)
        if text == UNKNOWN.decode():
            return None
        if self.layout:
            raise ValueError(f"{len(value)} bytes came, and type {self.name} has {self.width}")
        if self.dtype is DataType.STRING:
            return text
        try:
            return self._parse(text)
        except ValueError:
            raise ValueError(f"{text[:40]!r} is not of type {self.name}") from None

    def _parse(self, text: str) -> Any:
        if self.dtype is DataType.BOOL:
            return values.boolean(text)
        if self.dtype is DataType.INT64:
            return _integer(text)
        if text.lower() == "nan":
            return None
        if not _NUMBER.fullmatch(text) or math.isinf(number := float(text)):
            raise ValueError(text)
        return number


def wire_type(text: str) -> WireType:
    """Read one of MCS's type codes, or one of our words for a value that is sent as text."""
    name = text.lower()
    if name in _WORDS:
        return WireType(name, _WORDS[name])
    if name.removesuffix("r") in _BINARY:
        code, dtype = _BINARY[name.removesuffix("r")]
        # MCS runs on x86, and `r` tells it to reverse the bytes.
        layout = (">" if name.endswith("r") else "<") + code
        return WireType(name, dtype, struct.calcsize(layout), layout)
    if sized := re.fullmatch(r"([ar])([0-9]{1,4})", name):
        raw = sized[1] == "r"
        dtype = DataType.UINT8 if raw else DataType.STRING
        return WireType(name, dtype, min(int(sized[2]), MAX_VALUE), raw=raw)
    raise ValueError(
        f'"{text}" is not text, int, float, bool or an MCS type such as a10, r64, i2u or f4r'
    )
