"""Sends Tango's interface-change event after a device's changes, and not during them.

Left to itself, Tango starts a thread at the first change, which wants the device's monitor 50 ms
later. Each further change holds that monitor and waits for an answer from that thread. So every
change that a slow database or a busy host draws out deadlocks, until Tango gives up after 3.2 s.
Tango does this while the event has a subscriber, and in a host's first ten minutes without one.

So Tango is told that there is no subscriber while we make changes. Afterwards it is shown one
change of no consequence, at a time when no such thread exists, and announces the whole interface.
"""

import contextlib
import ctypes
import functools
import logging
import os
import threading
import time
from collections.abc import Iterator

import tango

from ska_elements.runtime import linkage
from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import timed_out
from ska_elements.runtime.server import startup
from ska_elements.runtime.worker import Worker

_HAS_SUBSCRIBER = "_ZNK5Tango13EventSupplier19any_dev_intr_clientEPKNS_10DeviceImplE"
"""Tango::EventSupplier::any_dev_intr_client(const DeviceImpl *) const"""
_GATHERING = 0.05
_THREAD_LIFE = 10.0
"""Seconds after which a thread that began with an announcement is taken for somebody else's."""
_MARKER = "AnnounceInterfaceChange"
_NO_ARGUMENTS = [[tango.DevVoid, ""], [tango.DevVoid, ""], {}]

_log = logging.getLogger(__name__)
_own = threading.local()
_threads: dict[str, tuple[set[str], float]] = {}
"""The threads that began with each device's last announcement, and when. They outlast an Init."""
_unannounced: set[str] = set()
"""The devices that owe an announcement, which an Init or DevRestart must not lose."""


class Announcer:
    """The announcements of one device, which are made on its worker."""

    def __init__(self, device: Host, worker: Worker) -> None:
        self._device = device
        self._name = device.get_name()
        self._worker = worker
        self._is_due = False
        if self._name in _unannounced:
            self._schedule()

    @contextlib.contextmanager
    def change(self) -> Iterator[None]:
        """Surround one call that adds or removes something. The monitor must be held."""
        if not _intercept():
            startup.make_interface_changes_safe()
        with _unseen(), _despite_deadlock():
            yield
        if _own.has_subscriber:
            _unannounced.add(self._name)
            self._schedule()

    def _schedule(self) -> None:
        if not self._is_due:
            self._is_due = True
            self._worker.later(_GATHERING, self._announce)

    def _announce(self) -> None:
        self._is_due = False
        with _despite_deadlock():
            if self._may_announce():
                with tango.AutoTangoMonitor(self._device):
                    self._show_a_change()
        if self._name in _unannounced:
            self._schedule()

    def _may_announce(self) -> bool:
        threads, began = _threads.get(self._name, (set(), 0.0))
        if threads & _all_threads() and time.monotonic() - began < _THREAD_LIFE:
            return False
        return self._device._running and startup.has_event_socket()

    def _show_a_change(self) -> None:
        before = _all_threads()
        with _unseen():
            self._device._add_command(_MARKER, _NO_ARGUMENTS, "", tango.DispLevel.EXPERT, True)
        self._device._remove_command(_MARKER, False, False)
        started = _all_threads() - before
        _threads[self._name] = started, time.monotonic()
        # Until an Init has returned, Tango ignores changes and starts no thread.
        if started or not _own.has_subscriber:
            _unannounced.discard(self._name)


def _all_threads() -> set[str]:
    return set(os.listdir("/proc/self/task"))


@contextlib.contextmanager
def _unseen() -> Iterator[None]:
    _own.unseen, _own.has_subscriber = True, False
    try:
        yield
    finally:
        _own.unseen = False


@contextlib.contextmanager
def _despite_deadlock() -> Iterator[None]:
    """A subclass that calls add_attribute itself can still cause it. The change is made by then."""
    try:
        yield
    except tango.DevFailed as error:
        if not timed_out(error):
            raise


@functools.cache
def _intercept() -> bool:
    """Take over Tango's question whether there is a subscriber, and say whether that worked."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_void_p)

    def ask(supplier: int, device: int) -> bool:
        # Only here can the true answer be had: is_there_subscriber always denies this event.
        _own.has_subscriber = original(supplier, device)
        return bool(_own.has_subscriber) and not getattr(_own, "unseen", False)

    try:
        original = signature(linkage.address_of(_HAS_SUBSCRIBER))
        answer = signature(ask)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(answer))  # Tango may ask as Python exits.
        linkage.redirect(_HAS_SUBSCRIBER, ctypes.cast(answer, ctypes.c_void_p).value or 0)
    except OSError as error:
        _log.error("adding attributes can stall a device for seconds: %s", error)
        return False
    return True
