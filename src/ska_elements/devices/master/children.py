"""What a master does for its children's life cycle: their inventory, and a restart."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterable
from typing import Any

import tango

from ska_elements.model import ElementError, Task
from ska_elements.model.tasks import Aborted
from ska_elements.parsing.names import matcher
from ska_elements.runtime.parallel import in_parallel
from ska_elements.runtime.proxies import connect
from ska_elements.runtime.subscribe.remote import Remote, as_element_error

INVENTORY_TIME = 2.5
"""Tango clients give up after 3 s."""


def inventory(remote: Remote, children: Iterable[str], patterns: Iterable[str]) -> dict[str, Any]:
    """Ask each child now for its class and for the attributes that match the patterns."""
    wanted = matcher(patterns)
    found = {child: {"error": "it did not answer in time"} for child in children}

    def ask(child: str) -> None:
        with remote.proxy(child) as proxy:
            names = list(filter(wanted, proxy.get_attribute_list()))
            readings = proxy.read_attributes(names) if names else ()
            values = {n: _plain(each.value) for n, each in zip(names, readings, strict=True)}
            found[child] = {"class": proxy.info().dev_class, **values}

    def note(child: str, error: ElementError | None) -> None:
        if error:
            found[child] = {"error": str(error)}

    task = Task("GetInventory", time.time())
    deadline = threading.Timer(INVENTORY_TIME, task._abort, ["out of time"])
    deadline.start()
    with contextlib.suppress(Aborted):
        in_parallel(task, {child: functools.partial(ask, child) for child in found}, note)
    deadline.cancel()
    return dict(found)


def restart(task: Task, remote: Remote, child: str, timeout: float) -> None:
    """Have a child's server make the device anew, and wait until it has started."""
    with remote.proxy(child) as proxy:
        admin, name = connect(proxy.adm_name()), proxy.name()
    admin.set_timeout_millis(int(timeout * 1000))
    task.check()
    for error in in_parallel(task, {child: lambda: _restart(admin, name)}).values():
        raise error
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        state = None
        with contextlib.suppress(ElementError):
            state = remote.read(child, "State")
        if state == tango.DevState.FAULT:
            raise ElementError(
                "Failed", f"{child} came up in FAULT: {remote.read(child, 'Status')}"
            )
        if state not in (None, tango.DevState.INIT):
            return
        task.sleep(0.05)
    raise ElementError("OutcomeUnknown", f"{child} has not started within {timeout:g} s")


def _restart(admin: Any, name: str) -> None:
    with as_element_error():
        admin.command_inout("DevRestart", name)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple) or hasattr(value, "tolist"):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | None) else str(value)
