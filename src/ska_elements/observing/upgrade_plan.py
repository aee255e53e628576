"""What an Upgrade is asked for, and which of the declared actions each device gets."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ska_elements.actions.fields import Fields
from ska_elements.actions.language import Action, is_pattern, parse_action
from ska_elements.observing.power import name_or_pattern
from ska_elements.parsing.documents import read_document
from ska_elements.parsing.names import matcher
from ska_elements.parsing.text import suggestion

_DEVICE = "{device}"
_ANY_DEVICE = "the/upgraded/device"
_FORM = '{"devices": ["a/b/c"], "version": "1.2"}'
_LONGEST_VERSION = 200


@dataclass(frozen=True, slots=True)
class Plan:
    """One Upgrade."""

    version: str
    fields: Fields
    actions: dict[str, list[Action]]
    """For each device, in the order of their turns."""


def upgrade_line(text: str) -> str:
    """Check a line of UpgradeActions. It stays text until its device is known."""
    _for_device(text, _ANY_DEVICE)
    return text


def upgrade_devices(text: str) -> list[str]:
    """The devices that a line of UpgradeActions names."""
    return [name for name in _for_device(text, _ANY_DEVICE).named_devices if name != _ANY_DEVICE]


def read_plan(text: str, lines: Sequence[str], children: Collection[str]) -> Plan:
    """Read the argument of Upgrade, and raise ValueError for all that can be known beforehand."""
    fields = read_document(text)
    version, wanted = fields.get("version"), fields.pop("devices", None)
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not (wanted and isinstance(wanted, list) and all(isinstance(n, str) for n in wanted)):
        raise ValueError(f"devices: give names or patterns, as in {_FORM}")
    # As a number, 1.10 would be 1.1.
    if not isinstance(version, str) or not 0 < len(version.strip()) <= _LONGEST_VERSION:
        raise ValueError(f"version: give text of 1 to {_LONGEST_VERSION} characters, as in {_FORM}")
    fields["version"] = version = version.strip()
    devices = dict.fromkeys(name for each in wanted for name in _select(each, children))
    plan = Plan(version, fields, {name: _actions(lines, name, children) for name in devices})
    actions = [action for each in plan.actions.values() for action in each]
    if missing := [path for action in actions for path in action.missing(fields)]:
        raise ValueError(f"{missing[0]}: UpgradeActions needs it, and it was not given")
    used = {"version", *(path.split(".")[0] for action in actions for path in action.fields)}
    if unused := [key for key in fields if key not in used]:
        raise ValueError(f"{unused[0][:100]}: no action uses it{suggestion(unused[0], used)}")
    return plan


def _select(text: str, children: Collection[str]) -> list[str]:
    wanted = name_or_pattern(text.strip())
    if found := list(filter(matcher([wanted]), children)):
        return found
    hint = suggestion(wanted, children)
    raise ValueError(f"{wanted[:200]} is not a child, or is MonitorOnly{hint}")


def _for_device(line: str, device: str) -> Action:
    # A device's name has no spaces or quotes, so it cannot change how the line is read.
    return parse_action(line.replace(_DEVICE, device), fields=True)


def _actions(lines: Sequence[str], device: str, children: Collection[str]) -> list[Action]:
    """Leave out the lines that are meant for other children, which are not in MAINTENANCE."""
    actions = []
    for line in lines:
        action = _for_device(line, device)
        named = action.wait.condition.devices if action.wait else [action.devices]
        if not all(matcher([each])(device) for each in named if is_pattern(each)):
            continue
        if _DEVICE in line or action.devices == device or action.devices not in children:
            actions.append(action)
    if all(action.wait for action in actions):
        raise ValueError(f"UpgradeActions has no call or write for {device}")
    return actions
