"""Turns the declared actions into the steps of one command."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ska_elements.actions.language import Action
from ska_elements.actions.scope import Scope
from ska_elements.model.errors import ElementError

INCIDENTAL = ("id", "resources")
"""Fields that set nothing, so that no line has to take them."""


@dataclass(frozen=True, slots=True)
class Step:
    """An action for one device, with its values filled in. A wait has a scope and no device."""

    device: str
    action: Action
    words: list[Any] = field(hash=False)
    scope: Scope | None = field(default=None, compare=False)

    @property
    def devices(self) -> list[str]:
        """The device that it drives, or those that it waits for."""
        if self.action.wait and self.scope:
            return self.scope.devices_of(self.action.wait.condition)
        return [self.device]


def plan(
    actions: Sequence[Action],
    event: str,
    fields: Mapping[str, Any],
    devices: Sequence[str],
    only: Action | None = None,
) -> list[Step]:
    """List a command's steps, or those of `only` one line, in the order of the lines.

    A line is left out if one of its fields is not given. So is a wait for a device that the command
    would drive, but that is not among `devices`.
    """
    scope, unchecked = Scope(fields, devices, actions), []
    steps = []
    reached: set[str] = set()
    reasons: dict[str, str] = {}
    for action in [only] if only else actions:
        if action.event != event:
            continue
        missing = action.missing(fields)
        given = [path for path in action.fields if path not in missing]
        if action.wait:
            absent = set(action.named_devices).difference(devices)
            if any(scope.is_driven(name, event) for name in absent):
                continue
            if not missing:
                steps.append(Step("", action, action.fill(fields), scope))
            elif asked := [path for path in given if path not in INCIDENTAL]:
                unchecked.append(f"{asked[0]}: its wait needs {', '.join(missing)} too")
        elif missing:
            reason = f"it needs {', '.join(missing)} too"
            reasons = {path: reason for path in given if path not in INCIDENTAL} | reasons
        elif targets := action.select(devices):
            words = action.fill(fields)
            steps += [Step(device, action, words) for device in targets]
            reached.update(given)
        else:
            reason = "no assigned device that is in service takes it"
            reasons |= {path: reason for path in given if path not in INCIDENTAL}
    # A setting that reaches nothing must not pass for one that was made.
    lost = [f"{path}: {reason}" for path, reason in reasons.items() if path not in reached]
    if (lost or unchecked) and event in ("Configure", "Scan"):
        raise ElementError("NotAvailable", "; ".join(lost or unchecked))
    return steps


def changed(old: Sequence[Step], new: Sequence[Step], named: Mapping[str, Any]) -> set[str]:
    """Name the devices whose steps differ, or use a field that is `named`.

    A named field counts even with its old value, since the device may have moved since.
    """
    before = by_device(old)
    return {
        device
        for device, steps in by_device(new).items()
        if steps != before.get(device)
        or any(len(step.action.missing(named)) < len(step.action.fields) for step in steps)
    }


def by_device(steps: Iterable[Step]) -> dict[str, list[Step]]:
    """Give each device its steps, in order. Waits are left out."""
    sequences: dict[str, list[Step]] = {}
    for step in steps:
        if not step.action.wait:
            sequences.setdefault(step.device, []).append(step)
    return sequences
