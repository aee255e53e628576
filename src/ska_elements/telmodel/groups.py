"""A group of items that changes as one: its updates, and which of them is in force."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ska_elements.model import ElementError, Point
from ska_elements.parsing.documents import read_document
from ska_elements.parsing.text import suggestion
from ska_elements.parsing.times import parse_instant
from ska_elements.telmodel.items import Stored, fit, lifetime_seconds

MAX_PENDING = 100
MAX_REQUEST = 32 * 2**20
_LAST_SECOND = 2**31 - 1  # of Tango's timestamps
_KEYS = ("group", "values", "activation_time", "lifetime")


@dataclass(frozen=True, slots=True)
class Update:
    """A value for every item of a group."""

    values: Mapping[str, Any]
    update_time: float
    activation_time: float
    lifetime: float = math.inf

    @property
    def expiry(self) -> float:
        return self.activation_time + self.lifetime

    def has_begun(self, now: float) -> bool:
        # One that began on arrival stays in force if the clock is then set back.
        return self.activation_time <= max(now, self.update_time)


@dataclass(frozen=True, slots=True)
class Group:
    name: str
    points: tuple[Point, ...]
    lifetime: float
    initial: Mapping[str, Any] | None

    def fit(self, given: Any) -> dict[str, Any]:
        """Check that there is one right value for each item, or raise ValueError."""
        names = {point.name.lower(): point.name for point in self.points}
        if not isinstance(given, dict):
            raise ValueError(f"values is an object with the keys {', '.join(names.values())}")
        for key in given:
            if key.lower() not in names:
                hint = suggestion(key, names.values())
                raise ValueError(f'{self.name} has no item "{key[:100]}"{hint}')
        found = {key.lower(): value for key, value in given.items()}
        if len(found) < len(given):
            raise ValueError("values has an item twice")
        if missing := [name for key, name in names.items() if key not in found]:
            raise ValueError(f"{self.name} changes as one, and lacks {', '.join(missing)}")
        return {point.name: fit(point, found[point.name.lower()]) for point in self.points}


def make_groups(items: Iterable[Stored], lifetimes: Iterable[tuple[str, float]]) -> list[Group]:
    members: dict[str, list[Stored]] = {}
    for item in items:
        members.setdefault(item.group.lower(), []).append(item)
    seconds = {name.lower(): lifetime for name, lifetime in lifetimes}
    return [
        Group(
            group[0].group,
            tuple(item.point for item in group),
            seconds.get(key, math.inf),
            None if group[0].initial is None else {i.point.name: i.initial for i in group},
        )
        for key, group in members.items()
    ]


def find_group(groups: Sequence[Group], name: Any) -> Group:
    for group in groups:
        if isinstance(name, str) and group.name.lower() == name.strip().lower():
            return group
    names = [group.name for group in groups]
    hint = suggestion(str(name), names) or f"; the groups are {', '.join(names) or 'none'}"
    raise ValueError(f'there is no group "{str(name)[:100]}"{hint}')


def read_update(groups: Sequence[Group], text: str, now: float) -> tuple[Group, Update]:
    """Read the JSON of a request, or raise a ValueError that names the field."""
    given = read_document(text, MAX_REQUEST)
    if "group" not in given:
        raise ValueError('an update is a JSON object: {"group": NAME, "values": {ITEM: VALUE}}')
    for key in given.keys() - set(_KEYS):
        hint = suggestion(key, _KEYS) or f"; there are {', '.join(_KEYS)}"
        raise ValueError(f'an update has no key "{key[:100]}"{hint}')
    group = find_group(groups, given["group"])
    activation = now if given.get("activation_time") is None else _instant(given["activation_time"])
    lifetime = group.lifetime
    if given.get("lifetime") is not None:
        try:
            lifetime = lifetime_seconds(str(given["lifetime"])[:40])
        except ValueError as error:
            raise ValueError(f"lifetime {error}") from None
    return group, Update(group.fit(given.get("values")), now, activation, lifetime)


def current(updates: Sequence[Update], now: float) -> Update | None:
    """The update that is in force, or was until it expired. They are in order of activation."""
    return next((update for update in reversed(updates) if update.has_begun(now)), None)


def pending(updates: Sequence[Update], now: float) -> list[Update]:
    return [update for update in updates if not update.has_begun(now)]


def with_update(updates: Sequence[Update], new: Update, now: float) -> list[Update]:
    """Add an update and forget what is superseded, or raise ElementError."""
    if new.expiry <= now:
        raise ElementError("Expired", f"the update expired at {iso(new.expiry)}")
    active = current(updates, now)
    waiting = [old for old in pending(updates, now) if old.activation_time != new.activation_time]
    if not new.has_begun(now):
        if len(waiting) >= MAX_PENDING:
            raise ElementError("QueueFull", f"{MAX_PENDING} updates are waiting for their time")
        waiting = sorted([*waiting, new], key=lambda update: update.activation_time)
        return [active, *waiting] if active else waiting
    if active and new.activation_time < min(active.activation_time, new.update_time):
        when = iso(active.activation_time)
        raise ElementError("Superseded", f"an update that was activated later, {when}, is in force")
    return [new, *waiting]


def iso(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="milliseconds")


def _instant(value: Any) -> float:
    try:
        moment = parse_instant(value, ahead=True) if isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"activation_time {error}") from None
    if type(moment) not in (int, float) or not 0 <= moment < _LAST_SECOND:
        raise ValueError("activation_time is Unix seconds or an ISO 8601 time, from 1970 to 2037")
    return float(moment)
