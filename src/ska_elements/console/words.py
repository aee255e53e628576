"""Values, times and ages as an operator reads them."""

import re
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ska_elements.parsing.text import legible

LONGEST_VALUE = 300
_SHOWN_ITEMS = 6
_ABOUT_TIME = re.compile(r"(?i)time|utc|stamp|epoch|since|until")
# Tango's default, %6.2f, would show a pressure of 1e-6 as zero.
_FORMAT = re.compile(r"(?!%6\.2f)%[0-9]{0,2}(\.[0-9]{1,2})?[eEfgG]")
_ALARM_STATES = {
    "ALARM": "Unacknowledged",
    "RETURNED_TO_NORMAL": "Returned, unacknowledged",
    "SUPPRESSED_BY_DESIGN": "Suppressed",
}
_AGES = ((2 * 86400, 86400, "d"), (7200, 3600, "h"), (120, 60, "min"), (0, 1, "s"))


def value_text(value: Any, labels: Sequence[str] = (), form: str = "") -> str:
    if isinstance(value, np.ndarray | tuple | list):
        return _array_text(value, labels, form)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return labels[int(value)] if 0 <= value < len(labels) else str(int(value))
    if isinstance(value, float | np.floating):
        return (form % value).strip() if _FORMAT.fullmatch(form) else f"{value:.7g}"
    text = str(value)
    return text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}…"


def _array_text(items: Any, labels: Sequence[str], form: str) -> str:
    if not len(items):
        return "(empty)"
    if isinstance(items[0], np.ndarray | tuple | list):
        if is_abridged(items):
            return f"{len(items):,} × {len(items[0]):,} values"
        return "\n".join(_array_text(row, labels, form) for row in items)
    shown = [value_text(item, labels, form) for item in items[:_SHOWN_ITEMS]]
    more = [f"… ({len(items):,} values)"] if len(items) > _SHOWN_ITEMS else []
    return ("\n" if isinstance(items[0], str) else ", ").join(shown + more)


def is_abridged(value: Any) -> bool:
    """Whether there is more to see than `value_text` shows."""
    if isinstance(value, np.ndarray | tuple | list):
        return len(value) > _SHOWN_ITEMS or any(map(is_abridged, value))
    return isinstance(value, str) and (len(value) > LONGEST_VALUE or looks_like_json(value))


def looks_like_json(text: str) -> bool:
    return bool(re.match(r"\s*[{[]", text)) and len(text) > 2


def is_time(value: Any, name: str, unit: str, description: str) -> bool:
    """Whether a value is in Unix seconds. Tango has no type for that, so it goes by the signs."""
    if not isinstance(value, int | float | np.number) or not 1e9 <= value < 2**32:
        return False
    return unit == "s" or (not unit and bool(_ABOUT_TIME.search(name) or "Unix" in description))


def input_text(name: str, value: Any) -> str:
    """An input of an alarm, with the value that the handler gives for it."""
    return f"{name} = {'INVALID' if value is None else value_text(value)}"


def alarm_state(name: str) -> str:
    return _ALARM_STATES.get(name) or name.replace("_", " ").capitalize()


def age(stamp: float) -> str:
    """How long ago something was. A source whose clock is ahead must not look fresh."""
    seconds = time.time() - stamp
    return f"{span(-seconds)} ahead" if seconds < -2 else span(max(0, seconds))


def span(seconds: float) -> str:
    return next(
        (f"{int(seconds / unit)} {name}" for low, unit, name in _AGES if seconds >= low), ""
    )


def utc(stamp: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    try:
        return time.strftime(form, time.gmtime(stamp))
    except (OverflowError, OSError, ValueError):
        return f"{stamp:g}"


def utc_ms(stamp: float) -> str:
    """To the millisecond, for lists in which the order of events matters."""
    return f"{utc(stamp)}{f'{min(stamp % 1, 0.999):.3f}'[1:]}"


def visible(item: object) -> object:
    """Spell out the characters that would hide or reorder text. Line breaks stay."""
    if type(item) is not str or item.isprintable():
        return item
    return "\n".join(map(legible, item.split("\n")))
