"""A master's view of its element's subarrays and capabilities."""

import contextlib
import functools
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import AdminMode, Health, HealthState, Quality, Reading
from ska_elements.model.rollup import Child
from ska_elements.parsing.names import device_name
from ska_elements.runtime import database, directory
from ska_elements.runtime.subscribe.children import ChildWatch, memorized_admin_mode
from ska_elements.runtime.subscribe.subscriber import Subscriber

_UNFIT = (AdminMode.NOT_FITTED, AdminMode.RESERVED)
_SERVER_PATIENCE = 120.0
"""Seconds after which a member is looked for by itself, as it may have moved to another server."""


@dataclass(frozen=True, slots=True)
class Identity:
    """What the database says of a subarray, or of a capability, which has a type."""

    sub_id: str
    cap_type: str | None = None
    providers: tuple[str, ...] = ()
    """A capability's Children."""


@dataclass
class _Member:
    identity: Identity
    child: Child
    values: dict[str, int | None] = field(default_factory=dict)
    watches: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    is_watched: bool = False
    obs_state: str | None = None
    """A label, since a Subarray and an ElementSubarray number their states differently."""

    @property
    def is_direct(self) -> bool:
        """Whether it is a capability that no subarray books."""
        return self.identity.cap_type is not None and not self.identity.sub_id

    @property
    def is_heard(self) -> bool:
        return self.child.heard and (not self.is_direct or "configuredInstances" in self.values)

    def can_serve(self, children: Mapping[str, Child]) -> bool:
        if self.child.admin_mode in _UNFIT or self.child.health is HealthState.FAILED:
            return False
        # An OFFLINE capability watches nothing, so the master's own view of its children counts.
        providers = [children.get(name, Child(name)) for name in self.identity.providers]
        return not providers or any(
            each.admin_mode is AdminMode.ONLINE and each.health is not HealthState.FAILED
            for each in providers
        )

    def describe(self) -> str:
        kind = self.identity.cap_type
        entry = {
            "name": self.child.name,
            **({} if kind is None else {"type": kind}),
            "subID": self.identity.sub_id,
            "adminMode": self.child.admin_mode.name,
            "healthState": self.child.health.name,
            "obsState": self.obs_state,
        }
        return json.dumps(entry)


def find_members(master: str) -> dict[str, Identity]:
    """Ask the database for the subarrays and capabilities that have this master. It blocks."""
    subarrays = directory.properties_of("Subarray", ["SubID", "Master"])
    capabilities = directory.properties_of("Capability", ["SubID", "CapType", "Children"])
    if not subarrays and not capabilities:
        return {}
    masters = directory.devices_by_kind(["ElementMaster"])["ElementMaster"]
    of_domain = functools.cache(lambda domain: directory.top_master(masters, domain))

    def is_ours(name: str, named: str = "") -> bool:
        with contextlib.suppress(ValueError):
            return device_name(named) == master
        return of_domain(name.split("/")[0]) == master

    found = {n: Identity(p["SubID"]) for n, p in subarrays.items() if is_ours(n, p["Master"])}
    for name, given in capabilities.items():
        peers = (n for n, p in subarrays.items() if p["SubID"].lower() == given["SubID"].lower())
        owners = directory.nearest(peers, name) if given["SubID"] else []
        if owners[0] in found if owners else is_ours(name):
            providers = tuple(given["Children"].lower().split())
            found[name] = Identity(given["SubID"], given["CapType"], providers)
    return found


