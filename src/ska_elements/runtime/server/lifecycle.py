"""The metaclass that guards a device class's requests and orders the birth of its devices."""

from collections.abc import Sequence
from typing import Any

from tango.server import DeviceMeta, attribute

from ska_elements.runtime.monitor import unlock_replies
from ska_elements.runtime.publish import definitions
from ska_elements.runtime.publish.event_copy import copy_large_events
from ska_elements.runtime.server.access import guarded
from ska_elements.runtime.server.long_running import TaskHost

_living: dict[str, Any] = {}
_ended: dict[str, Any] = {}


class ElementMeta(DeviceMeta):  # type: ignore[misc]  # PyTango ships no types
    """Applies to a subclass's plain PyTango commands and attributes what applies to ours."""

    def __new__(metacls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> Any:
        for key, member in list(members.items()):
            if hasattr(member, "__tango_command__"):
                members[key] = guarded(member)
            elif isinstance(member, attribute) and getattr(member, "fset", None):
                member.fset = guarded(member.fset)
            elif isinstance(member, attribute) and f"write_{key}" in members:
                members[f"write_{key}"] = guarded(members[f"write_{key}"])
        has_tasks = any(hasattr(member, "make_job") for member in members.values())
        if has_tasks and not any(issubclass(base, TaskHost) for base in bases):
            bases = (TaskHost, *bases)
        cls = super().__new__(metacls, name, bases, members)
        _order_births(cls.TangoClassClass)
        return cls


def _order_births(tango_class: Any) -> None:
    create, add_dynamic_attributes = tango_class.device_factory, tango_class.dyn_attr

    def device_factory(self: Any, names: Sequence[str]) -> None:
        copy_large_events()
        # DevRestart makes the new device at once, but deletes the old one only after its last
        # request. Two must never run together.
        for name in names:
            if predecessor := _living.pop(name.lower(), None):
                predecessor._replaced = True
                predecessor._end()
                _bury(name.lower(), predecessor)
        with definitions.LOCK:
            create(self, names)

    def dyn_attr(self: Any, devices: Sequence[Any]) -> None:
        # Not in init_device: Tango does not yet count a device among its class's there, and would
        # take an attribute that it sheds away from its siblings too.
        for device in devices:
            _living[device.get_name().lower()] = device
            device.signals.adopt(newborn=True)
        for device in devices:
            device._begin()
        add_dynamic_attributes(self, devices)
        for device in devices:
            for each in device.get_device_attr().get_attribute_list():
                unlock_replies(each)

    tango_class.device_factory, tango_class.dyn_attr = device_factory, dyn_attr


def _bury(name: str, device: Any) -> None:
    # PyTango keeps every device that it has ever made, and so all that the device refers to.
    if (older := _ended.get(name)) and older._deleted:
        vars(older).clear()
    _ended[name] = device
