"""Tells a stored fact that a handler can start from, from one in which a byte has changed."""

from collections.abc import Callable
from typing import Any

from ska_elements.alarms.engine import restored
from ska_elements.alarms.figures import Thresholds
from ska_elements.alarms.lifecycle import Status
from ska_elements.alarms.notifications.case import Case
from ska_elements.alarms.protections.states import restored_standing
from ska_elements.model import AdminMode

_NUMBER, _TEXT = (int, float), (str, type(None))


def is_sound(kind: str, key: str, value: Any) -> bool:
    """Whether a fact has the form in which its kind is stored."""
    try:
        return bool(_FORMS[f"{kind} {key}" if kind == "handler" else kind](value))
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def _is_status(value: Any) -> bool:
    return all(
        isinstance(field, _NUMBER if isinstance(default, _NUMBER) else type(default))
        for field, default in zip(restored(value), Status(), strict=True)
    )


_FORMS: dict[str, Callable[[Any], object]] = {
    "status": _is_status,
    "protection": restored_standing,
    "rule": lambda value: isinstance(value["rule"], _TEXT) and isinstance(value["over"], _TEXT),
    "configured": lambda value: isinstance(value, str),
    "failed": lambda value: isinstance(value, str),
    "first": lambda value: len(value) == 2 and isinstance(value[0], _NUMBER),
    "mode": lambda value: value in AdminMode.__members__,
    "matches": lambda value: all(isinstance(name, str) for name in value),
    "journal": lambda value: isinstance(value, int),
    "handler occurrences": lambda value: isinstance(value, int),
    "handler alive": lambda value: isinstance(value, _NUMBER),
    "handler began": lambda value: isinstance(value, _NUMBER),  # only 0.1 wrote it
    "handler reset": lambda value: isinstance(value, _NUMBER),
    "notification": Case.restored,
    "handler muted": lambda value: isinstance(value, _NUMBER),
    "handler stopped": lambda value: value is True,
    "handler thresholds": lambda value: Thresholds(**value),
    "handler losses": lambda value: all(isinstance(reason, str) for reason in value.values()),
}
