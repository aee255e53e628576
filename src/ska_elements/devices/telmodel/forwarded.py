"""A TelModel's items that belong to other devices."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import DataType, Health, HealthState, Point, Quality, Reading
from ska_elements.runtime.datatypes import attribute_type
from ska_elements.runtime.publish.forwarding import RootMonitor
from ska_elements.runtime.publish.signal import Signal
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker
from ska_elements.telmodel.items import Forwarded

_TYPES = {int(attribute_type(dtype)): dtype for dtype in DataType if dtype is not DataType.ENCODED}


class ForwardedItems:
    """Watches each item's root, and relays those that Tango does not forward. For the worker.

    `roots` has the forwarded attributes that the device's class was built with.
    """

    def __init__(self, device: ElementDevice, roots: Mapping[str, str]) -> None:
        self._device = device
        self._roots = {name.lower(): root for name, root in roots.items()}
        self._feeds: dict[str, Feed] = {}
        self._relays: dict[str, tuple[Any, Signal]] = {}
        self._reader = Worker(f"roots {device.get_name()}", device.log)
        self._monitors: dict[str, RootMonitor] = {}
        self._problems: dict[str, str] = {}

    def watch(self, subscriber: Subscriber, items: Sequence[Forwarded]) -> None:
        listed = {item.name.lower(): item.root for item in items}
        with tango.AutoTangoMonitor(self._device):
            attributes = self._device.get_device_attr().get_attribute_list()
            present = {attribute.get_name().lower() for attribute in attributes}
        for name, root in self._roots.items():
            if listed.get(name) != root:
                self._report(name, f"{name} still comes from {root}; restart the server")
            elif name not in present:
                self._report(name, f"{name} is missing, since {root} was away; restart the server")
        for item in items:
            if item.name.lower() not in self._roots:
                relay = functools.partial(self._relay, item)
                self._feeds[item.name] = subscriber.watch(item.root, relay)
            elif item.name.lower() not in self._problems:
                monitor = RootMonitor(self._device, item.name, item.root, self._reader)
                self._monitors[item.name.lower()] = monitor
                self._reader.soon(monitor.resubscribe)
                self._reader.soon(monitor.keep_subscribed)
                self._reader.soon(monitor.confirm)
                # Not the root itself: Tango would share our subscription with its own, and give
                # ours events without values.
                state = f"{item.root.rpartition('/')[0]}/state"
                subscriber.watch(state, monitor.take_state)
                subscriber.watch(state, functools.partial(self._judge, item))

    def before_read(self, indices: Sequence[int]) -> None:
        """Refuse a request that would hang on a root. For the request's thread."""
        attributes = self._device.get_device_attr()
        for index in indices if self._monitors else ():
            if monitor := self._monitors.get(attributes.get_attr_by_ind(index).get_name().lower()):
                monitor.refuse_if_silent()

    def close(self) -> None:
        self._monitors = {}
        self._reader.close()
        for _, signal in self._relays.values():
            signal.invalidate("the TelModel is not in service")

    def _relay(self, item: Forwarded, reading: Reading) -> None:
        feed = self._feeds[item.name]
        info, signal = self._relays.get(item.name, (None, None))
        if feed.info is not None and feed.info is not info:
            try:
                signal = self._device.signals.add(_point(item, feed))
            except (ValueError, ConnectionError) as error:
                return self._report(item.name, f"{item.name} cannot be relayed: {error}")
            self._relays[item.name] = feed.info, signal
        if signal:
            signal.update(reading)
        return self._judge(item, reading)

    def _judge(self, item: Forwarded, reading: Reading) -> None:
        invalid = reading.quality is Quality.INVALID
        self._report(item.name, f"{item.name} has no value: {reading.reason}" if invalid else "")

    def _report(self, name: str, problem: str) -> None:
        if self._problems.get(name.lower(), "") != problem:
            self._problems[name.lower()] = problem
            reasons = tuple(filter(None, self._problems.values()))
            state = HealthState.DEGRADED if reasons else HealthState.OK
            self._device.set_health("forwarded", Health(state, reasons))


def _point(item: Forwarded, feed: Feed) -> Point:
    info = feed.info
    dtype = DataType.ENUM if feed.labels else _TYPES.get(int(info.data_type))
    if dtype is None:
        raise ValueError(f"{item.root} is a {tango.CmdArgType(info.data_type).name}")
    shape = ((), (info.max_dim_x,), (info.max_dim_y, info.max_dim_x))[int(info.data_format)]
    writable = info.writable != tango.AttrWriteType.READ
    return Point(item.name, dtype, info.description, info.unit, feed.labels, shape, writable)
