"""An alarm's rule, and Elettra's Load string for it."""

import functools
import re
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ska_elements.actions.language import Action, is_pattern, parse_action, parse_actions
from ska_elements.alarms.names import NOT_ALARMS, attribute_of, key_of
from ska_elements.formula.compiler import Formula, clearing, parse
from ska_elements.parsing import values
from ska_elements.parsing.names import command_name
from ska_elements.parsing.text import suggestion

MAX_RULE_LENGTH = 32_768
MAX_TEXT = 2000
MAX_DURATION = 366 * 86400
PRIORITIES = ("highest", "high", "fault", "medium", "warning", "low", "lowest", "log")
"""Elettra's, the most urgent first."""
BANDS = dict(zip(PRIORITIES, 3 * ["high"] + 2 * ["medium"] + 3 * ["low"], strict=True))
"""Those eight, as the three that ISA-18.2 counts, and that a display can tell apart."""
PROTECTION_FIELDS = ("protect", "safe_when", "safe_within", "protect_if_blind")

_BARE_WORD = re.compile(r"(?<![\w/.])[a-z_]\w*+(?![/.(])")
_CONDITIONS = ("formula", "clear", "suppress")
_SEPARATOR = re.compile(r"(\\;|;;|;)")


@dataclass(frozen=True, slots=True)
class Rule:
    """Durations are in seconds. Two rules are equal when they were written alike."""

    written: tuple[tuple[str, str], ...]
    tag: str
    formula: Formula = field(compare=False)
    clear: Formula | None = field(default=None, compare=False)
    suppress: Formula | None = field(default=None, compare=False)
    on_delay: float = 0
    off_delay: float = 0
    deadband: float = 0
    latch: bool = False
    priority: str = "medium"
    shlvd_time: float = 3600
    group: tuple[str, ...] = ()
    message: str = ""
    cause: str = ""
    response: str = ""
    url: str = ""
    on_command: str = ""
    off_command: str = ""
    enabled: bool = True
    protect: tuple[Action, ...] = field(default=(), compare=False)
    safe_when: Formula | None = field(default=None, compare=False)
    safe_within: float = 60
    protect_if_blind: bool = True
    """A storm is just when an anemometer fails, so not knowing counts as danger."""
    is_built_in: bool = False

    @property
    def key(self) -> str:
        return key_of(self.tag)

    @property
    def formulas(self) -> list[Formula]:
        formulas = (self.formula, self.clear, self.suppress, self.safe_when)
        return [formula for formula in formulas if formula]

    @property
    def actions(self) -> list[Action]:
        """All that it may do to other devices."""
        commands = (command_action(text) for text in (self.on_command, self.off_command) if text)
        return [*commands, *self.protect]

    @property
    def alarms(self) -> set[str]:
        """The keys of the other alarms that it refers to."""
        return {name for formula in self.formulas for name in formula.alarms} - {self.key}

    @property
    def devices(self) -> list[str]:
        commands = [name for action in self.actions for name in action.named_devices]
        named = [device for formula in self.formulas for device in formula.devices]
        return list(dict.fromkeys(named + commands))

    @property
    def text(self) -> str:
        return join_fields(self.written)


def split_fields(text: str) -> Iterator[str]:
    r"""Split at semicolons. `\;` and `;;` stand for a semicolon itself."""
    pieces = []
    for piece in (*_SEPARATOR.split(text), ";"):
        if piece != ";":
            pieces.append(";" if piece in ("\\;", ";;") else piece)
            continue
        if whole := "".join(pieces).strip():
            yield whole
        pieces = []


def join_fields(fields: Iterable[tuple[str, str]]) -> str:
    escaped = ((key, value.replace(";", "\\;")) for key, value in fields)
    # Without the space, a final backslash would escape the separator.
    return ";".join(
        f"{key}={text} " if text[-1:] == "\\" else f"{key}={text}" for key, text in escaped
    )


