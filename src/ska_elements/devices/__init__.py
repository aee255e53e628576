"""The Tango classes, and what an element team needs to write its own.

Each is imported when first named, so that a server loads only the classes that it hosts.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ska_elements.devices.alarm_handler.device import AlarmHandler
    from ska_elements.devices.archiver.device import Archiver
    from ska_elements.devices.bridge.delayline import DelayLineBridge
    from ska_elements.devices.bridge.device import Bridge
    from ska_elements.devices.bridge.katcp import KatcpBridge
    from ska_elements.devices.bridge.mcs import McsBridge
    from ska_elements.devices.bridge.secop import SecopBridge
    from ska_elements.devices.element.device import ElementDevice
    from ska_elements.devices.logger.device import Logger
    from ska_elements.devices.master.controller import ElementController
    from ska_elements.devices.master.device import ElementMaster
    from ska_elements.devices.subarray.capability import Capability
    from ska_elements.devices.subarray.device import Subarray
    from ska_elements.devices.subarray.ska import ElementSubarray
    from ska_elements.devices.telmodel.device import TelModel
    from ska_elements.parsing.names import device_name
    from ska_elements.runtime.publish.declarations import published, query
    from ska_elements.runtime.server.long_running import long_running
    from ska_elements.runtime.server.main import serve
    from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
    from ska_elements.runtime.subscribe.results import wait_for_result

__all__ = [
    "AlarmHandler",
    "Archiver",
    "Bridge",
    "Capability",
    "DelayLineBridge",
    "ElementController",
    "ElementDevice",
    "ElementMaster",
    "ElementSubarray",
    "KatcpBridge",
    "Logger",
    "McsBridge",
    "SecopBridge",
    "Subarray",
    "TelModel",
    "device_name",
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
    "AlarmHandler": "devices.alarm_handler.device",
    "Archiver": "devices.archiver.device",
    "Bridge": "devices.bridge.device",
    "Capability": "devices.subarray.capability",
    "DelayLineBridge": "devices.bridge.delayline",
    "ElementController": "devices.master.controller",
    "ElementDevice": "devices.element.device",
    "ElementMaster": "devices.master.device",
    "ElementSubarray": "devices.subarray.ska",
    "KatcpBridge": "devices.bridge.katcp",
    "Logger": "devices.logger.device",
    "McsBridge": "devices.bridge.mcs",
    "SecopBridge": "devices.bridge.secop",
    "Subarray": "devices.subarray.device",
    "TelModel": "devices.telmodel.device",
    "device_name": "parsing.names",
    "list_setting": "runtime.server.settings",
    "long_running": "runtime.server.long_running",
    "optional_setting": "runtime.server.settings",
    "published": "runtime.publish.declarations",
    "query": "runtime.publish.declarations",
    "serve": "runtime.server.main",
    "setting": "runtime.server.settings",
    "wait_for_result": "runtime.subscribe.results",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"ska_elements.{_MODULES[name]}"), name)
