"""Parsers for the values that people type into properties.

Each takes text and raises a ValueError that completes a sentence begun with the property's name.
"""

import math
import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

from ska_elements.parsing.text import suggestion
from ska_elements.parsing.times import duration_text, parse_duration

E = TypeVar("E", bound=Enum)

_YES = ("true", "yes", "on", "1")
_NO = ("false", "no", "off", "0")
_MAINTENANCE = ("MAINTENANCE", "ENGINEERING")


def boolean(text: str) -> bool:
    """Read true or false, in their usual spellings."""
    if text.lower() not in _YES + _NO:
        raise ValueError(f'"{text}" is neither true nor false')
    return text.lower() in _YES


def integer(low: int, high: int) -> Callable[[str], int]:
    """Make a parser for a whole number within inclusive bounds."""

    def parse(text: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9](_?[0-9]){0,29}", text):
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


def label_index(text: str, labels: Sequence[str]) -> int:
    """Read one of some labels, in any letter case, or else its number."""
    if (found := _find_label(text, labels)) is not None:
        return found
    if re.fullmatch(r"[0-9]{1,5}", text.strip()) and int(text) < len(labels):
        return int(text)
    raise _no_label(text, labels)


def member(kind: type[E]) -> Callable[[str], E]:
    """Make a parser for an enumeration's labels, in any letter case, or their values."""
    labels = list(kind.__members__)

    def parse(text: str) -> E:
        if (found := _find_label(text, labels)) is not None:
            return kind[labels[found]]
        for candidate in kind:
            if str(candidate.value) == text.strip():
                return candidate
        raise _no_label(text, labels)

    return parse


def _find_label(text: str, labels: Sequence[str]) -> int | None:
    """Prefer the closest spelling, since an instrument may have both `mV` and `MV`."""
    for fold in (str, str.strip, lambda word: re.sub("[ -]", "_", word.strip().lower())):
        wanted = fold(text)
        if len(found := [at for at, label in enumerate(labels) if fold(label) == wanted]) == 1:
            return found[0]
    # SKA's present software has ENGINEERING for the adminMode that we call MAINTENANCE.
    if "NOT_FITTED" in labels and text.strip().upper() in _MAINTENANCE:
        return next((at for at, label in enumerate(labels) if label in _MAINTENANCE), None)
    return None


def _no_label(text: str, labels: Sequence[str]) -> ValueError:
    listed = ", ".join(labels[:30]) + (", ..." if len(labels) > 30 else "")
    return ValueError(f'"{text[:100]}" is not one of {listed}{suggestion(text, labels)}')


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

_PLAIN: dict[Any, Callable[[str], Any]] = {
    int: integer(-(2**63), 2**64 - 1),
    float: number(-math.inf, math.inf),
    Path: path,
    timedelta: lambda text: timedelta(seconds=duration(0, 1e10)(text)),
}


def parser_for(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    """Give our parser in place of a plain type, since `bool("false")` is True."""
    if not isinstance(kind, type):
        return kind
    if kind in (list, tuple, set, frozenset):
        raise TypeError(f"{kind.__name__} would split the text into letters; use list_setting")
    if issubclass(kind, Enum):
        return member(kind)
    return boolean if kind.__name__ == "bool" else _PLAIN.get(kind, kind)  # NumPy has one too.