def read_fields(text: str) -> list[tuple[str, str]]:
    if len(text) > MAX_RULE_LENGTH:
        raise ValueError(f"a rule has at most {MAX_RULE_LENGTH:,} characters")
    fields = []
    for item in split_fields(text):
        key, equals, value = item.partition("=")
        if not equals:
            raise ValueError(rf'"{item[:60]}" is not key=value; write a semicolon in text as \;')
        fields.append((key, value))
    return fields


def parse_rule(text: str) -> Rule:
    """Read `tag=...;formula=...`."""
    return make_rule(read_fields(text))


def field_name(heading: str) -> str:
    """Read a key as people write it: `On delay`, `on-delay`, `Expected response`."""
    name = re.sub(r"[\s_-]+", "_", heading.strip().lower())
    return _SYNONYMS.get(name, name)


class RuleError(ValueError):
    """A mistake in one field of a rule."""

    def __init__(self, tag: str, key: str, cause: str) -> None:
        super().__init__(f"rule {tag[:80]}: {cause}" if tag else cause)
        self.tag, self.key = tag, key


def make_rule(fields: Iterable[tuple[str, str]], tags: Container[str] = ()) -> Rule:
    """Build a rule from its fields' text. An empty field has its default. `among` gives `tags`."""
    pairs = [(field_name(key), text.strip()) for key, text in fields]
    tag = dict(pairs).get("tag", "")
    if len(actions := [text for key, text in pairs if key == "protect"]) > 1:
        pairs = [pair for pair in pairs if pair[0] != "protect"]
        pairs.append(("protect", "; ".join(filter(None, actions))))
    written: dict[str, str] = {}
    parsed: dict[str, Any] = {}
    for key, text in pairs:
        if key not in FIELDS:
            raise RuleError(tag, key, f'there is no field "{key[:60]}"{suggestion(key, FIELDS)}')
        if key in written:
            raise RuleError(tag, key, f"{key} is given twice")
        if text:
            try:
                written[key] = text
                parsed[key] = _formula(text, tags) if key in _CONDITIONS else FIELDS[key](text)
            except ValueError as error:
                raise RuleError(tag, key, f"{key} {error}") from None
    for key in ("tag", "formula"):
        if key not in parsed:
            raise RuleError(tag, key, f"{key} is missing")
    if "safe_when" in parsed and "protect" not in parsed:
        raise RuleError(tag, "safe_when", "safe_when confirms the actions of protect; give those")
    if parsed.get("deadband"):
        if "clear" in parsed:
            raise RuleError(tag, "deadband", "give deadband or clear, not both")
        try:
            parsed["clear"] = clearing(parsed["formula"], parsed["deadband"])
        except ValueError as error:
            raise RuleError(tag, "deadband", f"deadband {error}") from None
    return Rule(tuple((key, written[key]) for key in FIELDS if key in written), **parsed)


def built_in_rule(fields: dict[str, str]) -> Rule:
    return replace(make_rule(fields.items()), is_built_in=True)


def among(rule: Rule, keys: Container[str]) -> Rule:
    """Read a rule's bare words again, now that the keys of its handler's alarms are known."""
    formulas = (each for each in (rule.formula, rule.clear, rule.suppress) if each)
    words = {word for each in formulas for word in _BARE_WORD.findall(each.text.lower())}
    tags = {word for word in words if word in keys}
    if len(rule.formula.inputs) == 1:
        tags.discard(rule.key)  # In `tag=Flow;formula=flow < 1`, it is not the rule itself.
    return make_rule(rule.written, tags) if tags else rule


_delay = values.duration(0, MAX_DURATION)
shelf_duration = values.duration(0, MAX_DURATION, unit=60)
"""As in Elettra's handler, a bare number is minutes."""


def _shelf(text: str) -> float:
    seconds = shelf_duration(text.removeprefix("-"))
    return 0 if text.startswith("-") else seconds


