"""What an operator types, as a value of a Tango type."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ska_elements.model import State
from ska_elements.parsing import values
from ska_elements.parsing.text import suggestion

_INTEGERS: dict[str, Any] = {
    "Char": np.uint8,
    "UChar": np.uint8,
    "Short": np.int16,
    "UShort": np.uint16,
    "Long": np.int32,
    "ULong": np.uint32,
    "Long64": np.int64,
    "ULong64": np.uint64,
    "Enum": np.int16,
}
_FLOATS: dict[str, Any] = {"Float": np.float32, "Double": np.float64}
_PAIRS = {"DevVarLongStringArray": "Long", "DevVarDoubleStringArray": "Double"}


def form_of(tango_type: str, rank: int = 0) -> tuple[str, int]:
    """Split a name such as DevVarDoubleArray into its element, `Double`, and its rank."""
    if tango_type in _PAIRS:
        return tango_type, 2
    if array := re.fullmatch(r"DevVar(\w+)Array", tango_type):
        return array[1], 1
    return tango_type.removeprefix("Const").removeprefix("Dev"), rank


def field(element: str, rank: int, labels: Sequence[str] = ()) -> dict[str, Any] | None:
    """Describe the form field for a type, if it needs one."""
    if element == "Void":
        return None
    if element in _PAIRS:
        return {"hint": 'Numbers and texts, as [[1, 2], ["a", "b"]]', "lines": True}
    if rank:
        apart = "One a line" if element == "String" else "Separated by commas or spaces"
        return {"hint": apart if rank == 1 else "One row a line", "lines": True}
    choices = _choices(element, labels)
    return {"choices": choices} if choices else {"hint": f"Dev{element}"}


def read(text: str, element: str, rank: int, labels: Sequence[str] = ()) -> Any:
    """Raise ValueError unless the text is exactly such a value."""
    if element == "Void":
        return None
    if element in _PAIRS:
        return _pair(text, _PAIRS[element])
    if rank == 2:
        lines = [line for line in text.splitlines() if line.strip()]
        rows = [[_scalar(word, element, labels) for word in _words(line)] for line in lines]
        if len({len(row) for row in rows}) > 1:
            raise ValueError("the rows are not of one length")
        return rows
    if rank == 1:
        words = text.splitlines() if element == "String" else _words(text)
        return [_scalar(word, element, labels) for word in words]
    return _scalar(text, element, labels)


def _choices(element: str, labels: Sequence[str]) -> list[str]:
    if element == "State":
        return [state.name for state in State]
    return ["false", "true"] if element == "Boolean" else list(labels)


def _words(text: str) -> list[str]:
    items = text.strip().removeprefix("[").removesuffix("]").strip().removesuffix(",")
    if "," not in items:
        return items.split()
    # With commas, a space or a hole within an item is a mistake: 1,5 2,5 is not four numbers.
    return [item.strip() for item in items.split(",")]


def _pair(text: str, element: str) -> list[list[Any]]:
    try:
        numbers, texts = json.loads(text)
    except (ValueError, TypeError, RecursionError):
        numbers = texts = None
    if not isinstance(numbers, list) or not isinstance(texts, list):
        raise ValueError('give numbers and texts, as [[1, 2], ["a", "b"]]')
    return [
        [_scalar(str(number), element, ()) for number in numbers],
        [_scalar(str(each), "String", ()) for each in texts],
    ]


def _scalar(text: str, element: str, labels: Sequence[str]) -> Any:
    if element == "String":
        if unfit := re.search(r"[^\x01-\xff]", text):
            raise ValueError(f"Tango's strings are Latin-1, which has no {unfit[0]!a}")
        return text
    word = text.strip()
    if element == "Boolean":
        return values.boolean(word)
    if choices := _choices(element, labels):
        if text not in choices and word not in choices:
            raise ValueError(f'"{word}" is not one of its labels{suggestion(word, choices)}')
        return choices.index(text if text in choices else word)
    if element in _INTEGERS:
        whole = np.iinfo(_INTEGERS[element])
        return values.integer(int(whole.min), int(whole.max))(word)
    if element in _FLOATS:
        largest = float(np.finfo(_FLOATS[element]).max)
        return values.number(-largest, largest)(word)
    raise ValueError(f"the console cannot send a Dev{element}")
