"""The metaclass of our devices: what it adds to a class, and how the class makes its devices."""

from collections.abc import Sequence
from typing import Any, Protocol

from tango.server import DeviceMeta, attribute

from ska_elements.runtime.host import Host
from ska_elements.runtime.monitor import unlock_replies
from ska_elements.runtime.publish import definitions
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.publish.event_copy import copy_large_events
from ska_elements.runtime.server import hooks, tasks
from ska_elements.runtime.server.access import guarded


class _Managed(Host, Protocol):
    """A device as its class sees it."""

    signals: DynamicSignals

    @property
    def _is_discarded(self) -> bool: ...
    def _begin(self) -> None: ...
    def _make_way(self) -> None: ...


_current: dict[str, _Managed] = {}
_previous: dict[str, _Managed] = {}


def current(device: Any) -> Any:
    """Give the object of a device that Tango lists. PyTango goes by addresses, which are reused."""
    return _current[device.get_name().lower()] if isinstance(type(device), ElementMeta) else device


class ElementMeta(DeviceMeta):  # type: ignore[misc]  # PyTango ships no types
    """Puts every command and write of a class behind `guarded`, plain PyTango ones included.

    A class with a long-running command also gets the attributes and commands that go with those.
    They have to be declared here, since PyTango reads a class's interface as it is created.
    """

    def __new__(metacls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> Any:
        members = _from_mixins(bases) | members
        is_first = not any(tasks.are_offered_by(base) for base in bases)
        if is_first and any(map(tasks.is_long_running, members.values())):
            members = tasks.INTERFACE | members
        _guard(members)
        hooks.prepare(members)
        cls = super().__new__(metacls, name, bases, members)
        _order_construction(cls.TangoClassClass)
        return cls


def _from_mixins(bases: tuple[type, ...]) -> dict[str, Any]:
    """The commands and attributes that PyTango will copy from bases that are not ours."""
    found: dict[str, Any] = {}
    for base in reversed(bases):
        for key, member in vars(base).items():
            if isinstance(base, ElementMeta):
                found.pop(key, None)
            elif hasattr(member, "__tango_command__") or isinstance(member, attribute):
                found[key] = member
                if write := getattr(base, f"write_{key}", None):
                    found[f"write_{key}"] = write
    return found


def _guard(members: dict[str, Any]) -> None:
    for key, member in list(members.items()):
        if hasattr(member, "__tango_command__"):
            members[key] = guarded(member, member.__tango_command__[0])
        elif isinstance(member, attribute) and getattr(member, "fset", None):
            member.fset = guarded(member.fset, member.attr_name or key)
        elif isinstance(member, attribute) and f"write_{key}" in members:
            members[f"write_{key}"] = guarded(members[f"write_{key}"], member.attr_name or key)


def _order_construction(tango_class: Any) -> None:
    create, add_dynamic_attributes = tango_class.device_factory, tango_class.dyn_attr
    declare_attributes = tango_class._attribute_factory

    def attribute_factory(self: Any, attributes: Any) -> None:
        declare_attributes(self, attributes)
        definitions.declare_expected(self, attributes)

    def device_factory(self: Any, names: Sequence[str]) -> None:
        copy_large_events()
        # DevRestart makes the new device at once, but deletes the old one only after its last
        # request. Two must never run together.
        for name in map(str.lower, names):
            if predecessor := _current.pop(name, None):
                predecessor._make_way()
                _free_previous(name)
                _previous[name] = predecessor
        with definitions.LOCK:
            create(self, names)

    def dyn_attr(self: Any, devices: Sequence[_Managed]) -> None:
        # Not in init_device: Tango does not yet count a device among its class's there, and would
        # take an attribute that it sheds away from its siblings too.
        for device in devices:
            _current[device.get_name().lower()] = device
            device.signals.adopt(is_new=True)
        for device in devices:
            device._begin()
        add_dynamic_attributes(self, devices)
        for device in devices:
            for each in device.get_device_attr().get_attribute_list():
                unlock_replies(each)

    tango_class.device_factory, tango_class.dyn_attr = device_factory, dyn_attr
    tango_class._attribute_factory = attribute_factory


def _free_previous(name: str) -> None:
    # PyTango keeps every device that it has ever made, and so all that the device refers to.
    if (device := _previous.get(name)) and device._is_discarded:
        vars(device).clear()