def _tag(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,100}", text):
        raise ValueError('takes up to 100 letters, digits, ".", "_" and "-"')
    if attribute_of(text).lower() in NOT_ALARMS:
        raise ValueError(f"is taken: {attribute_of(text)} is one of the handler's own attributes")
    return text


def _formula(text: str, tags: Container[str] = ()) -> Formula:
    return parse(text, alarms=True, tags=tags)


def _priority(text: str) -> str:
    if text.lower() not in PRIORITIES:
        raise ValueError(f'"{text[:40]}" is not one of {", ".join(PRIORITIES)}')
    return text.lower()


def _groups(text: str) -> tuple[str, ...]:
    names = (name.strip().lower() for name in re.split(r"[|,]", _text(text)))
    return tuple(dict.fromkeys(name for name in names if name not in ("", "none", "gr_none")))


def _text(text: str) -> str:
    if len(text) > MAX_TEXT:
        raise ValueError(f"has more than {MAX_TEXT} characters")
    return text


@functools.lru_cache(1024)
def command_action(text: str) -> Action:
    """Read `domain/family/member/Command [ARGUMENT...]`, or one `call` or `write`."""
    first, *words = text.split(maxsplit=1)
    if "/" in first or not words:
        device, _, command = command_name(first).rpartition("/")
        text = " ".join(["call", device, command, *words])
    if len(parse_actions(text)) > 1 or (action := parse_action(text)).wait:
        raise ValueError("takes one call or write; give more as protect")
    if is_pattern(action.devices):
        raise ValueError("takes one device; give a pattern as protect")
    return action


def _command(text: str) -> str:
    # What is kept has no alias in it, since the cache would outlast a change of the alias.
    action = command_action.__wrapped__(_text(text))
    if len(text.split()) == 1:
        return f"{action.devices}/{action.name}"
    return text if action.devices in text.lower() else action.line


def _actions(text: str) -> tuple[Action, ...]:
    actions = parse_actions(_text(text))
    if all(action.wait for action in actions):
        raise ValueError("needs a call or a write")
    return actions


def _confirmation(text: str) -> Formula:
    formula = parse(text)
    if not formula.inputs:
        raise ValueError("reads no attribute, so it would confirm nothing")
    return formula


FIELDS: dict[str, Callable[[str], Any]] = {
    "tag": _tag,
    "formula": _formula,
    "on_delay": _delay,
    "off_delay": _delay,
    "priority": _priority,
    "shlvd_time": _shelf,
    "group": _groups,
    "message": _text,
    "url": _text,
    "on_command": _command,
    "off_command": _command,
    "enabled": values.boolean,
    "deadband": values.number(0, 1e300),
    "clear": _formula,
    "latch": values.boolean,
    "suppress": _formula,
    "cause": _text,
    "response": _text,
    "protect": _actions,
    "safe_when": _confirmation,
    "safe_within": values.duration(0.1, 86400),
    "protect_if_blind": values.boolean,
}
_SYNONYMS = {"groups": "group", "latching": "latch", "expected_response": "response"}


def load_string(rule: Rule, enabled: bool) -> str:
    """Write a rule with all of Elettra's fields, as SearchAlarm does."""
    return join_fields(described(rule, enabled).items())


def described(rule: Rule, enabled: bool) -> dict[str, str]:
    """Give each of Elettra's fields in Elettra's units, and those of ours that are set."""
    return {
        "tag": rule.tag,
        "formula": rule.formula.text,
        "on_delay": f"{rule.on_delay:.12g}",
        "off_delay": f"{rule.off_delay:.12g}",
        "priority": rule.priority,
        "shlvd_time": f"{rule.shlvd_time / 60:.12g}",
        "group": "|".join(rule.group) or "none",
        "message": rule.message,
        "url": rule.url,
        "on_command": rule.on_command,
        "off_command": rule.off_command,
        "enabled": str(int(enabled)),
        **{key: text for key, text in rule.written if key in _OURS},
    }


_OURS = ("deadband", "clear", "latch", "suppress", "cause", "response", *PROTECTION_FIELDS)
