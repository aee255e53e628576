"""Words that a person wrote, or JSON values, as the type that a command or an attribute takes.

The console, actions, ScheduleCommand and StartOperation all come here, so they take the same
spellings. Nothing is rounded or cut to make it fit.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ska_elements.model import DataType, Operation, Point, State
from ska_elements.parsing import values

_ELEMENTS = {
    "Boolean": DataType.BOOL,
    "Char": DataType.UINT8,
    "UChar": DataType.UINT8,
    "Short": DataType.INT16,
    "UShort": DataType.UINT16,
    "Long": DataType.INT32,
    "ULong": DataType.UINT32,
    "Long64": DataType.INT64,
    "ULong64": DataType.UINT64,
    "Float": DataType.FLOAT32,
    "Double": DataType.FLOAT64,
    "String": DataType.STRING,
    "State": DataType.ENUM,
    "Enum": DataType.ENUM,
    "Encoded": DataType.ENCODED,
}
PAIRS = {"DevVarLongStringArray": DataType.INT32, "DevVarDoubleStringArray": DataType.FLOAT64}
STATES = tuple(state.name for state in State)


def form_of(tango_type: str, rank: int = 0) -> tuple[str, int]:
    """Split a name such as DevVarDoubleArray into its element, `Double`, and its rank."""
    if tango_type in PAIRS:
        return tango_type, 2
    if array := re.fullmatch(r"DevVar(\w+)Array", tango_type):
        return array[1], 1
    return tango_type.removeprefix("Const").removeprefix("Dev"), rank


def is_supported(element: str) -> bool:
    """Whether `parse_typed` can make values of a type."""
    return element == "Void" or element in PAIRS or element in _ELEMENTS


def parse_typed(words: Sequence[Any], element: str, rank: int, labels: Sequence[str] = ()) -> Any:
    """Make a value of a Tango type, as `form_of` names it, or raise ValueError.

    Each word of an image is a row. A DevEncoded gets the words as its text, and no bytes.
    """
    if element == "Void":
        if words:
            raise ValueError("it takes no argument")
        return None
    if element in PAIRS:
        return _pair(words, PAIRS[element])
    if element not in _ELEMENTS:
        raise ValueError(f"its type, Dev{element}, is not supported")
    return _value(words, _ELEMENTS[element], rank, STATES if element == "State" else labels)


def parse_argument(operation: Operation, words: Sequence[Any]) -> Any:
    """Make what an instrument's operation takes. A ValueError names the operation."""
    try:
        if (kind := operation.argument) is None:
            return parse_typed(words, "Void", 0)
        return _value(words, kind.dtype, int(kind.array), ())
    except ValueError as error:
        raise ValueError(f"{operation.name}: {error}") from None


def parse_value(point: Point, words: Sequence[Any]) -> Any:
    """Make a value to write to an instrument's point. A ValueError names the point."""
    try:
        if not point.writable:
            raise ValueError("it cannot be written")
        value = _value(words, point.dtype, len(point.shape), point.labels)
        if point.minimum is not None and np.any(np.less(value, point.minimum)):
            raise ValueError(f"{value} is below its minimum of {point.minimum:g}")
        if point.maximum is not None and np.any(np.greater(value, point.maximum)):
            raise ValueError(f"{value} is above its maximum of {point.maximum:g}")
        return value
    except ValueError as error:
        raise ValueError(f"{point.name}: {error}") from None


def as_words(given: Any) -> list[Any]:
    """Take what a program passes as words: a list of values, or one value by itself."""
    plain = _plain(given)
    return plain if isinstance(plain, list) else [plain]


def _plain(given: Any) -> Any:
    if isinstance(given, np.ndarray | np.generic):
        return given.tolist()
    return [_plain(item) for item in given] if isinstance(given, list | tuple) else given


def _value(words: Sequence[Any], dtype: DataType, rank: int, labels: Sequence[str]) -> Any:
    if dtype is DataType.ENCODED:
        return _value(words, DataType.STRING, 0, ()), b""
    if rank == 2:
        rows = [_value([row], dtype, 1, labels) for row in _spliced(words)]
        if len({len(row) for row in rows}) > 1:
            raise ValueError("the rows are not of one length")
        return rows
    if rank == 1:
        return [_scalar(word, dtype, labels) for word in _items(words, dtype, labels)]
    if dtype is DataType.STRING:
        return " ".join(_scalar(word, dtype, ()) for word in words)
    if len(words) != 1:
        raise ValueError(f"it takes one value, not {len(words)}")
    return _scalar(words[0], dtype, labels)


def _spliced(words: Sequence[Any]) -> list[Any]:
    return [item for word in words for item in (word if isinstance(word, list) else [word])]


def _items(words: Sequence[Any], dtype: DataType, labels: Sequence[str]) -> list[Any]:
    """Find an array's items, which may be written `1 2`, `1, 2` or `[1, 2]`."""
    if dtype is DataType.STRING or not all(isinstance(word, str) for word in words):
        return _spliced(words)
    if {word.lower() for word in words} <= {label.lower() for label in labels}:
        return list(words)
    text = " ".join(words).strip().removeprefix("[").removesuffix("]").strip().removesuffix(",")
    # With commas, a space or a hole within an item is a mistake: 1,5 2,5 is not four numbers.
    return text.split("," if "," in text else None)


def _pair(words: Sequence[Any], dtype: DataType) -> list[list[Any]]:
    try:
        if all(isinstance(word, str) for word in words):
            words = [json.loads(" ".join(words))]
        numbers, texts = words[0] if len(words) == 1 else words
    except (ValueError, TypeError, RecursionError):
        numbers = texts = None
    if not isinstance(numbers, list) or not isinstance(texts, list):
        raise ValueError('give numbers and texts, as [[1, 2], ["a", "b"]]')
    return [_value([numbers], dtype, 1, ()), _value([texts], DataType.STRING, 1, ())]


def _scalar(word: Any, dtype: DataType, labels: Sequence[str]) -> Any:
    is_float = dtype in (DataType.FLOAT32, DataType.FLOAT64)
    if isinstance(word, float) and word.is_integer() and dtype is not DataType.STRING:
        word = word if is_float else int(word)
    text = word if isinstance(word, str) else json.dumps(word)
    if dtype is DataType.STRING:
        if unfit := re.search(r"[^\x01-\xff]", text):
            raise ValueError(f"Tango's strings are Latin-1, which has no {unfit[0]!a}")
        return text
    if dtype is DataType.BOOL:
        return values.boolean(text.strip())
    if dtype is DataType.ENUM and labels:
        return values.label_index(text, labels)
    if is_float:
        largest = float(np.finfo(dtype.value).max)
        return values.number(-largest, largest)(text.strip())
    whole = np.iinfo("int16" if dtype is DataType.ENUM else dtype.value)
    return values.integer(int(whole.min), int(whole.max))(text.strip())
