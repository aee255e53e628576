"""A subsystem's MIB, as the bridge sees it."""

import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from ska_elements.model import DataType, Point
from ska_elements.protocols.mcs.codec import MAX_VALUE
from ska_elements.protocols.mcs.datatypes import WireType, wire_type

SUMMARY = "SUMMARY"
INFO = "INFO"
MAX_ENTRIES = 20_000


def label(text: str) -> str:
    """Read a label. The ICD allows no hyphen, but most real labels have one."""
    if not re.fullmatch(r"[\w.+-]{1,40}", text, re.ASCII):
        raise ValueError(f'"{text[:60]}" is not a label of up to 40 letters, digits and _ - + .')
    return text


@dataclass(frozen=True, slots=True)
class Entry:
    """A leaf of the MIB."""

    label: str
    type: WireType
    name: str = ""
    """What to derive the attribute's name from, in place of the label."""
    description: str = ""
    unit: str = ""
    period: float | None = None
    limits: Mapping[str, Any] = field(default_factory=dict)
    """Those that are set, by their names in `Point` and `Limits`."""
    spectrum: str = ""
    """The family that it is served in, if it has no attribute of its own."""
    skip: bool = False
    scale: Fraction = Fraction(1)
    """A fraction, so that 34 tenths are 3.4 and not 3.4000000000000004."""
    offset: Fraction = Fraction(0)

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def dtype(self) -> DataType:
        """The type of its readings."""
        return DataType.FLOAT64 if self.is_scaled else self.type.dtype

    def decode(self, value: bytes) -> Any:
        """Return the value in its unit, or None if it is not known. Or raise ValueError."""
        sent = self.type.decode(value)
        if sent is None or not self.is_scaled:
            return sent
        with contextlib.suppress(OverflowError):
            if math.isfinite(sent):
                return float(Fraction(str(sent)) * self.scale + self.offset)
        raise ValueError(f"{sent} is too large to be scaled")

    @property
    def point(self) -> Point:
        return Point(
            self.name or self.label,
            self.dtype,
            self.description or f"MIB entry {self.label}.",
            self.unit,
            shape=(MAX_VALUE,) if self.type.raw else (),
            label=self.label,
            **self.limits,
        )


@dataclass(frozen=True, slots=True)
class Family:
    """Numbered entries that are served as one spectrum."""

    name: str
    members: tuple[Entry | None, ...]
    """By position. None where a number is missing or skipped."""

    @property
    def shares_limits(self) -> bool:
        """Whether the members' limits can be the attribute's, which has only one set."""
        limits = [entry.limits for entry in self.members if entry]
        return all(each == limits[0] for each in limits)

    @property
    def point(self) -> Point:
        present = [entry for entry in self.members if entry]
        first, last = present[0], present[-1]
        # Floats, even for integers, so that one missing member can be NaN and spare the rest.
        kept = first.dtype in (DataType.STRING, DataType.FLOAT32)
        return Point(
            self.name,
            first.dtype if kept else DataType.FLOAT64,
            first.description or f"MIB entries {first.label} to {last.label}.",
            first.unit,
            shape=(len(self.members),),
            **(first.limits if self.shares_limits else {}),
        )


RESERVED = {
    name: Entry(name, wire_type(code), description=description)
    for name, code, description in (
        (SUMMARY, "a7", "The subsystem's state: NORMAL, WARNING, ERROR, BOOTING or SHUTDWN."),
        (INFO, "a256", "The entries behind a warning or an error, and its explanation."),
        ("LASTLOG", "a256", "The subsystem's last log message."),
        ("SUBSYSTEM", "a3", "The subsystem's name."),
        ("SERIALNO", "a5", "The serial number of the subsystem's hardware."),
        ("VERSION", "a256", "The version of the subsystem's software."),
    )
}


@dataclass(frozen=True, slots=True)
class Mib:
    """By default, what every subsystem has."""

    entries: Mapping[str, Entry] = field(default_factory=lambda: RESERVED)
    branches: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The labels of each branch's leaves, in the order that they are sent."""
    branch_reads: tuple[str, ...] = ()
    """The branches that are read whole, in place of their leaves."""
    families: tuple[Family, ...] = ()
    included: tuple[Path, ...] = field(default=(), compare=False)
    """The other files that it was read from."""

    def split(self, branch: str, value: bytes) -> dict[str, bytes]:
        """Cut a branch's value into its leaves' by counting bytes, or raise ValueError."""
        parts, start = {}, 0
        for leaf in self.branches[branch]:
            end = start + (self.entries[leaf].type.width or 0)
            parts[leaf], start = value[start:end], end
        if start != len(value):
            raise ValueError(f"{len(value)} bytes came, and its entries' widths add up to {start}")
        return parts
