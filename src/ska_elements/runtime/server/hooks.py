"""Runs our own `start` and `activate` exactly once, whether or not an override calls `super()`.

An override that calls `super().start(stack)` decides when ours runs, since it may have to prepare
something first. For one that does not, ours runs first, so that it finds the base class ready.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

Hook = Callable[[object, ExitStack], None]

_HOOKS = ("start", "activate")
_DONE = "_hooks_done"

_ours: set[Hook] = set()


def prepare(members: dict[str, Any]) -> None:
    """Make a second call harmless, for the hooks among the members of a class of ours."""
    if members.get("__module__", "").startswith("ska_elements."):
        members.update({name: _once(members[name]) for name in _HOOKS if name in members})


def run(device: object, name: str, stack: ExitStack) -> None:
    """Call a device's `start` or `activate`."""
    hooks: list[Hook] = [vars(cls)[name] for cls in type(device).__mro__ if name in vars(cls)]
    ours = next(hook for hook in hooks if hook in _ours)
    vars(device)[_DONE] = set()
    if not all(_calls_super(override, name) for override in hooks[: hooks.index(ours)]):
        ours(device, stack)
    hooks[0](device, stack)
    ours(device, stack)  # The override may have returned before it came to its call.


def _once(hook: Hook) -> Hook:
    @functools.wraps(hook)
    def once(device: object, stack: ExitStack) -> None:
        if hook not in (done := vars(device)[_DONE]):
            done.add(hook)
            hook(device, stack)

    _ours.add(once)
    return once


def _calls_super(override: Hook, name: str) -> bool:
    code = getattr(inspect.unwrap(override), "__code__", None)
    return code is not None and {"super", name} <= set(code.co_names)
