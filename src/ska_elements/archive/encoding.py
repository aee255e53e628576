"""Tango's values as the plain ones that a spool and a table hold."""

import math
from typing import Any

import numpy as np

from ska_elements.archive.schema import LONGEST_BLOB, LONGEST_STRING, Kind

MOST_ELEMENTS = 65536
NOT_FINITE = ("nan", "inf", "-inf")
"""MariaDB and SQLite lack them. A scalar is stored as NULL, with one of these for its error."""


def encode(kind: Kind, value: Any) -> tuple[Any, str]:
    """Give a value as stored, and a remark if they differ. A ValueError says it cannot be stored.

    An array becomes its width, its height (0 for a spectrum) and its elements.
    """
    if value is None:
        return None, ""
    if kind.array:
        return _array(kind, value)
    if kind.dtype[0] == "f":
        return (value, "") if math.isfinite(value) else (None, str(value))
    if kind.numeric:
        return int(value), ""
    if kind.type == "devstring":
        return value[:LONGEST_STRING], _remark([value])
    data = value[1].encode("latin-1") if isinstance(value[1], str) else bytes(value[1])
    if len(data) > LONGEST_BLOB:
        raise ValueError(f"it has more than {LONGEST_BLOB} bytes")
    return data, ""


def escaped(item: Any) -> Any:
    """Write the texts in a stored value in ASCII, for a database that refuses their characters."""
    if isinstance(item, list | tuple):
        return list(map(escaped, item))
    if isinstance(item, str):
        return item.encode("ascii", "backslashreplace").decode()[:LONGEST_STRING]
    return item


def shaped(items: list[Any], width: int, height: int) -> list[Any]:
    """Make a spectrum's list, or an image's list of rows."""
    if not height:
        return items[:width]
    return [items[row * width : (row + 1) * width] for row in range(height)]


def flattened(array: list[Any]) -> tuple[int, int, list[Any]]:
    """Undo `shaped`: give the width, the height and the elements."""
    if array and isinstance(array[0], list):
        return len(array[0]), len(array), [item for row in array for item in row]
    return len(array), 0, array


def _array(kind: Kind, value: Any) -> tuple[Any, str]:
    array = np.asarray(value, "uint8" if kind.dtype == "bool" else kind.dtype)
    if array.size > MOST_ELEMENTS:
        raise ValueError(f"it has more than {MOST_ELEMENTS} elements")
    height, width = array.shape if array.ndim == 2 else (0, array.size)
    items, remark = array.ravel().tolist(), ""
    if not kind.numeric:
        items, remark = [text[:LONGEST_STRING] for text in items], _remark(items)
    elif not np.isfinite(array).all():
        items = [item if math.isfinite(item) else None for item in items]
    return (width, height, items), remark


def _remark(texts: list[str]) -> str:
    is_cut = any(len(text) > LONGEST_STRING for text in texts)
    return f"cut to {LONGEST_STRING} characters" if is_cut else ""
