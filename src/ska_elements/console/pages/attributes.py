"""An attribute as a row of a table."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import tango

from ska_elements.console import typed, words
from ska_elements.console.actions import type_name
from ska_elements.console.scope import Live
from ska_elements.parsing.arguments import form_of
from ska_elements.parsing.text import unescaped

_UNSAID = ("No description", "No unit", "Not specified", "Uninitialised", "(not documented)")
_MESSAGES = ("Status", "healthInfo", "ruleErrors", "alarmSummary", "alarm", "alarmDisabled")
"""Attributes that hold sentences for people. The value of any other is shown as it is."""


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    live: Live
    label: str = ""
    description: str = ""
    unit: str = ""
    text: str = ""
    can_plot: bool = False
    field: dict[str, Any] | None = None
    """The form field for writing it."""
    has_more: bool = False
    """Whether the text leaves out some of the value, or of its layout."""


def attribute_row(name: str, live: Live) -> Row:
    info, labels, value = live.feed.info, live.feed.labels, live.value
    if info is None:
        return Row(name, live)
    element, rank = form_of(type_name(info.data_type), int(info.data_format))
    unit, field = said(info.unit), None
    if info.writable in (tango.AttrWriteType.WRITE, tango.AttrWriteType.READ_WRITE):
        field = typed.field(element, rank, labels)
    if field:
        bounds = typed.range_text(info.min_value, info.max_value)
        field["label"] = "New value" + f" in {unit}" * bool(unit) + f", {bounds}" * bool(bounds)
    text = "" if value is None else words.value_text(value, labels, info.format)
    if words.is_time(value, name, unit, info.description):
        text, unit = words.utc_ms(value), "UTC"
    return Row(
        name,
        live,
        info.label if info.label.lower() != name.lower() else "",
        said(info.description),
        unit,
        as_sentence(name, text),
        element not in ("String", "Encoded"),
        field,
        value is not None and words.is_abridged(value),
    )


def as_sentence(name: str, text: str) -> str:
    return unescaped(text) if name in _MESSAGES else text


def limits_of(info: Any) -> tuple[tuple[str, float], ...]:
    """The levels at which Tango gives an attribute the quality WARNING or ALARM."""
    limits = []
    for name in ("min_alarm", "min_warning", "max_warning", "max_alarm"):
        with contextlib.suppress(ValueError):
            if math.isfinite(level := float(getattr(info.alarms, name))):
                limits.append((name.replace("_", " "), level))
    return tuple(limits)


def said(text: str) -> str:
    """Leave out Tango's words for a text that nobody gave."""
    return "" if text in _UNSAID or text.lower() == "none" else text
