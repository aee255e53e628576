"""Parsers for the values that people type into properties.

Each takes text and raises a ValueError that completes a sentence begun with the property's name.
"""

import math
import re
from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import TypeVar

from ska_elements.parsing.times import duration_text, parse_duration

E = TypeVar("E", bound=Enum)

_YES = ("true", "yes", "on", "1")
_NO = ("false", "no", "off", "0")


def boolean(text: str) -> bool:
    """Read true or false, in their usual spellings."""
    if text.lower() not in _YES + _NO:
        raise ValueError(f'"{text}" is neither true nor false')
    return text.lower() in _YES


def integer(low: int, high: int) -> Callable[[str], int]:
    """Make a parser for a whole number within inclusive bounds."""

    def parse(text: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9]{1,30}", text):
            raise ValueError(f'"{text}" is not a whole number')
        if not low <= int(text) <= high:
            raise ValueError(f"{text} is not between {low} and {high}")
        return int(text)

    return parse


def number(low: float, high: float) -> Callable[[str], float]:
    """Make a parser for a number within inclusive bounds."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise ValueError(f'"{text}" is not a number')
        if not low <= value <= high:
            raise ValueError(f"{text} is not between {low:g} and {high:g}")
        return value

    return parse


def duration(low: float, high: float, unit: float | None = 1) -> Callable[[str], float]:
    """Make a parser for `90`, `500ms` or `1h30m`, which gives seconds within inclusive bounds.

    A bare number counts `unit` seconds, and is refused if `unit` is None.
    """

    def parse(text: str) -> float:
        value = parse_duration(text, unit)
        if not low <= value <= high:
            bounds = f"{duration_text(low)} and {duration_text(high)}"
            raise ValueError(f"{text} is not between {bounds}")
        return value

    return parse


def member(kind: type[E]) -> Callable[[str], E]:
    """Make a parser for an enumeration's labels, in any letter case."""

    def parse(text: str) -> E:
        for name, candidate in kind.__members__.items():
            if name.upper() == text.upper().replace("-", "_"):
                return candidate
        raise ValueError(f'"{text}" is not one of {", ".join(kind.__members__)}')

    return parse


def host(text: str) -> str:
    """Read a host name or an IP address."""
    if re.fullmatch(r"[^:]+:[0-9]+", text):
        raise ValueError(f'"{text}" includes a port; give the host alone')
    bare = text.removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[\w.:%-]{1,253}", bare, re.ASCII):
        raise ValueError(f'"{text}" is not a host name or address')
    return bare


def path(text: str) -> Path:
    """Read a file or folder name. A facility file's relative ones are registered as absolute."""
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f'"{text}" starts with the home folder of an unknown user') from None


port = integer(1, 65535)
seconds = duration(0.001, 86400)
