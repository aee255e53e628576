"""The declared mapping from a command's fields to other devices' writes and commands."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ska_elements.model.errors import ElementError
from ska_elements.model.names import device_name, matcher

EVENTS = ("Configure", "Scan", "Pause", "Continue", "EndScan", "EndObservation", "Abort", "Reset")
_FORM = "COMMAND write DEVICES ATTRIBUTE VALUE, or COMMAND call DEVICES NAME [ARGUMENT...]"
_INCIDENTAL = ("id", "resources")
"""Fields that set nothing, so that no line has to take them."""
_FIELD = re.compile(r"\{([A-Za-z_][\w-]*(?:\.[\w-]+)*)\}", re.ASCII)


@dataclass(frozen=True, slots=True)
class Action:
    """One line of the Actions property."""

    event: str
    writes: bool
    devices: str
    """A name, or a pattern with `*`."""
    name: str
    words: tuple[str, ...]

    @property
    def fields(self) -> list[str]:
        """The paths of the fields that it uses."""
        return [path for word in self.words for path in _FIELD.findall(word)]


@dataclass(frozen=True, slots=True)
class Step:
    """An action for one device, with its values filled in."""

    device: str
    action: Action
    words: list[Any] = field(hash=False)


def parse_action(text: str) -> Action:
    """Read one line."""
    try:
        event, verb, devices, name, *words = shlex.split(text)
    except ValueError:
        raise ValueError(f'"{text}" is not of the form {_FORM}') from None
    known = next((each for each in EVENTS if each.lower() == event.lower().rstrip(":")), None)
    if known is None:
        raise ValueError(f'"{event}" is not one of {", ".join(EVENTS)}')
    writes = verb.lower() == "write"
    if not (words if writes else verb.lower() == "call"):
        raise ValueError(f'"{text}" is not of the form {_FORM}')
    pattern = devices.lower() if "*" in devices or "?" in devices else device_name(devices)
    return Action(known, writes, pattern, name, tuple(words))


def action_devices(text: str) -> list[str]:
    """The device that a line names, unless it has a pattern."""
    devices = parse_action(text).devices
    return [] if "*" in devices or "?" in devices else [devices]


def plan(
    actions: Iterable[Action], event: str, fields: Mapping[str, Any], devices: Sequence[str]
) -> list[Step]:
    """List a command's steps. A line is left out if one of its fields is not given."""
    steps = []
    reached: set[str] = set()
    excuses: dict[str, str] = {}
    for action in actions:
        if action.event != event:
            continue
        given = [path for path in action.fields if _is_given(path, fields)]
        if missing := [path for path in action.fields if path not in given]:
            excuse = f"it needs {', '.join(missing)} too"
            excuses = {path: excuse for path in given if path not in _INCIDENTAL} | excuses
        elif targets := list(filter(matcher([action.devices]), devices)):
            words = [_fill(word, fields) for word in action.words]
            steps += [Step(device, action, words) for device in targets]
            reached.update(given)
        else:
            excuse = "no assigned device that is in service takes it"
            excuses |= {path: excuse for path in given if path not in _INCIDENTAL}
    # A setting that reaches nothing must not pass for one that was made.
    lost = [f"{path}: {excuse}" for path, excuse in excuses.items() if path not in reached]
    if lost and event in ("Configure", "Scan"):
        raise ElementError("NotAvailable", "; ".join(lost))
    return steps


def changed(old: Sequence[Step], new: Sequence[Step]) -> list[Step]:
    """Keep the steps of the devices for which anything differs.

    Such a device gets all of its steps again, since one like `Apply` may depend on another.
    """
    before, after = by_device(old), by_device(new)
    return [step for step in new if after[step.device] != before.get(step.device)]


def by_device(steps: Iterable[Step]) -> dict[str, list[Step]]:
    """Give each device its steps, in order."""
    sequences: dict[str, list[Step]] = {}
    for step in steps:
        sequences.setdefault(step.device, []).append(step)
    return sequences


def _is_given(path: str, fields: Mapping[str, Any]) -> bool:
    try:
        _look_up(path, fields)
    except LookupError:
        return False
    return True


def _fill(word: str, fields: Mapping[str, Any]) -> Any:
    if whole := _FIELD.fullmatch(word):
        return _look_up(whole[1], fields)

    def text(match: re.Match[str]) -> str:
        value = _look_up(match[1], fields)
        return value if isinstance(value, str) else json.dumps(value)

    return _FIELD.sub(text, word)


def _look_up(path: str, value: Any) -> Any:
    for key in path.split("."):
        if isinstance(value, list) and key.isdigit():
            value = value[int(key)]
        elif isinstance(value, Mapping):
            value = value[key]
        else:
            raise KeyError(path)
    return value
