"""What an operator does to devices. Each call blocks."""

import contextlib
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import tango

from ska_elements.alarms import wire
from ska_elements.alarms.operations import DONE, UNSEEN, Outcome, notes
from ska_elements.alarms.rules.rule import shelf_duration
from ska_elements.console import typed
from ska_elements.console.access import Visitor
from ska_elements.model import ControlMode, ElementError
from ska_elements.model.tasks import ResultCode
from ska_elements.parsing.arguments import form_of
from ska_elements.parsing.text import unescaped
from ska_elements.protocols.katcp.operations import REQUEST, answer_lines, request_behind
from ska_elements.runtime.database import explain, is_unreachable
from ska_elements.runtime.proxies import device_proxy
from ska_elements.runtime.subscribe.channel import labels_of
from ska_elements.runtime.subscribe.results import wait_for_result

_ALARM_COMMANDS = {"acknowledge": "Ack", "shelve": "Shelve", "unshelve": "Unshelve"}
_MUTE_COMMANDS = {"mute": "MuteNotifications", "unmute": "UnmuteNotifications"}
_KINDS = (*_ALARM_COMMANDS, *_MUTE_COMMANDS, "write", "command")
_LONGEST_NAME = 64
_LONGEST_RESULT = 20_000
_TIMEOUT_MS = 10_000
_FOLLOW_SECONDS = 1
"""After this the page follows a long-running command."""


@dataclass(frozen=True, slots=True)
class Action:
    kind: str
    targets: dict[str, list[str]]
    """By device: one attribute or command, or alarms as `tag@occurrence`, as they were shown."""
    user: str
    value: str
    comment: str

    def __str__(self) -> str:
        targets = "; ".join(f"{name} {', '.join(items)}" for name, items in self.targets.items())
        return f"{self.kind} {targets}" + (f" with {self.value[:200]!r}" if self.value else "")


@dataclass(frozen=True, slots=True)
class Reply:
    text: str
    running: str = ""
    """The id of a long-running command that has not ended yet."""
    file: tuple[str, bytes] | None = None
    """An answer in bytes, and a name to save it under."""


def read_action(given: dict[str, Any], devices: Collection[str]) -> Action:
    """Check a browser's request. Only the devices that the console shows can be reached by it."""
    texts = [given.get(key, "") for key in ("kind", "user", "value", "comment")]
    targets = given.get("targets")
    if not (
        all(isinstance(text, str) for text in texts)
        and texts[0] in _KINDS
        and isinstance(targets, dict)
        and targets
        and all(isinstance(items, list) and items for items in targets.values())
        and all(_is_name(item) for items in targets.values() for item in items)
        and (texts[0] in _ALARM_COMMANDS or sum(map(len, targets.values())) == 1)
    ):
        raise ValueError("the request is not an action of the console")
    kind, user, value, comment = texts
    if not 0 < len(user.strip()) <= _LONGEST_NAME:
        raise ValueError(f"give your name, in at most {_LONGEST_NAME} characters")
    if unknown := [name for name in targets if name not in devices]:
        raise ValueError(f"{unknown[0][:200]} is not a device of this console")
    return Action(kind, targets, " ".join(user.split()), value, comment)


def perform(action: Action, visitor: Visitor) -> Reply:
    """Say how it went, with what a command answered. Raise ElementError if any device failed."""
    answers, failures = [], []
    with tango.EnsureOmniThread():
        for name, items in action.targets.items():
            try:
                answers.append(_perform(action, visitor, name, items))
            except tango.DevFailed as error:
                failures.append(f"{name}: {unescaped(explain(error))}")
            except (ValueError, TypeError, ElementError) as error:
                failures.append(f"{name}: {error}")
    if action.kind in _ALARM_COMMANDS:
        outcomes = [Outcome(**fields) for answer in answers for fields in json.loads(answer.text)]
        return Reply(_alarm_result(outcomes, failures))
    if failures:
        raise ElementError("Failed", failures[0])
    return answers[0]


def _alarm_result(outcomes: list[Outcome], failures: list[str]) -> str:
    results = [outcome.result for outcome in outcomes]
    lines, done = failures + notes(outcomes), results.count(DONE)
    if not failures and UNSEEN not in results and done:
        return "\n".join(["Done.", *lines])
    if done:
        lines.append(f"Done for the {done:,} other{'s' * (done > 1)}.")
    raise ElementError("Failed", "\n".join(lines))