class Members:
    """Follows them on the master's worker, and calls `on_change` when availability may differ."""

    def __init__(
        self,
        master: ElementDevice,
        subscriber: Subscriber,
        children: Collection[str],
        on_change: Callable[[], None],
    ) -> None:
        self._master = master
        self._subscriber = subscriber
        self._children = children
        self._on_change = on_change
        self._members: dict[str, _Member] = {}
        self._stale = self._searched = False
        self.providers: frozenset[str] = frozenset()
        """The devices on which availability depends."""

    def search(self) -> None:
        """Look in the database, from a thread that may wait for it."""
        with contextlib.suppress(tango.DevFailed):  # The membership cannot change meanwhile.
            self._subscriber.soon(self._follow, find_members(self._master.get_name().lower()))

    def usable(
        self, free: Mapping[str, int], children: Mapping[str, Child]
    ) -> dict[str, int] | None:
        """Take from the unbooked instances those that are in use directly, or cannot be used.

        The answer is None until every capability has been found and heard.
        """
        searched = self._searched
        capabilities = [m for m in self._members.values() if m.identity.cap_type is not None]
        if not searched or not all(member.is_heard for member in capabilities):
            return None
        counts = {}
        for kind, count in free.items():
            devices = [m for m in capabilities if m.identity.cap_type == kind]
            direct = sum(m.values["configuredInstances"] or 0 for m in devices if m.is_direct)
            broken = devices and not any(member.can_serve(children) for member in devices)
            counts[kind] = 0 if broken else max(0, count - direct)
        return counts

    def _follow(self, found: Mapping[str, Identity]) -> None:
        old, members = self._members, {}
        for name, identity in found.items():
            kept = name in old and old[name].identity == identity
            members[name] = old[name] if kept else self._await_server(name, identity)
        for name, member in old.items():
            if members.get(name) is not member:
                member.watches.close()
        self._members, self._searched = members, True
        self.providers = frozenset(name for each in found.values() for name in each.providers)
        self._show()

    def _await_server(self, name: str, identity: Identity) -> _Member:
        """Watch a member once its server is up.

        Dozens of attempts a second, one for each member, would slow that server's start.
        """
        mode = memorized_admin_mode(name, AdminMode.OFFLINE)
        member = _Member(identity, Child(name, mode, info=("not heard from yet",), heard=False))
        waiting = member.watches.enter_context(contextlib.ExitStack())

        def begin() -> None:
            waiting.close()
            if self._members.get(name) is member and not member.is_watched:
                self._watch(member)

        def take(state: Reading) -> None:
            if state.quality is not Quality.INVALID:
                begin()
            elif not member.is_watched:
                why = state.reason.partition(": ")[2]
                member.child = Child(name, mode, HealthState.FAILED, (why,))
                member.values["configuredInstances"] = None
                self._changed()

        try:
            server = database.own_database().get_device_info(name).ds_full_name
        except tango.DevFailed:
            self._subscriber.soon(begin)
        else:
            waiting.callback(self._subscriber.watch(f"dserver/{server}/State", take).cancel)
            timer = self._master.worker.later(_SERVER_PATIENCE, self._subscriber.soon, begin)
            waiting.callback(timer.cancel)
        return member

    def _watch(self, member: _Member) -> None:
        def take_child(child: Child) -> None:
            member.child = child
            self._changed()

        def take_state(reading: Reading) -> None:
            member.obs_state = dict(enumerate(states.labels)).get(reading.value)
            self._changed()

        def take_instances(reading: Reading) -> None:
            member.values["configuredInstances"] = reading.value
            self._changed()

        name, member.is_watched = member.child.name, True
        watch = ChildWatch(self._subscriber, name, take_child, AdminMode.OFFLINE)
        member.watches.callback(watch.cancel)
        states = self._subscriber.watch(f"{name}/obsState", take_state)
        member.watches.callback(states.cancel)
        if member.is_direct:
            feed = self._subscriber.watch(f"{name}/configuredInstances", take_instances)
            member.watches.callback(feed.cancel)

    def _changed(self) -> None:
        # Once for all the news that is already in the worker's queue.
        if not self._stale:
            self._stale = True
            self._subscriber.soon(self._show)

    def _show(self) -> None:
        self._stale = False
        members = self._members.values()
        for attribute, of_subarrays in (("subarrayStates", True), ("capabilityStates", False)):
            chosen = (m for m in members if (m.identity.cap_type is None) == of_subarrays)
            self._master.publish(attribute, [member.describe() for member in chosen])
        children = self._children
        unwell = [
            line
            for child in (member.child for member in members)
            if child.admin_mode is AdminMode.ONLINE and child.name not in children
            if child.health in (HealthState.DEGRADED, HealthState.FAILED)
            for line in child.lines
        ]
        unwell += [
            f"{member.child.name} is out of service, and has not stopped its instruments"
            for member in members
            if member.child.admin_mode.disables and member.obs_state == "FAULT"
        ]
        state = HealthState.DEGRADED if unwell else HealthState.OK
        self._master.set_health("observing", Health(state, tuple(unwell)))
        self._on_change()
