"""An attribute's history as NumPy arrays."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ska_elements.archive import catalogue, reader
from ska_elements.archive.database import connect
from ska_elements.archive.encoding import NOT_FINITE
from ska_elements.archive.location import locate
from ska_elements.archive.schema import KIND_NAMED, Kind
from ska_elements.parsing.times import Instant

Masked: TypeAlias = "np.ma.MaskedArray[Any, Any]"
"""In quotes, so that an Archiver does not load that part of NumPy."""


@dataclass(frozen=True, slots=True, eq=False)
class History:
    """Arrays of one length, oldest first. Each value holds until the next row's time."""

    name: str
    unit: str
    labels: tuple[str, ...]
    """An enum's or State's, as they were last."""
    time: NDArray[np.float64]
    """Unix seconds."""
    received: NDArray[np.float64]
    value: Masked
    """Masked in a gap. Strings, and the arrays of a spectrum or image, are held as objects."""
    set_point: Masked
    quality: NDArray[np.int8]
    """Tango's numbers. A gap has 1, INVALID."""
    error: NDArray[np.object_]
    minimum: Masked
    maximum: Masked
    reduced: bool
    """Whether a row stands for the interval that it ends."""
    known_until: float | None
    """How long the last value is known to have held."""
    others: tuple[str, ...] = ()
    """The full names of this attribute's histories in other facilities, such as one that moved."""

    def __len__(self) -> int:
        return len(self.time)


def read(
    database: str | os.PathLike[str],
    name: str,
    since: Instant | None = None,
    until: Instant | None = None,
    *,
    points: int | None = None,
) -> History:
    """Read an attribute from an archive, given as a URL or the path of an SQLite file.

    The first row is the one that held at `since`. With `points`, a longer history is reduced to
    that many intervals, which keep their minima, maxima and gaps.
    """
    with contextlib.closing(connect(locate(database))) as connection:
        listing = catalogue.look_up(connection, name)
        return from_json(reader.fetch(connection, listing, since, until, points))


def names(database: str | os.PathLike[str], *patterns: str) -> dict[str, str]:
    """Give the full name and HDB++ type of each archived attribute, or of those that match."""
    with contextlib.closing(connect(locate(database))) as connection:
        return catalogue.attributes(connection, patterns)


def from_json(answer: dict[str, Any]) -> History:
    """Convert what GetHistory answers."""
    kinds = [KIND_NAMED[name] for name in answer["types"]]
    values = [
        float(error) if value is None and error in NOT_FINITE and quality != 1 else value
        for value, error, quality in zip(
            answer["value"], answer["error"], answer["quality"], strict=True
        )
    ]
    numeric = np.result_type(*([kind.dtype for kind in kinds if kind.numeric] or ["float64"]))
    return History(
        name=answer["name"],
        unit=answer["unit"],
        labels=tuple(answer["labels"]),
        time=np.array(answer["time"], float),
        received=np.array(answer["received"], float),
        value=_values(values, kinds),
        set_point=_values(answer["set_point"], kinds),
        quality=np.array(answer["quality"], np.int8),
        error=np.array(answer["error"], object),
        minimum=_numbers(answer["minimum"], numeric),
        maximum=_numbers(answer["maximum"], numeric),
        reduced=answer["reduced"],
        known_until=answer["known_until"],
        others=tuple(answer.get("others", ())),
    )


def _values(items: Sequence[Any], kinds: list[Kind]) -> Masked:
    dtype = np.result_type(*(kind.dtype for kind in kinds))
    if all(kind.numeric and not kind.array for kind in kinds):
        return _numbers(items, dtype)
    encoded = all(kind.type == "devencoded" for kind in kinds)
    objects = np.empty(len(items), object)
    for index, item in enumerate(items):
        if isinstance(item, list):
            objects[index] = np.array(item, dtype)
        else:
            objects[index] = bytes.fromhex(item) if encoded and item is not None else item
    return np.ma.MaskedArray(objects, [item is None for item in items])


def _numbers(items: Sequence[Any], dtype: np.dtype[Any]) -> Masked:
    # NaN lies under the mask, so that code which ignores masks still sees no value there.
    filler = np.nan if dtype.kind == "f" else 0
    filled = np.array([filler if item is None else item for item in items], dtype)
    return np.ma.MaskedArray(filled, [item is None for item in items])
