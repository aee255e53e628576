"""What a master does for its children's life cycle: their inventory, and a restart."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterable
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
        values = read_matching(remote, child, wanted)
        with remote.proxy(child) as proxy:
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


def read_matching(remote: Remote, child: str, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """Read some of a child's attributes as plain values. One that cannot be read is None."""
    with remote.proxy(child) as proxy:
        names = list(filter(wanted, proxy.get_attribute_list()))
        readings = proxy.read_attributes(names) if names else ()
    return {name: _plain(each.value) for name, each in zip(names, readings, strict=True)}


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
    """Make a value of any of Tango's types fit for JSON, which has no NaN and no bytes."""
    if hasattr(value, "tolist"):  # NumPy's arrays, and its scalars
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes | bytearray):
        return value.decode("latin-1")
    if isinstance(value, tango.DevState) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