def _perform(action: Action, visitor: Visitor, name: str, items: list[str]) -> Reply:
    proxy = device_proxy(name)
    proxy.ping()
    # Otherwise Tango sends a call again when its connection breaks.
    proxy.set_transparency_reconnection(False)
    if not visitor.is_local:
        _refuse_if_local(proxy, visitor)
    argument: Any
    request = None
    if action.kind == "write":
        info = proxy.get_attribute_config(items[0])
        element, rank = form_of(type_name(info.data_type), int(info.data_format))
        call, target = proxy.write_attribute, info
        argument = typed.read(action.value, element, rank, labels_of(info))
        typed.check_range(argument, info.min_value, info.max_value)
    elif action.kind == "command":
        info = proxy.command_query(items[0])
        element, rank = form_of(type_name(info.in_type))
        call, target = proxy.command_inout, items[0]
        if element == "String" and _is_alarm_handler(proxy):
            lines = list(map(wire.encoded, action.value.splitlines()))
            argument = lines if rank else wire.encoded(action.value)
        else:
            argument = typed.read(action.value, element, rank)
        # A KATCP request's own command returns the reply, which is often only a count of informs.
        if request := request_behind(info.out_type_desc):
            target, argument = REQUEST.name, [request, *argument]
    elif action.kind in _MUTE_COMMANDS:
        element, rank = "String", 1
        call, target = proxy.command_inout, _MUTE_COMMANDS[action.kind]
        argument = _signature(action, visitor)
    else:
        element, rank = "String", 1
        call, target = proxy.command_inout, "Operate"
        argument = [_ALARM_COMMANDS[action.kind], *items, *_signature(action, visitor)]
    if element == "State" and not rank:
        argument = tango.DevState(argument)
    proxy.set_timeout_millis(_TIMEOUT_MS)
    try:
        reply = call(target, argument)
    except tango.DevFailed as error:
        if not is_unreachable(error):
            raise
        unknown = f"{explain(error)}, so the outcome is unknown; look before you try again"
        raise ElementError("OutcomeUnknown", unknown) from None
    if action.kind in _ALARM_COMMANDS:
        return Reply(str(reply))
    if request:
        reply = answer_lines(request, reply)
    if _is_long_running(proxy, reply):
        return _follow(proxy, reply)
    if isinstance(reply, np.ndarray) and reply.dtype == np.uint8:
        return _as_file([name, items[0], action.value[:20]], reply.tobytes())
    return Reply(f"Done.\n{_result_text(reply)}".strip())


def _as_file(words: list[str], content: bytes) -> Reply:
    if not content:
        return Reply("Done.\nThe answer is empty.")
    stem = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(words)).strip("-")
    name = f"{stem}.{'log' if words[1].lower() == 'getlogfile' else 'bin'}"
    return Reply(f"Done, with {len(content):,} bytes.", file=(name, content))


def _is_alarm_handler(proxy: Any) -> bool:
    return {"GetJournal", "Operate"} <= {*proxy.get_command_list()}


def _is_long_running(proxy: Any, reply: Any) -> bool:
    """Whether a reply is SKA's result code and text, from a device that reports results."""
    match reply:
        case [np.ndarray() as codes, [str()]] if len(codes) == 1 and codes[0] in tuple(ResultCode):
            with contextlib.suppress(tango.DevFailed):
                return bool(proxy.get_attribute_config("lrcFinished"))
    return False


def _follow(proxy: Any, reply: Any) -> Reply:
    try:
        result = wait_for_result(proxy, reply, _FOLLOW_SECONDS)
    except TimeoutError:
        return Reply("Accepted. It has not ended yet.", running=str(reply[1][0]))
    if result.code is not ResultCode.OK:
        raise ElementError("Failed", f"{result.code.name}: {result.message}")
    return Reply(f"Done.\n{_result_text(result.message)}".strip())


def type_name(number: int) -> str:
    return str(tango.CmdArgType(number).name)


def _refuse_if_local(proxy: Any, visitor: Visitor) -> None:
    """The device sees only the console's address, so the console must speak for the browser's."""
    try:
        mode = proxy.read_attribute("controlMode").value
    except tango.DevFailed as error:
        if any(item.reason == "API_AttrNotFound" for item in error.args):
            return
        raise
    if mode is None or mode == ControlMode.LOCAL or str(mode).upper() == "LOCAL":
        said = "cannot be read" if mode is None else "is LOCAL"
        raise ElementError("NotAllowed", f"controlMode {said}, and {visitor.origin} is remote")


def _signature(action: Action, visitor: Visitor) -> list[str]:
    # The handler adds the address that it sees, which is the console's.
    items = [f"user={action.user} (browser {visitor.origin})", f"comment={action.comment}"]
    if action.kind in ("shelve", "mute") and action.value.strip():
        items.append(f"duration={shelf_duration(action.value)}s")
    elif action.kind == "mute":
        raise ValueError("say for how long, such as 2h")
    return list(map(wire.encoded, items))


def _is_name(item: object) -> bool:
    # A handler would take an item with = for an option, such as another user's name.
    return isinstance(item, str) and item.isascii() and item.isprintable() and "=" not in item


def _result_text(result: Any) -> str:
    if result is None:
        return ""
    if isinstance(result, list | tuple):
        text = "\n".join(map(_result_text, result))
    else:
        text = str(result.tolist() if hasattr(result, "tolist") else result)
    return text if len(text) <= _LONGEST_RESULT else f"{text[:_LONGEST_RESULT]}…"
