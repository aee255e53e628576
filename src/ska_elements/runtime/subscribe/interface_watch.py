"""Learns of changes to the attributes that a watched device has."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.model.interface import REVISION
from ska_elements.runtime.database import is_unreachable
from ska_elements.runtime.subscribe.channel import labels_of
from ska_elements.runtime.subscribe.stall import changing_subscriptions

SECOND_LOOK = 1.0
"""Events sent just after subscribing can be lost while sockets connect, so all is read again."""
_GATHERING = 0.05
_NOT_THERE = "API_DeviceNotFound"
"""Tango goes on asking the server in which it first found a device, even if that has moved."""


class InterfaceWatch:
    """Follows `interfaceRevision` where there is one, and Tango's own event elsewhere.

    A subscriber to Tango's event can stall a device that is adding attributes; see `announcer`.
    """

    def __init__(self, proxy: Any, wake: Callable[[], None]) -> None:
        self.event_id: int | None = None
        self.subscriptions: list[tuple[str, Any]] = []
        """The attribute that is followed, if any, with the kind of event."""
        self._proxy = proxy
        self._wake = wake
        self._announced: list[Any] | None = None
        self._unsteady: set[str] = set()
        self._announcing = threading.Lock()
        self._revision: int | None = None
        self._list_at = 0.0
        self._confirm_at = self._period = math.inf

    @property
    def due(self) -> float:
        """When `news` wants to be called next, by time.monotonic."""
        return min(self._list_at, self._confirm_at)

    @property
    def is_ours(self) -> bool:
        """Whether the device is built on this package, as far as `subscribe` has found."""
        return bool(self.subscriptions)

    def subscribe(self, period: float) -> None:
        """Follow events, or poll at some period if Tango will not subscribe."""
        try:
            self._proxy.get_attribute_config(REVISION)
        except tango.DevFailed as error:
            if is_unreachable(error):
                raise
            try:
                with changing_subscriptions():
                    kind = tango.EventType.INTERFACE_CHANGE_EVENT
                    self.event_id = self._proxy.subscribe_event(kind, self._on_interface)
            except tango.DevFailed:  # It is older than Tango 9, or some server hangs.
                self.poll(period)
        else:
            kind = tango.EventType.CHANGE_EVENT
            try:
                with changing_subscriptions():
                    self.event_id = self._proxy.subscribe_event(REVISION, kind, self._on_revision)
            except tango.DevFailed as error:
                if not any(item.reason == _NOT_THERE for item in error.args):
                    raise
                self.poll(period)
                return
            self.subscriptions = [(REVISION, kind)]
            self._confirm_at = time.monotonic() + SECOND_LOOK

    def poll(self, period: float) -> None:
        """Do without events."""
        self._period = period

    def news(self) -> list[Any] | None:
        """Give the configuration of every attribute, if any may have changed since last time."""
        now = time.monotonic()
        if now >= self._confirm_at:
            self._confirm_at = math.inf
            if self._proxy.read_attribute(REVISION).value != self._revision:
                self._list_at = 0
        with self._announcing:
            infos, self._announced = self._announced, None
        if infos is not None:
            self._list_at = math.inf
            return infos
        if now < self._list_at:
            return None
        self._list_at = now + self._period
        try:
            return list(self._proxy.attribute_list_query_ex())
        except tango.DevFailed as error:
            if is_unreachable(error):
                raise
            self._list_at = time.monotonic() + SECOND_LOOK  # It was changing under our eyes.
            return None

    def take_unsteady(self) -> set[str]:
        """Name the attributes that differed in announcements which `news` has skipped."""
        with self._announcing:
            names, self._unsteady = self._unsteady, set()
        return names

    def _on_revision(self, event: Any) -> None:
        self._revision = None if event.err else event.attr_value.value
        self._list_at = min(self._list_at, time.monotonic() + _GATHERING)
        self._wake()

    def _on_interface(self, event: Any) -> None:
        if event.err:
            return
        infos = list(event.att_list)
        with self._announcing:
            if (skipped := self._announced) is not None:
                self._unsteady |= {name for name, _ in _forms(skipped) ^ _forms(infos)}
            self._announced = infos
        self._wake()


def form_of(info: Any) -> tuple[Any, ...]:
    """What an attribute cannot change without being defined anew. `info` is None if it has gone."""
    if info is None:
        return ()
    return info.data_type, info.data_format, info.writable, labels_of(info)


def _forms(infos: list[Any]) -> set[tuple[str, tuple[Any, ...]]]:
    return {(info.name.lower(), form_of(info)) for info in infos}
