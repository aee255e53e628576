"""Ends a server's process as soon as its devices are deleted, without anyone's clean-up.

Tango's and Python's both free what other threads are using: one that is still in a call to a hung
server, or that only drops a proxy, would crash the process. Tango's also waits for its event
thread, which a backlog can keep busy for minutes.
"""

import contextlib
import ctypes
import logging
import os
import sys
import time
from pathlib import Path
from typing import NoReturn

from ska_elements.logs.queue import flush_all
from ska_elements.runtime import linkage
from ska_elements.runtime.proxies import deleting_devices

_STOP_HEARTBEATS = "_ZN5Tango4Util21stop_heartbeat_threadEv"
"""Tango::Util::stop_heartbeat_thread(), which it calls only before it deletes the devices."""
_FIRST_CLEAN_UP = "_ZN5Tango7ApiUtil24shutdown_event_consumersEv"
"""Tango::ApiUtil::shutdown_event_consumers()

After a signal or Kill, Tango unexports the devices, deletes them, and then calls this.
"""
_FLUSH_TIME = 1.0
"""Seconds for which queued log records may delay the exit."""
_REPLY_TIME = 0.05
"""Seconds for the reply to Kill, and the devices' last events, to leave."""

_log = logging.getLogger(__name__)
_until_exit = contextlib.ExitStack()


def exit_after_devices() -> None:
    """Have Tango end the process where it would begin its clean-up."""
    try:
        for symbol, hook in (_FIRST_CLEAN_UP, _END), (_STOP_HEARTBEATS, _BEGIN):
            linkage.redirect(symbol, ctypes.cast(hook, ctypes.c_void_p).value or 0)
    except OSError as error:
        _log.error("the server may crash or linger after its devices have stopped: %s", error)


def exit_now(status: int) -> NoReturn:
    """Write what is queued, and end the process."""
    try:
        flush_all(_FLUSH_TIME)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)


def _begin(util: int) -> None:
    _until_exit.enter_context(deleting_devices())
    _Method(linkage.address_of(_STOP_HEARTBEATS))(util)


def _end(_api: int) -> None:
    time.sleep(_REPLY_TIME)
    # omniORB's socket for clients on this host, which it would have removed.
    for path in Path("/tmp").glob(f"omni-*/{os.getpid():09}-*"):
        with contextlib.suppress(OSError):
            path.unlink()
    exit_now(0)


_Method = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_BEGIN, _END = _Method(_begin), _Method(_end)
