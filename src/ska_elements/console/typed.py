"""The form field for a Tango type, and what an operator types into it."""

import contextlib
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ska_elements.parsing.arguments import PAIRS, STATES, parse_typed


def field(element: str, rank: int, labels: Sequence[str] = ()) -> dict[str, Any] | None:
    """Describe the form field for a type, if it needs one."""
    if element == "Void":
        return None
    if element in PAIRS:
        return {"hint": 'Numbers and texts, as [[1, 2], ["a", "b"]]', "lines": True}
    if element == "Encoded":
        return {"hint": "The text of a DevEncoded; it is sent with no bytes"}
    if rank:
        apart = "One a line" if element == "String" else "Separated by commas or spaces"
        return {
            "hint": apart if rank == 1 else "One row a line, or [[1, 0], [0, 1]]",
            "lines": True,
        }
    choices = {"State": STATES, "Boolean": ("false", "true")}.get(element, labels)
    return {"choices": list(choices)} if choices else {"hint": f"Dev{element}"}


def read(text: str, element: str, rank: int, labels: Sequence[str] = ()) -> Any:
    """Raise ValueError unless the text is exactly such a value."""
    if element == "Void":
        return None
    words: list[Any] = text.splitlines() if rank else [text]
    if rank == 2 and element not in PAIRS and re.match(r"\s*\[\s*\[", text):
        words = [_rows(text)]
    elif rank == 2:
        words = [line for line in words if line.strip()]
        if element == "String":
            words = [[[w.strip() for w in x.split("," if "," in x else None)] for x in words]]
    return parse_typed(words, element, rank, labels)


def range_text(minimum: str, maximum: str) -> str:
    """Put an attribute's min_value and max_value in words."""
    low, high = _bound(minimum), _bound(maximum)
    if low is None or high is None:
        return f"at least {low}" if low is not None else "" if high is None else f"at most {high}"
    return f"from {low} to {high}"


def check_range(value: Any, minimum: str, maximum: str) -> None:
    """Raise ValueError for what Tango would refuse, in plainer words."""
    low, high = _bound(minimum), _bound(maximum)
    for item in np.array(value, object).ravel():
        if isinstance(item, int | float) and (
            (low is not None and item < low) or (high is not None and item > high)
        ):
            given = str(item).removesuffix(".0")
            raise ValueError(f"{given} is out of range: it must be {range_text(minimum, maximum)}")


def _bound(text: str) -> float | None:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            number = kind(text)
            return int(number) if abs(number) < 2**53 and number % 1 == 0 else number
    return None


def _rows(text: str) -> list[list[Any]]:
    with contextlib.suppress(ValueError, RecursionError):
        rows: list[Any] = json.loads(text)
        if all(isinstance(row, list) for row in rows):
            return rows
    raise ValueError("give one row a line, or JSON such as [[1, 0], [0, 1]]")
