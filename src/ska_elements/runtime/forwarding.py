"""Tango's forwarded attributes, kept away from the cases in which Tango mishandles them.

They have to be declared on the class. If a device is made while a root is away, its server
deadlocks when the root comes, or crashes at a later DevRestart. So Tango is told of a root only
when that root has just answered.
"""

import contextlib
import functools
import time
from collections.abc import Collection, Mapping
from typing import Any

import tango
from tango.server import attribute

from ska_elements.runtime.worker import start_thread

_ROOT = "__root_att"


def answering(roots: Collection[str], patience: float) -> set[str]:
    """Find which of some attributes exist now, or come to within some seconds."""
    deadline, found = time.monotonic() + patience, set()

    def ask(root: str) -> None:
        device, name = root.rsplit("/", 1)
        while time.monotonic() < deadline:
            with contextlib.suppress(tango.DevFailed):
                proxy = tango.DeviceProxy(device)
                # Tango forwards neither its own forwarded attributes safely, nor those of Tango 8.
                is_forwarded = "/" in proxy.get_attribute_config(name).root_attr_name
                if proxy.get_idl_version() >= 5 and not is_forwarded:
                    found.add(root)
                return
            time.sleep(0.25)

    for thread in [start_thread("roots", functools.partial(ask, root)) for root in roots]:
        thread.join(max(0, deadline - time.monotonic()))
    return found.copy()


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
