"""An operation's argument from words that a person wrote."""

from collections.abc import Callable, Sequence
from typing import Any

from ska_elements.model.interface import DataType, Operation
from ska_elements.parsing import values

_PARSERS: dict[DataType, Callable[[str], Any]] = {
    DataType.BOOL: values.boolean,
    DataType.FLOAT32: float,
    DataType.FLOAT64: float,
    DataType.STRING: str,
}


def parse_argument(operation: Operation, words: Sequence[str]) -> Any:
    """Convert words to what an operation takes, or raise ValueError."""
    kind = operation.argument
    if kind is None:
        if words:
            raise ValueError(f"{operation.name} takes no argument")
        return None
    if kind.dtype is DataType.ENCODED:
        return " ".join(words), b""
    parsed = [_PARSERS.get(kind.dtype, int)(word) for word in words]
    if kind.array:
        return parsed
    if kind.dtype is DataType.STRING:
        return " ".join(parsed)
    if len(parsed) != 1:
        raise ValueError(f"{operation.name} takes one argument, not {len(parsed)}")
    return parsed[0]
