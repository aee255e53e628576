"""Commands and writes to other devices, made for a long-running command that can be aborted."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import tango

from ska_elements.actions.devices import Failures, Jobs, Labelled
from ska_elements.model import AdminMode, ElementError, Quality, Reading, effective_mode
from ska_elements.model.tasks import Aborted, ResultCode, Task
from ska_elements.parsing.arguments import as_words
from ska_elements.runtime.database import explain, find_devices, is_unreachable
from ska_elements.runtime.parallel import in_parallel
from ska_elements.runtime.proxies import connect
from ska_elements.runtime.subscribe.channel import labels_of, to_reading
from ska_elements.runtime.subscribe.children import memorized_admin_mode
from ska_elements.runtime.subscribe.conversion import to_argument, to_value
from ska_elements.runtime.subscribe.results import wait_for_result
from ska_elements.runtime.subscribe.stored_modes import stored_mode

_NO_REPLY = {"API_DeviceTimedOut", "OutcomeUnknown"}
_STOP_TIME = 1.0
_NOT_STOPPED = "not seen to stop"

# SKA's devices refuse a command that has nothing to do. These are the states in which that is so.
_POWER_STATES = {"on": ("ON", "ALARM"), "off": ("OFF",), "standby": ("STANDBY",)}
_OBS_STATES = {
    "abort": ("EMPTY", "ABORTED", "FAULT"),
    "endscan": ("READY",),
    "end": ("EMPTY",),
    "obsreset": ("EMPTY", "IDLE"),
    "restart": ("EMPTY",),
}


class Remote:
    """Keeps proxies, and raises ElementError for whatever fails. Every method blocks.

    `timeout` is how long another device's long-running command may take. `earlier` is the Remote
    from before an Init, whose requests must arrive ahead of those that undo them.
    """

    def __init__(self, timeout: float, earlier: "Remote | None" = None) -> None:
        self.timeout = timeout
        self._proxies: dict[str, Any] = {}
        self._locks: dict[str, threading.Lock] = earlier._locks if earlier else {}
        self._under_way: WeakKeyDictionary[Task, set[str]] = WeakKeyDictionary()
        """The commands that have been sent for each task, and are not known to have ended."""
        self.last_action: float = earlier.last_action if earlier else -math.inf
        """When the latest call or write ended, by `time.monotonic`."""

    @contextlib.contextmanager
    def proxy(self, device: str) -> Iterator[Any]:
        """Lend a device's proxy."""
        try:
            if (proxy := self._proxies.get(device)) is None:
                proxy = self._proxies[device] = connect(device)
                # A polled attribute's cached value may be from before the last command.
                proxy.set_source(tango.DevSource.DEV)
            yield proxy
        except tango.DevFailed as error:
            if is_unreachable(error):
                # Tango would refuse to connect this one again for a second.
                self._proxies.pop(device, None)
            raise _converted(error) from None

    def read(self, device: str, attribute: str) -> Any:
        """Read an attribute. An INVALID one gives None."""
        with self.proxy(device) as proxy:
            return proxy.read_attribute(attribute).value

    def readings(self, device: str, attributes: Sequence[str]) -> list[Labelled]:
        """Read attributes, with their labels. What cannot be read is INVALID, with the reason."""
        try:
            with self.proxy(device) as proxy:
                return [
                    (to_reading(reply), _labels(proxy, reply))
                    for reply in proxy.read_attributes(list(attributes))
                ]
        except ElementError as error:
            return [(Reading.invalid(str(error)), ())] * len(attributes)

    def device_property(self, device: str, name: str) -> list[str]:
        """Give the lines of another device's property, without the blank ones."""
        with self.proxy(device) as proxy:
            return [text for line in proxy.get_property(name)[name] if (text := line.strip())]

    def attributes(self, device: str) -> list[str]:
        with self.proxy(device) as proxy:
            return list(proxy.get_attribute_list())

    def find(self, pattern: str) -> list[str]:
        """Name the defined devices that match a pattern, running or not."""
        with as_element_error():
            return [name for name in find_devices(pattern) if name.split("/")[-3] != "dserver"]

    def in_parallel(
        self, task: Task, jobs: Jobs, on_end: Callable[..., None] = lambda name, error: None
    ) -> Failures:
        """Run jobs side by side. An abort names the commands that are not seen to stop."""
        try:
            return in_parallel(task, jobs, on_end)
        except Aborted as why:
            under_way = self._under_way.get(task, set())
            deadline = time.monotonic() + _STOP_TIME
            while under_way and time.monotonic() < deadline:
                time.sleep(0.01)
            if (left := sorted(under_way.copy())) and _NOT_STOPPED not in str(why):
                raise Aborted(f"{why}; {_NOT_STOPPED}: {', '.join(left)}") from None
            raise

    def memorized_admin_mode(self, device: str) -> AdminMode:
        return memorized_admin_mode(device)

    def admin_mode(self, device: str) -> AdminMode:
        """Read the adminMode that counts. Without one, the stored mode does, and then the State."""
        try:
            with self.proxy(device) as proxy:
                reply = proxy.read_attribute("adminMode")
            return effective_mode(AdminMode(reply.value), Quality(int(reply.quality)))
        except ElementError as error:
            if error.reason != "API_AttrNotFound":
                raise
        if stored := stored_mode(device):
            return stored
        disabled = self.read(device, "State") == tango.DevState.DISABLE
        return AdminMode.OFFLINE if disabled else AdminMode.ONLINE

    def admin_modes(self, task: Task, devices: Iterable[str]) -> dict[str, AdminMode]:
        """Read adminMode of many devices side by side. Those out of reach are left out."""
        modes: dict[str, AdminMode] = {}

        def read(device: str) -> None:
            modes[device] = self.admin_mode(device)

        in_parallel(task, {device: functools.partial(read, device) for device in devices})
        return modes

    def call(self, task: Task, device: str, name: str, words: Any = ()) -> None:
        """Carry out a command. One that answers STARTED or QUEUED is followed to its end.

        `words` is its argument: a value, or a list of them. A refusal is no failure if the device
        is already as the command would leave it.
        """
        try:
            self._call(task, device, name, as_words(words))
        except ElementError as error:
            if not self._is_already_so(device, name, error):
                raise

    def write(self, task: Task, device: str, name: str, words: Any) -> list[Any] | None:
        """Write an attribute, and give the words that would restore it, if it had a value."""
        with self._exclusive(task, device) as proxy:
            value = to_value(proxy.get_attribute_config(name), as_words(words))
            before = None
            with contextlib.suppress(tango.DevFailed):
                reply = proxy.read_attribute(name)
                before = reply.value
                # To write back a MAINTENANCE that nobody chose would silence the device's alarms.
                if name.lower() == "adminmode" and before == AdminMode.MAINTENANCE:
                    before = int(effective_mode(AdminMode(before), Quality(int(reply.quality))))
            task.check()
            with unknown_without_reply(name):
                proxy.write_attribute(name, value)
        if before is None:
            return None
        plain = before.tolist() if hasattr(before, "tolist") else before
        return [list(plain) if isinstance(plain, tuple) else plain]

    @contextlib.contextmanager
    def _exclusive(self, task: Task, device: str) -> Iterator[Any]:
        # What an aborted command has in flight must arrive before what Abort or Reset sends.
        with self._locks.setdefault(device, threading.Lock()), self.proxy(device) as proxy:
            task.check()
            try:
                yield proxy
            finally:
                self.last_action = time.monotonic()

    def _call(self, task: Task, device: str, name: str, words: Sequence[Any]) -> None:
        note = f"{name} of {device}"
        with contextlib.ExitStack() as exclusive:
            proxy = exclusive.enter_context(self._exclusive(task, device))
            info = proxy.command_query(name)
            argument = to_argument(name, info.in_type, words)
            task.check()
            under_way = self._under_way.setdefault(task, set())
            under_way.add(note)
            try:
                with unknown_without_reply(name):
                    reply = proxy.command_inout(name, *argument)
                if info.out_type == tango.CmdArgType.DevVarLongStringArray and len(reply[0]) == 1:
                    self._follow(task, proxy, reply)
            except Aborted:
                exclusive.close()  # What Abort sends does not have to wait for this.
                with contextlib.suppress(TimeoutError):
                    if wait_for_result(proxy, reply, _STOP_TIME).code is not ResultCode.UNKNOWN:
                        under_way.discard(note)
                raise
            except Exception:
                under_way.discard(note)
                raise
            under_way.discard(note)

    def _follow(self, task: Task, proxy: Any, reply: Any) -> None:
        try:
            code, message = wait_for_result(proxy, reply, self.timeout, sleep=task.sleep)
        except (Aborted, TimeoutError) as why:
            _cancel(proxy, reply[1][0])
            if isinstance(why, Aborted):
                raise
            raise ElementError("OutcomeUnknown", f"{why}; outcome unknown") from None
        if code is ResultCode.UNKNOWN:
            raise ElementError("OutcomeUnknown", message)
        if code is not ResultCode.OK:
            is_refusal = code in (ResultCode.REJECTED, ResultCode.NOT_ALLOWED)
            raise (Refused if is_refusal else ElementError)("Failed", message)

    def _is_already_so(self, device: str, command: str, error: ElementError) -> bool:
        name = command.lower()
        if name in _POWER_STATES and isinstance(error, Refused):
            attribute, wanted = "State", _POWER_STATES[name]
        elif name in _OBS_STATES and (isinstance(error, Refused) or _is_raised(error)):
            attribute, wanted = "obsState", _OBS_STATES[name]
        else:
            return False
        [(reading, labels)] = self.readings(device, [attribute])
        is_ska = attribute == "State" or "EMPTY" in labels
        return is_ska and dict(enumerate(labels)).get(reading.value) in wanted


