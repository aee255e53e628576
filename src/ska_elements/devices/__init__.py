"""The Tango classes, and what an element team needs to write its own.

Each is imported when first named, so that a server loads only the classes that it hosts.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ska_elements.devices.alarm_handler import AlarmHandler
    from ska_elements.devices.archiver import Archiver
    from ska_elements.devices.bridge import Bridge
    from ska_elements.devices.capability import Capability
    from ska_elements.devices.delayline import DelayLineBridge
    from ska_elements.devices.element import ElementDevice
    from ska_elements.devices.katcp import KatcpBridge
    from ska_elements.devices.logger import Logger
    from ska_elements.devices.master import ElementMaster
    from ska_elements.devices.mcs import McsBridge
    from ska_elements.devices.secop import SecopBridge
    from ska_elements.devices.subarray import Subarray
    from ska_elements.devices.telmodel import TelModel
    from ska_elements.runtime.declarations import published, query
    from ska_elements.runtime.long_running import long_running
    from ska_elements.runtime.results import wait_for_result
    from ska_elements.runtime.server import serve
    from ska_elements.runtime.settings import list_setting, optional_setting, setting

__all__ = [
    "AlarmHandler",
    "Archiver",
    "Bridge",
    "Capability",
    "DelayLineBridge",
    "ElementDevice",
    "ElementMaster",
    "KatcpBridge",
    "Logger",
    "McsBridge",
    "SecopBridge",
    "Subarray",
    "TelModel",
    "list_setting",
    "long_running",
    "optional_setting",
    "published",
    "query",
    "serve",
    "setting",
    "wait_for_result",
]

_MODULES = {
    "AlarmHandler": "devices.alarm_handler",
    "Archiver": "devices.archiver",
    "Bridge": "devices.bridge",
    "Capability": "devices.capability",
    "DelayLineBridge": "devices.delayline",
    "ElementDevice": "devices.element",
    "ElementMaster": "devices.master",
    "KatcpBridge": "devices.katcp",
    "Logger": "devices.logger",
    "McsBridge": "devices.mcs",
    "SecopBridge": "devices.secop",
    "Subarray": "devices.subarray",
    "TelModel": "devices.telmodel",
    "list_setting": "runtime.settings",
    "long_running": "runtime.long_running",
    "optional_setting": "runtime.settings",
    "published": "runtime.declarations",
    "query": "runtime.declarations",
    "serve": "runtime.server",
    "setting": "runtime.settings",
    "wait_for_result": "runtime.results",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ska_elements.{_MODULES[name]}"), name)
