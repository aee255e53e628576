"""The text of actions: `call`, `write` and `wait`."""

import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ska_elements.actions.condition import Condition, parse_condition
from ska_elements.actions.fields import FIELD, Fields, fill, is_given
from ska_elements.formula.tree import FormulaError
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name, matcher

EVENTS = ("Configure", "Scan", "Pause", "Continue", "EndScan", "EndObservation", "Abort", "Reset")
"""What a line of a subarray's or a capability's Actions can begin with."""
SETTLING_TIME = 3.0
LONGEST_WAIT = 86400

_EVENT_NAMES = {each.lower(): each for each in EVENTS} | {
    "end": "EndObservation",
    "obsreset": "Reset",
}
"""With the names that ElementSubarray has for two of the commands."""
_FORMS = {
    "call": "call DEVICES NAME [ARGUMENT...]",
    "write": "write DEVICES ATTRIBUTE VALUE",
    "wait": "wait FORMULA within DURATION [settle DURATION]",
}
_WAIT = re.compile(r"(.+)\swithin\s(.+?)(?:\ssettle\s(.+))?", re.IGNORECASE | re.DOTALL)
_QUOTED_OR_SEPARATOR = re.compile(
    r"""\\.|'[^']*'|"(?:\\.|[^"\\])*"|([;\n]|(?:,|\sthen\s)(?=\s*(?:call|write|wait)\s))""",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Wait:
    """What a `wait` waits for, and how long."""

    condition: Condition
    within: float
    settle: float
    """How long after an action a value may still be the one from before it."""


@dataclass(frozen=True, slots=True)
class Action:
    """A call, a write or a wait. A wait drives no device, so it has no devices, name or words."""

    verb: str
    devices: str = ""
    """A name, or a pattern with `*`."""
    name: str = ""
    words: tuple[str, ...] = ()
    wait: Wait | None = None
    event: str = ""
    """The observing command that it belongs to, if it is a line of Actions."""

    @property
    def writes(self) -> bool:
        return self.verb == "write"

    @property
    def fields(self) -> list[str]:
        """The paths of the fields that it uses."""
        if self.wait:
            return self.wait.condition.fields
        return [path for word in self.words for path in FIELD.findall(word)]

    @property
    def named_devices(self) -> list[str]:
        """The devices that it names, as opposed to those of a pattern."""
        names = self.wait.condition.devices if self.wait else [self.devices]
        return [name for name in names if not is_pattern(name)]

    @property
    def line(self) -> str:
        """The text that parses to this action again."""
        if wait := self.wait:
            settle = "" if wait.settle == SETTLING_TIME else f" settle {wait.settle:.10g}s"
            text = f"wait {wait.condition.text} within {wait.within:.10g}s{settle}"
        else:
            text = shlex.join([self.verb, self.devices, self.name, *self.words])
        return f"{self.event} {text}".lstrip()

    def select(self, devices: Iterable[str]) -> list[str]:
        """Those of some devices that it drives."""
        if is_pattern(self.devices):
            return list(filter(matcher([self.devices]), devices))
        return [self.devices] if self.devices and self.devices in devices else []

    def missing(self, fields: Fields) -> list[str]:
        """The paths of the fields that it uses and that are not given."""
        return [path for path in self.fields if not is_given(path, fields)]

    def fill(self, fields: Fields) -> list[Any]:
        """Its words, with the fields' values in them. For a wait, the values themselves."""
        words = [f"{{{path}}}" for path in self.fields] if self.wait else self.words
        return [fill(word, fields) for word in words]


def is_pattern(devices: str) -> bool:
    return "*" in devices or "?" in devices


def parse_action(text: str, *, fields: bool = False) -> Action:
    """Read one action, or raise ValueError. `{field}` is a mistake unless there are `fields`."""
    text = text.strip()
    verb, rest = _first_word(text)
    verb = verb.lower()
    action = _wait(rest) if verb == "wait" else _drive(verb, rest) if verb in _FORMS else None
    if action is None:
        form = _FORMS.get(verb) or ", or ".join(_FORMS.values())
        raise ValueError(f'"{text[:200]}" is not of the form {form}')
    if action.fields and not fields:
        raise ValueError(f"{{{action.fields[0]}}} has no value here; write the value itself")
    return action


def parse_actions(text: str, *, fields: bool = False) -> tuple[Action, ...]:
    """Read several actions."""
    return tuple(parse_action(piece, fields=fields) for piece in split_actions(text))


def split_actions(text: str) -> list[str]:
    """Part actions that are on lines of their own, or joined by `then`, a comma or `;`."""
    cuts = [match.span() for match in _QUOTED_OR_SEPARATOR.finditer(text) if match[1]]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    pieces = (text[start:end].strip().rstrip(",") for start, end in zip(starts, ends, strict=True))
    return [piece for piece in pieces if piece]


def parse_line(text: str) -> Action:
    """Read a line of Actions, which is an observing command's name and then an action."""
    event, rest = _first_word(text)
    known = _EVENT_NAMES.get(event.lower().rstrip(":"))
    if known is None:
        raise ValueError(f'"{event[:80]}" is not one of {", ".join(EVENTS)}')
    return replace(parse_action(rest, fields=True), event=known)


def action_devices(text: str) -> list[str]:
    """The devices that a line of Actions names."""
    return parse_line(text).named_devices


def _first_word(text: str) -> tuple[str, str]:
    first, rest = [*text.split(maxsplit=1), "", ""][:2]
    return first, rest


def _drive(verb: str, text: str) -> Action | None:
    try:
        devices, name, *words = shlex.split(text)
    except ValueError:
        return None
    if verb == "write" and not words:
        return None
    devices = devices.lower() if is_pattern(devices) else device_name(devices)
    return Action(verb, devices, name, tuple(words))


def _wait(text: str) -> Action | None:
    if not (match := _WAIT.fullmatch(text)):
        return None
    try:
        condition = parse_condition(match[1].strip())
    except FormulaError as error:
        raise ValueError(f"formula {error}") from None
    within = values.duration(0.001, LONGEST_WAIT)(match[2].strip())
    settle = values.duration(0, within)(match[3].strip()) if match[3] else SETTLING_TIME
    return Action("wait", wait=Wait(condition, within, settle))
