"""The declared mapping from a command's fields to other devices' writes and commands."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ska_elements.parsing.names import device_name, matcher

EVENTS = ("Configure", "Scan", "Pause", "Continue", "EndScan", "EndObservation", "Abort", "Reset")
_FORM = "COMMAND write DEVICES ATTRIBUTE VALUE, or COMMAND call DEVICES NAME [ARGUMENT...]"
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

    @property
    def line(self) -> str:
        """The text from which `parse_action` makes this action again."""
        verb = "write" if self.writes else "call"
        return shlex.join([self.event, verb, self.devices, self.name, *self.words])

    def select(self, devices: Iterable[str]) -> list[str]:
        """Those of some devices that it is for."""
        if "*" in self.devices or "?" in self.devices:
            return list(filter(matcher([self.devices]), devices))
        return [self.devices] if self.devices in devices else []

    def missing(self, fields: Mapping[str, Any]) -> list[str]:
        """The paths of the fields that it uses and that are not given."""
        return [path for path in self.fields if not _is_given(path, fields)]

    def fill(self, fields: Mapping[str, Any]) -> list[Any]:
        """Its words, with the fields' values in them."""
        return [_fill(word, fields) for word in self.words]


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
