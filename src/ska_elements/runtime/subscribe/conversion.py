"""Words and JSON values as the types that a Tango command or attribute takes."""

from collections.abc import Sequence
from typing import Any

import tango
from tango import CmdArgType

from ska_elements.parsing.arguments import form_of, parse_typed


def to_argument(name: str, kind: Any, words: Sequence[Any]) -> list[Any]:
    """Make a command's argument, as a list of none or one. A ValueError names the command."""
    value = _converted(name, words, kind, 0, ())
    return [] if kind == CmdArgType.DevVoid else [value]


def to_value(info: Any, words: Sequence[Any]) -> Any:
    """Make a value for the attribute that an AttributeInfoEx describes."""
    labels = list(info.enum_labels) if info.data_type == CmdArgType.DevEnum else []
    return _converted(info.name, words, info.data_type, int(info.data_format), labels)


def _converted(name: str, words: Sequence[Any], kind: Any, rank: int, labels: Sequence[str]) -> Any:
    element, rank = form_of(CmdArgType(kind).name, rank)
    try:
        value = parse_typed(words, element, rank, labels)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return tango.DevState(value) if element == "State" and not rank else value
