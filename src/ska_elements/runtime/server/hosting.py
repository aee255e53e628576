"""Adds devices to a running server and removes them, while its other devices go on."""

import threading
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.model import ElementError
from ska_elements.runtime.proxies import deleting_devices
from ska_elements.runtime.server.device_class import current

_changing = threading.Lock()


def host_what_is_listed(
    asked: str, permit: Callable[[Any], None], stop: Callable[[Any], None]
) -> None:
    """Make this server's devices those of the database, or else change nothing.

    `asked` is the device that serves the request. `permit` may raise to keep a device that is to
    go, and `stop` gets each before Tango deletes it.
    """
    util = tango.Util.instance()
    with _changing:
        pairs = list(util.get_database().get_device_class_list(util.get_ds_name()))
        listed = {
            (kind.lower(), name.lower()): name
            for name, kind in zip(pairs[::2], pairs[1::2], strict=True)
            if kind.lower() != "dserver"
        }
        classes = {each.get_name().lower(): each for each in util.get_class_list()}
        # PyTango's own py_dev_list, which its device_destroyer walks, keeps the devices that
        # DevRestart has freed.
        hosted = {
            (kind, device.get_name().lower()): current(device)
            for kind, each in classes.items()
            for device in each.get_device_list()
        }
        for kind, name in listed.keys() - hosted.keys():
            if kind not in classes:
                text = f"the server did not start with the class of {name}; restart it"
                raise ElementError("NotSupported", text)
        leaving = sorted(hosted.keys() - listed.keys())
        if any(name == asked.lower() for _, name in leaving):
            raise ElementError("NotAllowed", f"{asked} cannot remove itself; ask one that stays")
        for kind, name in leaving:
            permit(hosted[kind, name])
        for kind, name in leaving:
            stop(hosted[kind, name])
        # As DevRestart does, so that no subscription meets a list of devices that is changing.
        with tango.AutoTangoMonitor(util.get_dserver_device()):
            with deleting_devices():
                for kind, name in leaving:
                    classes[kind]._device_destroyer(hosted[kind, name].get_name())
            for key in sorted(listed.keys() - hosted.keys()):
                classes[key[0]].device_factory([listed[key]])
