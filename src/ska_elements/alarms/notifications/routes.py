"""A line of the Notify property: who is told of which alarms, and when."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ska_elements.alarms.notifications.address import Address
from ska_elements.alarms.rules.rule import FIELDS, MAX_DURATION, PRIORITIES, Rule, split_fields
from ska_elements.parsing import values
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion

MAX_ROUTES = 100


@dataclass(frozen=True, slots=True)
class Route:
    """Durations are in seconds, and 0 for none."""

    to: Address
    name: str = ""
    priority: str = PRIORITIES[-1]
    """The least that is sent."""
    group: tuple[str, ...] = ()
    tag: Callable[[str], bool] | None = None
    after: float = 0
    repeat: float = 0

    @property
    def label(self) -> str:
        """What the journal and healthInfo call it."""
        return self.name or str(self.to)

    def takes(self, rule: Rule) -> bool:
        return (
            PRIORITIES.index(rule.priority) <= PRIORITIES.index(self.priority)
            and (not self.group or not set(self.group).isdisjoint(rule.group))
            and (self.tag is None or self.tag(rule.tag))
        )


def parse_route(text: str) -> Route:
    """Read `to=URL;priority=high;...`. No error quotes the URL, which may hold a secret."""
    given: dict[str, Any] = {}
    for number, item in enumerate(split_fields(text), 1):
        key, equals, value = (part.strip() for part in item.partition("="))
        key = key.lower()
        if not equals or not re.fullmatch(r"[a-z_]{1,20}", key):
            raise ValueError(f"field {number} is not key=value; a line begins with to=URL")
        if key not in _FIELDS:
            hint = suggestion(key, _FIELDS) or f"; there are {', '.join(_FIELDS)}"
            raise ValueError(f'has no field "{key}"{hint}')
        if key in given:
            raise ValueError(f"gives {key} twice")
        try:
            if not value:
                raise ValueError("is empty")
            given[key] = _FIELDS[key](value)
        except ValueError as error:
            raise ValueError(f"field {key} {error}") from None
    if "to" not in given:
        raise ValueError("needs to=URL")
    return Route(**given)


# With a unit, since a rule's bare numbers are seconds in some fields and minutes in others.
_delay = values.duration(0, MAX_DURATION, unit=None)


def _period(text: str) -> float:
    if 0 < (seconds := _delay(text)) < 1:
        raise ValueError("is at least 1s")
    return seconds


_FIELDS: dict[str, Callable[[str], Any]] = {
    "to": Address,
    "name": FIELDS["message"],
    "priority": FIELDS["priority"],
    "group": FIELDS["group"],
    "tag": lambda text: matcher(re.split(r"\s*[|,]\s*", text)),
    "after": _delay,
    "repeat": _period,
}
