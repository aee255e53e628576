"""Tango's forwarded attributes, kept away from the cases in which Tango mishandles them.

They have to be declared on the class. If a device is made while a root is away, its server
deadlocks when the root comes, or crashes at a later DevRestart. So Tango is told of a root only
when that root has just answered.
"""

import concurrent.futures
import contextlib
import functools
import re
import time
from collections.abc import Collection, Mapping
from typing import Any

import tango
from tango.server import attribute

from ska_elements.model import Quality, Reading
from ska_elements.runtime.database import explain
from ska_elements.runtime.datatypes import same
from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.parallel import fan_out
from ska_elements.runtime.proxies import connect
from ska_elements.runtime.server import startup
from ska_elements.runtime.subscribe.channel import to_reading
from ska_elements.runtime.subscribe.renewal import Renewal
from ska_elements.runtime.worker import Worker

_TANGO_RECONNECTS = 30.0
"""Seconds within which Tango has subscribed again to a root that has come back."""
_READ_PERIOD = 0.5
_CONFIRM_PERIOD = 10.0
_KINDS = (tango.EventType.CHANGE_EVENT, tango.EventType.ARCHIVE_EVENT)
_SILENT = re.compile("does not answer|is stuck")
"""The losses in which a call waits for its time-out. A dead server refuses it at once."""
_ROOT = "__root_att"


def answering(roots: Collection[str], patience: float) -> set[str]:
    """Find which of some attributes exist now, or come to within some seconds."""
    deadline, found = time.monotonic() + patience, set()

    def ask(root: str) -> None:
        device, name = root.rsplit("/", 1)
        while time.monotonic() < deadline:
            with contextlib.suppress(tango.DevFailed):
                proxy = connect(device)
                # Tango forwards neither its own forwarded attributes safely, nor those of Tango 8.
                is_forwarded = "/" in proxy.get_attribute_config(name).root_attr_name
                if proxy.get_idl_version() >= 5 and not is_forwarded:
                    found.add(root)
                return
            time.sleep(0.25)

    questions = {root: functools.partial(ask, root) for root in roots}
    # To their end: a thread that makes a proxy while Tango starts the server deadlocks with it.
    concurrent.futures.wait(fan_out("roots", questions, at_once=len(questions)).values())
    return found


def set_roots(database: Any, device: str, roots: Mapping[str, str], present: set[str]) -> None:
    """Tell Tango of the roots that are present. It leaves the other attributes out."""
    for name, root in roots.items():
        if root in present:
            database.put_device_attribute_property(device, {name: {_ROOT: [root]}})
        else:
            database.delete_device_attribute_property(device, {name: [_ROOT]})


def with_forwarded(device_class: Any, roots: Mapping[str, str]) -> type:
    """Derive a class of the same name that has forwarded attributes, listed in `_roots`."""
    members = {name: attribute(name=name, label=name, forwarded=True) for name in roots}
    facts = {"_roots": dict(roots), "__doc__": device_class.__doc__}
    made: type = type(device_class)(device_class.__name__, (device_class,), members | facts)
    return made


def _differ(old: Reading, new: Reading) -> bool:
    return old[2:] != new[2:] or not same(old.value, new.value)


class RootMonitor:
    """Sends the events that Tango delays when a root goes, and omits when it is back.

    It is told of the root device's State, and does its work on a worker that may wait.
    """

    def __init__(self, device: Host, name: str, root: str, worker: Worker) -> None:
        self._device, self._name, self._root, self._worker = device, name, root, worker
        self._outage = 0
        self._is_lost = False
        self._silence = ""
        self._sent: Reading | None = None
        self._root_device, _, self._root_name = root.rpartition("/")

    @functools.cached_property
    def _proxy(self) -> Any:
        """Kept, since a new one needs the database."""
        return connect(self._root_device)

    def take_state(self, state: Reading) -> None:
        was_lost, self._is_lost = self._is_lost, state.quality is Quality.INVALID
        if not self._is_lost:
            self._silence = ""
        elif _SILENT.search(state.reason):
            self._silence = state.reason
        if self._is_lost:
            self._outage += 1
            self._worker.soon(self._send, state)
        elif was_lost:
            self._worker.soon(self._read, self._outage, time.monotonic() + _TANGO_RECONNECTS)

    def confirm(self) -> None:
        """Send the root's value if it has changed, since the root may have sent no event.

        We cannot see which events Tango has forwarded: subscribing to our own item deadlocks with
        a DevRestart. So a change that did have its event is sent again.
        """
        self._worker.later(_CONFIRM_PERIOD, self.confirm)
        # The second read finds a change whose own event went out just ahead of ours.
        for _ in range(2):
            if self._is_lost or self._worker.closed:
                return
            reading, sent = self._read_root(), self._sent
            if sent is None:
                self._sent = reading
            if sent is None or not _differ(sent, reading):
                return
            self._send(reading)

    def refuse_if_silent(self) -> None:
        """Fail a read that would wait for the root, with the monitor that every event needs."""
        if silence := self._silence:
            tango.Except.throw_exception("RootLost", silence, self._root)

    def resubscribe(self) -> None:
        """After DevRestart Tango sends nothing until a subscriber renews, within 200 s."""
        for kind in ("change", "archive"):
            with contextlib.suppress(tango.DevFailed):
                startup.renew_subscription(self._device.get_name(), self._name, kind)

    def keep_subscribed(self) -> None:
        """Confirm Tango's subscriptions to the root, as it does not once the clock is set back."""
        pause = _TANGO_RECONNECTS
        with contextlib.suppress(tango.DevFailed):
            confirmation = Renewal(self._proxy)
            confirmation.confirm((self._root_name, kind) for kind in _KINDS)
            pause = confirmation.due - time.monotonic()
        self._worker.later(pause, self.keep_subscribed)

    def _read(self, outage: int, until: float) -> None:
        if outage != self._outage:
            return
        if not (is_last := time.monotonic() >= until):
            self._worker.later(_READ_PERIOD, self._read, outage, until)
        reading, sent = self._read_root(), self._sent
        # Tango's own late error may have followed the last value that was sent.
        if is_last or not sent or _differ(sent, reading):
            self._send(reading)

    def _read_root(self) -> Reading:
        try:
            return to_reading(self._proxy.read_attribute(self._root_name))
        except tango.DevFailed as error:
            return Reading.invalid(f"{self._root}: {explain(error)}")

    def _send(self, reading: Reading) -> None:
        self._sent = reading
        arguments: tuple[Any, ...] = (*reading[:2], tango.AttrQuality(int(reading.quality)))
        if reading.quality is Quality.INVALID:
            error = tango.DevError()
            error.reason, error.desc, error.origin = "RootLost", reading.reason, self._root
            arguments = (tango.DevFailed(error),)
        for push in (self._device.push_change_event, self._device.push_archive_event):
            # A client's read of a hung root holds the monitor for longer than a push waits.
            while not self._worker.closed:
                try:
                    push(self._name, *arguments)
                    break
                except tango.DevFailed as failure:
                    if not timed_out(failure):
                        raise