def _is_raised(error: ElementError) -> bool:
    """Whether the device itself raised an error, as SKA's do in the wrong obsState."""
    if error.reason.startswith(("API_", "DB_")):
        return error.reason == "API_CommandNotAllowed"
    return error.reason not in ("Failed", "OutcomeUnknown")


class Refused(ElementError):
    """A long-running command was REJECTED or NOT_ALLOWED."""


def _cancel(proxy: Any, command_id: str) -> None:
    """Stop a long-running command. SKA's devices can only abort all of theirs."""
    for name, *argument in (("CancelCommand", command_id), ("AbortCommands",), ("Abort",)):
        try:
            proxy.command_inout(name, *argument)
        except tango.DevFailed as error:
            if error.args[0].reason == "API_CommandNotFound":
                continue
        return


@contextlib.contextmanager
def as_element_error() -> Iterator[None]:
    """Turn a DevFailed into an ElementError that says in one line what it means."""
    try:
        yield
    except tango.DevFailed as error:
        raise _converted(error) from None


def _labels(proxy: Any, reply: Any) -> tuple[str, ...]:
    if reply.has_failed or reply.type not in (tango.CmdArgType.DevEnum, tango.CmdArgType.DevState):
        return ()
    return labels_of(proxy.get_attribute_config(reply.name))


def _converted(error: Any) -> ElementError:
    return ElementError(error.args[0].reason, explain(error))


@contextlib.contextmanager
def unknown_without_reply(name: str) -> Iterator[None]:
    """Say of a request that got no reply that its outcome is unknown."""
    try:
        yield
    except tango.DevFailed as error:
        if error.args[0].reason == "OutcomeUnknown":
            raise ElementError("OutcomeUnknown", explain(error)) from None
        if is_unreachable(error) or any(item.reason in _NO_REPLY for item in error.args):
            text = f"{name}: {explain(error)}; outcome unknown"
            raise ElementError("OutcomeUnknown", text) from None
        raise
