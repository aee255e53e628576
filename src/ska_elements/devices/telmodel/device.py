"""TelModel: the items that an element offers to other elements' models."""

import contextlib
import functools
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, ClassVar

import numpy as np

from ska_elements.devices.element.device import ElementDevice
from ska_elements.devices.telmodel.forwarded import ForwardedItems
from ska_elements.devices.telmodel.stored import StoredGroup, points_of
from ska_elements.model import DataType, ElementError, Health, HealthState, Point
from ska_elements.parsing.names import device_name
from ska_elements.runtime import database
from ska_elements.runtime.proxies import connect
from ska_elements.runtime.publish import forwarding
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.server.marker import Marker
from ska_elements.runtime.server.settings import list_setting
from ska_elements.runtime.subscribe.discovery import Discovered, follow_address
from ska_elements.telmodel import groups, items
from ska_elements.telmodel.store import Store

MAX_ITEMS = 1000
ROOT_PATIENCE = 5.0
"""Seconds for which a starting server waits for the roots of its forwarded items."""


def _root_device(text: str) -> list[str]:
    return [items.parse_forwarded(text).root.rpartition("/")[0]]


def _names(label: str, description: str) -> published:
    return published(DataType.STRING, label, description, shape=(2 * MAX_ITEMS,))


class TelModel(ElementDevice):
    """Offers attributes of lower devices, and groups of stored values with a lifetime."""

    _server_settings = ("ForwardedItems",)

    ForwardedItems = list_setting(
        items.parse_forwarded,
        "Other devices' attributes: name = domain/family/member/attribute.",
        check=_root_device,
    )
    StoredItems = list_setting(
        items.parse_stored, "Values kept here: name=NAME; type=float64; shape=2x2; group=GROUP."
    )
    Lifetimes = list_setting(items.parse_lifetime, "How long values hold: group = seconds.")
    ElementMasters = list_setting(
        device_name, "The masters of the elements whose TelModels are listed in elementTelModels."
    )

    modelItems = _names("Items", "The attributes that are items of the model.")
    modelGroups = _names("Groups", "The groups of stored items.")
    elementTelModels = _names(
        "Element TelModels", "For each of ElementMasters, its TelModel; empty while unknown."
    )

    _roots: ClassVar[Mapping[str, str]] = {}
    _items: Any = None

    @classmethod
    def _for_server(cls, db: Any, server: str) -> type:
        """Give the class the forwarded attributes that the database asks for."""
        devices = list(db.get_device_name(server, cls.__name__))
        hosted = [c for c in db.get_device_class_list(server)[1::2] if c.lower() != "dserver"]
        if len(hosted) != 1:
            # Another TelModel would share the attributes, and another device that subscribed to
            # a root would get empty events. So in company, every item is relayed.
            return cls
        try:
            lines = db.get_device_property(devices[0], "ForwardedItems")["ForwardedItems"]
            wanted = cls.ForwardedItems.load(lines)
        except ValueError:
            return cls  # The device goes to FAULT, and says why.
        if any(items.conflicts(wanted, (), (), _own_names(cls))):
            return cls
        # A member of the class, such as `start`, must not be hidden by an attribute.
        roots = {item.name: item.root for item in wanted if not hasattr(cls, item.name)}
        present = forwarding.answering(list(roots.values())[:MAX_ITEMS], ROOT_PATIENCE)
        forwarding.set_roots(db, devices[0], roots, present)
        ready = {name: root for name, root in roots.items() if root in present}
        return forwarding.with_forwarded(cls, ready) if ready else cls

    def __init__(self, tango_class: Any, name: str) -> None:
        if self._roots and vars(tango_class).get("_has_run"):
            present = forwarding.answering(self._roots.values(), 1)
            forwarding.set_roots(database.own_database(), name, self._roots, present)
        vars(tango_class)["_has_run"] = True
        self._live: dict[str, StoredGroup] = {}
        super().__init__(tango_class, name)

    @staticmethod
    def conflicts(settings: Any) -> Iterator[tuple[str, int, str]]:
        for name in ("ForwardedItems", "StoredItems", "ElementMasters"):
            if len(getattr(settings, name)) > MAX_ITEMS:
                yield name, MAX_ITEMS, f"has more than {MAX_ITEMS} lines"
                return
        declared = settings.ForwardedItems, settings.StoredItems, settings.Lifetimes
        yield from items.conflicts(*declared, _own_names(TelModel))

    def start(self, stack: ExitStack) -> None:
        self._forwarded = {item.name: item for item in self.ForwardedItems}
        self._groups = groups.make_groups(self.StoredItems, self.Lifetimes)
        stored = [point for group in self._groups for point in points_of(group)]
        relayed = [s.point for s in self.signals.dynamic() if s.point.name in self._forwarded]
        signals = self.signals.define([*stored, *relayed])
        for point in stored:
            if point.name not in signals or signals[point.name].name != point.name:
                raise ValueError(f"StoredItems cannot have an attribute called {point.name}")
        own = [point.name for group in self._groups for point in group.points]
        self.publish("modelItems", [*self._forwarded, *own])
        self.publish("modelGroups", [group.name for group in self._groups])

    def activate(self, stack: ExitStack) -> None:
        stack.callback(setattr, self, "_live", {})
        store, live = Store(self.state_path("telmodel.sqlite"), self._marker), {}
        for group in self._groups:
            live[group.name] = StoredGroup(self, group, store)
            stack.callback(live[group.name].close)
        self._live = live
        forwarded = stack.enter_context(contextlib.closing(ForwardedItems(self, self._roots)))
        self._items = forwarded
        subscriber = stack.enter_context(self.subscriber())
        subscriber.soon(forwarded.watch, subscriber, list(self._forwarded.values()))
        self._elements = dict.fromkeys(self.ElementMasters, Discovered())
        self.publish("elementTelModels", [""] * len(self._elements))
        for master in self._elements:
            moved = functools.partial(self._moved, master)
            follow_address(subscriber, master, "elementTelModelAddress", moved)

    @command(
        dtype_in=str, doc_in="JSON: group, values, and optionally activation_time and lifetime."
    )
    def UpdateGroup(self, text: str) -> None:
        self._in_service()
        with self.waiting():
            group, update = groups.read_update(self._groups, text, time.time())
        self._update(group, update)

    @command(dtype_in=str, doc_in="A group, whose updates that have not begun are withdrawn.")
    def CancelUpdates(self, name: str) -> None:
        self._find(name).change(lambda updates, now: [u for u in updates if u.has_begun(now)])
        self.log.info("%s withdrew the pending updates of %s", self.caller(), name)

    @command(dtype_in=str, dtype_out=str, doc_in="A group.", doc_out="JSON: its values and times.")
    @query
    def GetGroup(self, name: str) -> str:
        return json.dumps(self._find(name).describe())

    def read_attr_hardware(self, indices: list[int]) -> None:
        if self._items:
            self._items.before_read(indices)

    def write_point(self, point: Point, value: Any) -> None:
        self._in_service()
        if item := self._forwarded.get(point.name):
            device, attribute = item.root.rsplit("/", 1)
            with self.waiting():
                connect(device).write_attribute(attribute, value)
            return
        group = next(g for g in self._groups if g.points[0].name == point.name)
        values, now = group.fit({point.name: np.asarray(value).tolist()}), time.time()
        self._update(group, groups.Update(values, now, now, group.lifetime))

    @functools.cached_property
    def _marker(self) -> Marker:
        return Marker(self.get_name(), "modelGroups")

    def _in_service(self) -> None:
        if self.model.adminMode.state.disables or self.model.faults:
            raise ElementError("NotAllowed", "the TelModel is not in service; see its Status")

    def _find(self, name: str) -> StoredGroup:
        self._in_service()
        if found := self._live.get(groups.find_group(self._groups, name).name):
            return found
        raise ElementError("NotAllowed", "the TelModel is restarting; try again")

    def _update(self, group: groups.Group, update: groups.Update) -> None:
        self._find(group.name).change(lambda old, now: groups.with_update(old, update, now))
        when = groups.iso(update.activation_time)
        self.log.debug("%s updated %s, to take effect at %s", self.caller(), group.name, when)

    def _moved(self, master: str, model: Discovered) -> None:
        self._elements[master] = model
        self.publish("elementTelModels", [each.address for each in self._elements.values()])
        problems = tuple(each.problem for each in self._elements.values() if each.problem)
        state = HealthState.DEGRADED if problems else HealthState.OK
        self.set_health("elements", Health(state, problems))


def _own_names(device_class: Any) -> list[str]:
    return ["State", "Status", *device_class.TangoClassClass.attr_list]
