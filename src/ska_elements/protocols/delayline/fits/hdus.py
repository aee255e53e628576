"""Walks a FITS file's extensions and reads rows of binary tables, a little at a time.

Astropy's own tables turn null logicals into False, keep every header that they pass, and cannot
give the whole rows of a cut table.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.fits.cards import BLOCK, CARD, parse_card

_MAX_HEADER_BLOCKS = 1000
_MAX_ROW = 256 << 20
_READ = 1 << 20
_FORM = re.compile(r"([0-9]{0,10})([PQ]?)([LXBIJKAEDCM])")
_TYPES = {
    "L": "u1",
    "X": "u1",
    "A": "u1",
    "B": "u1",
    "I": ">i2",
    "J": ">i4",
    "K": ">i8",
    "E": ">f4",
    "D": ">f8",
    "C": ">c8",
    "M": ">c16",
    "P": ">u4",
    "Q": ">u8",
}


@dataclass(frozen=True, slots=True)
class Field:
    """A column of a binary table."""

    number: int
    name: str
    """As it is written, still escaped."""
    letter: str
    count: int
    descriptor: str
    """P or Q if the cells are in the heap."""
    start: int
    width: int


@dataclass(frozen=True, slots=True, eq=False)
class Hdu:
    fd: int
    number: int
    """Counted from 1, as fitsverify does."""
    offset: int
    header: dict[str, Any]
    data: int
    size: int
    present: int
    """How many of the `size` bytes the file holds."""

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip().upper()

    @property
    def rows(self) -> int:
        """The number of whole rows."""
        width = self.header.get("NAXIS1", 0)
        return int(min(self.header.get("NAXIS2", 0), self.present // width)) if width else 0

    def text(self, raw: Any) -> str:
        """Undo the escapes of our own writer."""
        return unquote(str(raw)) if self.header.get("TEXTENC") == "percent" else str(raw)

    def keyword(self, name: str, default: float) -> float:
        """Read a number, which some writers put in quotes."""
        try:
            value = float(self.header.get(name, default))
        except ValueError:
            return default
        return value if math.isfinite(value) else default

    def fields(self) -> list[Field]:
        fields, start = [], 0
        for number in range(1, min(_count(self.header, "TFIELDS"), 999) + 1):
            form = str(self.header.get(f"TFORM{number}", "")).strip().upper()
            if not (match := _FORM.match(form)):
                raise ValueError(f'TFORM{number} is "{form}", which is no column format')
            count, descriptor, letter = int(match[1] or 1), match[2], match[3]
            width = count * np.dtype(_TYPES[descriptor or letter]).itemsize
            width = 2 * width if descriptor else -(-count // 8) if letter == "X" else width
            name = str(self.header.get(f"TTYPE{number}", "")).strip() or f"column{number}"
            fields.append(Field(number, name, letter, count, descriptor, start, width))
            start += width
        if start != self.header.get("NAXIS1") or start > _MAX_ROW:
            raise ValueError(f"its columns take {start} bytes, against NAXIS1 or the limit")
        return fields

    def blocks(self) -> Iterator[NDArray[np.uint8]]:
        """Read the whole rows, as arrays of rows by bytes."""
        width, rows = self.header["NAXIS1"], self.rows
        step = max(_READ // max(width, 1), 1)
        for first in range(0, rows, step):
            data = os.pread(self.fd, min(step, rows - first) * width, self.data + first * width)
            yield np.frombuffer(data, np.uint8, len(data) // width * width).reshape(-1, width)

    def cells(self, block: NDArray[np.uint8], field: Field) -> Any:
        """Give a flat array in native order for each row. Logicals are left as bytes."""
        raw = np.ascontiguousarray(block[:, field.start : field.start + field.width])
        dtype = np.dtype(_TYPES[field.letter])
        if not field.descriptor or not field.count:
            return self._scaled(raw.view(dtype), field)
        heap = int(self.keyword("THEAP", self.header["NAXIS1"] * self.header["NAXIS2"]))
        cells = []
        for count, offset in raw.view(_TYPES[field.descriptor])[:, :2].tolist():
            size = count * dtype.itemsize
            if heap < 0 or size > _MAX_ROW or heap + offset + size > self.present:
                raise ValueError(f"cells of {field.name} lie outside the table's heap")
            data = os.pread(self.fd, size, self.data + heap + offset)
            cells.append(self._scaled(np.frombuffer(data, dtype), field))
        return cells

    def strings(self, block: NDArray[np.uint8], field: Field) -> list[str]:
        """Give a column as text, still escaped."""
        cells = self.cells(block, field)
        if field.letter != "A":
            return [" ".join(map(str, cell.tolist())) for cell in cells]
        return [cell.tobytes().split(b"\0")[0].decode("latin-1").rstrip() for cell in cells]

    def _scaled(self, values: NDArray[Any], field: Field) -> NDArray[Any]:
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        scale = self.keyword(f"TSCAL{field.number}", 1)
        zero = self.keyword(f"TZERO{field.number}", 0)
        if (scale, zero) == (1, 0) or field.letter in "LXA":
            return values
        if scale == 1 and field.letter in "BIJ" and zero.is_integer() and abs(zero) < 2**62:
            return values.astype(np.int64) + int(zero)
        return values.astype(np.float64) * scale + zero


def _count(header: dict[str, Any], keyword: str, default: int | None = None) -> int:
    value = header.get(keyword, default)
    if not isinstance(value, int) or value < 0:
        raise ValueError(f"{keyword} is {'missing' if value is None else value}")
    return value


def read_hdu(fd: int, number: int, offset: int) -> Hdu:
    """Read the header at an offset. A ValueError says what is wrong with it."""
    images: list[bytearray] = []
    for end in range(offset + BLOCK, offset + BLOCK * (_MAX_HEADER_BLOCKS + 1), BLOCK):
        block = os.pread(fd, BLOCK, end - BLOCK)
        start = b"XTENSION" if offset else b"SIMPLE"
        if not images and not start.startswith(block[: len(start)]):
            raise ValueError(f"there is no FITS header at byte {offset}")
        if images and block.startswith(b"XTENSION="):
            raise ValueError("the header has no END before the next begins")
        if len(block) < BLOCK:
            raise ValueError("the file is cut short in the header")
        for place in range(0, BLOCK, CARD):
            image = block[place : place + CARD]
            if image.startswith(b"END     "):
                cards = (parse_card(bytes(each)) for each in reversed(images))
                header = {key: value for key, value in cards if value is not None}
                size = _data_size(header)
                present = min(size, os.fstat(fd).st_size - end)
                return Hdu(fd, number, offset, header, end, size, present)
            if images and image.startswith(b"CONTINUE"):
                images[-1] += image
            else:
                images.append(bytearray(image))
    raise ValueError(f"the header has no END in {_MAX_HEADER_BLOCKS} blocks")


def _data_size(header: dict[str, Any]) -> int:
    axes = [_count(header, f"NAXIS{n + 1}") for n in range(_count(header, "NAXIS"))]
    if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {header.get('BITPIX', 'missing')}")
    cells = (math.prod(axes) if axes else 0) + _count(header, "PCOUNT", 0)
    return abs(int(header["BITPIX"])) // 8 * _count(header, "GCOUNT", 1) * cells


def walk(fd: int, complain: Callable[[str], None]) -> Iterator[Hdu]:
    """Give every HDU. After a damaged one, go on at the next block that starts an extension."""
    number, offset = 1, 0
    while offset < (size := os.fstat(fd).st_size):
        try:
            hdu = read_hdu(fd, number, offset)
        except ValueError as error:
            complain(f"HDU {number}: {error}")
            starts = range(offset + BLOCK, size, BLOCK)
            offset = next((at for at in starts if os.pread(fd, 9, at) == b"XTENSION="), size)
        else:
            offset = hdu.data + hdu.size + -hdu.size % BLOCK
            where = f"HDU {number} ({hdu.name or 'no name'})"
            if hdu.present < hdu.size:
                complain(
                    f"{where}: the file is cut short, {hdu.size - hdu.present} bytes before the "
                    f"end of the data; {hdu.rows} of {hdu.header.get('NAXIS2', 0)} rows are whole"
                )
            elif os.fstat(fd).st_size < offset:
                complain(f"{where}: the file is cut short after the data, which are whole")
            yield hdu
        number += 1
