"""The element's own AlarmHandler, Archiver, Logger and TelModel, as part of its health."""

import functools
from collections.abc import Collection

import tango

from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import Health, HealthState
from ska_elements.model.rollup import Child, service_health
from ska_elements.parsing.text import suggestion
from ska_elements.runtime import directory
from ska_elements.runtime.subscribe.children import ChildWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber

KINDS = ("AlarmHandler", "Archiver", "Logger", "TelModel")
STARTING_TIME = 15.0
"""Seconds in which a service that has not been well yet is taken to be starting."""
_NONE = "none"


def service_kind(text: str) -> str:
    """Read one line of the property Services."""
    for kind in (*KINDS, _NONE):
        if kind.lower() == text.lower():
            return kind
    hint = suggestion(text, KINDS)
    raise ValueError(f'"{text}" is not one of {", ".join(KINDS)} or {_NONE}{hint}')


def find_services(master: str, kinds: Collection[str]) -> set[str]:
    """Ask the database for the services whose nearest master is this one. It blocks."""
    found = directory.devices_by_kind(["ElementMaster", *kinds])
    masters = found.pop("ElementMaster")
    of_domain = functools.cache(lambda domain: directory.top_master(masters, domain))
    return {n for names in found.values() for n in names if of_domain(n.split("/")[0]) == master}


class Services:
    """Follows them on the master's worker, for one spell in service. They are only watched."""

    def __init__(
        self,
        master: ElementDevice,
        subscriber: Subscriber,
        kinds: Collection[str],
        children: Collection[str],
    ) -> None:
        self._master = master
        self._subscriber = subscriber
        self._kinds = set(kinds) - {_NONE}
        self._children = children
        self._watches: dict[str, ChildWatch] = {}
        self._starting: set[str] = set()
        if self._kinds:
            master.set_health("services", Health(HealthState.UNKNOWN, ("looking for services",)))

    def search(self) -> None:
        """Look in the database, from a thread that may wait for it."""
        if not self._kinds:
            return
        try:
            found = find_services(self._master.get_name().lower(), self._kinds)
        except tango.DevFailed:  # They cannot change meanwhile.
            self._subscriber.soon(self._show)
        else:
            self._subscriber.soon(self._follow, found - set(self._children))

    def _follow(self, names: set[str]) -> None:
        for name in self._watches.keys() - names:
            self._watches.pop(name).cancel()
        for name in sorted(names - self._watches.keys()):
            self._watches[name] = ChildWatch(self._subscriber, name, self._take)
            self._starting.add(name)
            self._master.worker.later(STARTING_TIME, self._subscriber.soon, self._started, name)
        self._show()

    def _take(self, service: Child) -> None:
        if service.health is HealthState.OK:
            self._starting.discard(service.name)
        self._show()

    def _started(self, name: str) -> None:
        self._starting.discard(name)
        self._show()

    def _show(self) -> None:
        services = (watch.child for watch in self._watches.values())
        self._master.set_health("services", service_health(services, self._starting))
