"""The way to the devices that rules act on, made ready before it is needed."""

import contextlib
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

import tango

from ska_elements.actions.devices import Failures, Jobs
from ska_elements.actions.language import Action, is_pattern
from ska_elements.model import ElementError, HealthState, Task
from ska_elements.model.tasks import ResultCode
from ska_elements.parsing.text import suggestion
from ska_elements.runtime.subscribe.conversion import to_argument, to_value
from ska_elements.runtime.subscribe.remote import Refused, Remote, unknown_without_reply
from ska_elements.runtime.subscribe.results import wait_for_result
from ska_elements.runtime.text import escaped


class Errand(Task):
    """Work that a rule asked for. `patience` is how long a long-running command is followed."""

    def __init__(self, name: str, patience: float) -> None:
        super().__init__(name, time.time())
        self.patience = patience

    def abandon(self) -> None:
        self._abort("it is no longer wanted")


class ReadyRemote(Remote):
    """Keeps what `faults` has learnt, so that a command is then a single call.

    Unlike a subarray's, its commands wait for no other to the same device, and are never
    cancelled: a dish that is on its way to stow must not be stopped by a restart of the handler.
    """

    def __init__(self) -> None:
        super().__init__(timeout=0)
        self._commands: dict[tuple[str, str], Any] = {}
        self._matches: dict[str, list[str]] = {}

    def faults(self, device: str, actions: Collection[Action]) -> dict[Action, str]:
        """Say why a device, or those of a pattern, cannot take some actions. Nothing is sent."""
        try:
            if is_pattern(device):
                self._matches[device] = super().find(device)
        except ElementError as error:
            if device not in self._matches:
                return dict.fromkeys(actions, f"{device}: {error}")
        if not (names := self._matches.get(device, [device])):
            return dict.fromkeys(actions, f"no device matches {device}")
        found: dict[Action, str] = {}
        for name in names:
            try:
                with self.proxy(name) as proxy:
                    state = proxy.state()
                    if cause := self._unready(name, state):
                        found = dict.fromkeys(actions, cause) | found
                    if cause or state in (tango.DevState.DISABLE, tango.DevState.INIT):
                        continue
                    for action in actions:
                        if fault := self._fault(name, proxy, action):
                            found.setdefault(action, fault)
            except ElementError as error:
                found = dict.fromkeys(actions, f"{name}: {error}") | found
        return found

    def find(self, pattern: str) -> list[str]:
        return self._matches.get(pattern) or super().find(pattern)

    def in_parallel(
        self, task: Task, jobs: Jobs, on_end: Callable[..., None] = lambda name, error: None
    ) -> Failures:
        if len(jobs) != 1:
            return super().in_parallel(task, jobs, on_end)
        ((name, job),) = jobs.items()
        try:
            job()  # In this thread, since starting another would take as long as the call.
        except ElementError as error:
            return {name: error}
        except ValueError as error:
            return {name: ElementError("Failed", str(error))}
        return {}

    def _call(self, task: Task, device: str, name: str, words: Sequence[Any]) -> None:
        assert isinstance(task, Errand)
        task.check()
        try:
            if reply := self.send(device, name, words):
                self.follow(task, device, reply)
        finally:
            self.last_action = time.monotonic()

    def send(self, device: str, name: str, words: Sequence[Any], text: str = "") -> Any:
        """Call a command, and give its reply if there is a result to follow.

        `text` is for a command that takes one string and is given no words.
        """
        with self.proxy(device) as proxy:
            # It is put back only after success, since the device may have changed.
            info = self._commands.pop((device, name), None) or proxy.command_query(name)
            if text and not words and info.in_type == tango.CmdArgType.DevString:
                words = [escaped(text)]
            data = tango.DeviceData()
            for argument in to_argument(name, info.in_type, words):
                data.insert(info.in_type, argument)
            with unknown_without_reply(name):
                reply = proxy.command_inout(name, data)
        self._commands[device, name] = info
        if info.out_type != tango.CmdArgType.DevVarLongStringArray or len(reply[0]) != 1:
            return None
        return reply if reply[0][0] in tuple(ResultCode)[1:] else None

    def follow(self, task: Errand, device: str, reply: Any) -> None:
        """Wait for a command's result, and raise ElementError unless it is OK."""
        try:
            with self.proxy(device) as proxy:
                code, message = wait_for_result(proxy, reply, task.patience, sleep=task.sleep)
        except TimeoutError as why:
            raise ElementError("OutcomeUnknown", f"{why}; outcome unknown") from None
        if code is not ResultCode.OK:
            is_refusal = code in (ResultCode.REJECTED, ResultCode.NOT_ALLOWED)
            raise (Refused if is_refusal else ElementError)(
                "Failed", f"it answered {code.name}: {message}"
            )

    def _unready(self, device: str, state: Any) -> str:
        """Say why a bridge refuses all commands: it has no link, or its OnConnect fails.

        The State alone does not tell. INIT may be a start, and many devices never leave UNKNOWN.
        """
        if state not in (tango.DevState.INIT, tango.DevState.UNKNOWN):
            return ""
        (health, _), (info, _) = self.readings(device, ["healthState", "healthInfo"])
        if health.value != HealthState.FAILED:
            return ""
        return ": ".join([f"{device} is {state}", *(info.value or ())[:1]])

    def _fault(self, device: str, proxy: Any, action: Action) -> str:
        try:
            if action.wait:
                for path in action.wait.condition.attributes:
                    owner, _, name = path.rpartition("/")
                    if owner == device and "*" not in name:
                        _attribute(proxy, name)
            elif action.writes:
                info = _attribute(proxy, action.name)
                if info.writable == tango.AttrWriteType.READ:
                    raise ValueError(f"{action.name} cannot be written")
                to_value(info, action.words)
            else:
                info = self._commands[device, action.name] = _command(proxy, action.name)
                to_argument(action.name, info.in_type, action.words)
        except ValueError as error:
            return f"{device}: {error}"
        return ""


def _command(proxy: Any, name: str) -> Any:
    with contextlib.suppress(tango.DevFailed):
        return proxy.command_query(name)
    raise ValueError(f"there is no command {name}{suggestion(name, proxy.get_command_list())}")


def _attribute(proxy: Any, name: str) -> Any:
    with contextlib.suppress(tango.DevFailed):
        return proxy.get_attribute_config(name)
    raise ValueError(f"there is no attribute {name}{suggestion(name, proxy.get_attribute_list())}")
