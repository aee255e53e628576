"""The actions that set an instrument up on each connection: their text, order and retries."""

import asyncio
import contextlib
import logging
import re
from collections.abc import Callable, Sequence
from typing import Protocol

from ska_elements.actions.language import Action, parse_action, split_actions
from ska_elements.model import ElementError, Health, HealthState

FIRST_PAUSE = 0.5
LONGEST_PAUSE = 10.0
ANY_BRIDGE = "this/bridge/itself"
"""Stands for the bridge in a parsed line, which a whole class of bridges may share."""

_TARGET = re.compile(r"(?P<verb>call|write)\s+(?:self\s+|(?=[^\s/]+(?:\s|$)))\??", re.IGNORECASE)
_TEXT_OR_SELF = re.compile(r"""('[^']*'|"[^"]*")|(?<![\w/.-])self/(?=\w+(?![\w/.-]*/))""", re.I)


def parse_on_connect(text: str) -> tuple[Action, ...]:
    """Read a line. An action that names no device, or names `self`, is for ANY_BRIDGE."""
    actions = []
    for piece in split_actions(text):
        if target := _TARGET.match(piece):
            rest = piece[target.end() :]
            if not re.match(r"""["']?[\w+]""", rest):
                raise ValueError(f'"{piece[:200]}" names no operation or attribute')
            piece = f"{target['verb']} {ANY_BRIDGE} {rest}"
        elif piece.lower().startswith("wait"):
            piece = _TEXT_OR_SELF.sub(lambda match: match[1] or f"{ANY_BRIDGE}/", piece)
        try:
            actions.append(parse_action(piece))
        except ValueError as error:
            raise ValueError(str(error).replace(ANY_BRIDGE, "self")) from None
    return tuple(actions)


def for_bridge(action: Action, bridge: str) -> Action:
    """Put a bridge's own name into an action."""
    return parse_action(action.line.replace(ANY_BRIDGE, bridge.lower()))


class Performer(Protocol):
    """Carries out actions for one bridge."""

    async def perform(self, action: Action) -> None:
        """Return when the action has succeeded, or raise ElementError or ValueError."""

    def part_of(self, action: Action) -> str:
        """Name the part of the instrument that an action goes to, as `Client.part_for` does."""


class OnConnect:
    """Carries out the actions in order until all have succeeded. Use it on the client's loop.

    What has succeeded on a connection is not sent again, since an instrument may refuse a second
    INI. A retry begins with the action that failed or, for a `wait`, with the one before it.
    """

    def __init__(
        self, actions: Sequence[Action], performer: Performer, log: logging.Logger
    ) -> None:
        self._actions, self._performer, self._log = actions, performer, log
        self._pending = set(range(len(actions)))
        self._failure = ""
        self._retry_now = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def is_done(self) -> bool:
        return not self._pending

    @property
    def health(self) -> Health:
        """How it stands. A failure shows until the action that failed has succeeded."""
        if self.is_done:
            return Health()
        if self._failure:
            return Health(HealthState.FAILED, (self._failure,))
        doing = self._actions[min(self._pending)].line
        return Health(HealthState.UNKNOWN, (f"OnConnect is at {doing}",))

    def require(self, part: str = "") -> None:
        """Have the actions done anew at the next `start`: all, or those for one part."""
        if not part:
            if self._task:
                self._task.cancel()
            self._task, self._failure = None, ""
            self._pending = set(range(len(self._actions)))
            return
        is_for_part = False
        for index, action in enumerate(self._actions):
            if not action.wait:  # A wait goes with the action before it.
                is_for_part = self._performer.part_of(action) == part
            if is_for_part:
                self._pending.add(index)
                self._retry_now.set()

    def replace(self, actions: Sequence[Action]) -> None:
        """Go over to other actions, which are all done at the next `start`."""
        self._actions = actions
        self.require()

    def start(self, changed: Callable[[], None]) -> None:
        """Begin on what is still to do. `changed` is called when `health` may have changed."""
        if self._pending and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._run(changed))

    async def _run(self, changed: Callable[[], None]) -> None:
        pause, failed_at = FIRST_PAUSE, -1
        while self._pending:
            self._retry_now.clear()
            index = min(self._pending)
            if failure := await self._attempt(self._actions[index]):
                if failure != self._failure:
                    self._log.warning("%s", failure)
                self._failure, failed_at = failure, index
                self._pending.update(range(self._retry_from(index), index))
                changed()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._retry_now.wait()
                pause = min(2 * pause, LONGEST_PAUSE)
                continue
            self._pending.discard(index)
            if index == failed_at:
                self._failure, pause = "", FIRST_PAUSE
            changed()
        self._log.info("OnConnect has succeeded")

    async def _attempt(self, action: Action) -> str:
        """Carry out one action, and say what went wrong, if anything did."""
        try:
            await self._performer.perform(action)
            return ""
        except (ElementError, ValueError, OSError) as error:
            why = str(error)
        except Exception as error:
            self._log.exception("OnConnect met an internal error")
            why = repr(error)
        return f"OnConnect failed at {action.line}, and is tried again: {why}"

    def _retry_from(self, index: int) -> int:
        while index and self._actions[index].wait:
            index -= 1
        return index
