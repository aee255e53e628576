"""The health of a subarray or a capability, from a set of devices that changes."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

from ska_elements.model import AdminMode, Health, HealthState, Reading
from ska_elements.model.rollup import Child, Tolerance, roll_up
from ska_elements.runtime.subscribe.channel import Feed
from ska_elements.runtime.subscribe.children import ChildWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber


class PartsHealth:
    """The master's rule, except that no parts is OK and that `maintenance` counts such parts.

    SKA's devices can be in obsState FAULT with a healthState of OK, so that is watched too. A part
    counts as FAILED in FAULT, and in ABORTED while the host is `configured`.
    """

    def __init__(
        self,
        subscriber: Subscriber,
        report: Callable[[Health], None],
        tolerance: Tolerance | None,
        maintenance: Callable[[], bool],
        configured: Callable[[], bool],
    ) -> None:
        self._subscriber = subscriber
        self._report = report
        self._tolerance = tolerance
        self._maintenance = maintenance
        self._configured = configured
        self._watches: dict[str, ChildWatch] = {}
        self._feeds: dict[str, Feed] = {}
        self._obs_states: dict[str, str | None] = {}

    def follow(self, names: Iterable[str], capabilities: Iterable[str] = ()) -> None:
        """Make these the parts. The capabilities' obsState is judged elsewhere. From any thread."""
        self._subscriber.soon(self._follow, list(names), list(capabilities))

    def refresh(self) -> None:
        """Apply the rule again. From any thread."""
        self._subscriber.soon(self._roll_up)

    def counts(self, name: str) -> bool:
        """Whether a device is a part that is in service. On the worker."""
        watch = self._watches.get(name)
        return watch is not None and self._counted(watch.child).admin_mode is AdminMode.ONLINE

    def _follow(self, names: list[str], capabilities: list[str]) -> None:
        for name in self._watches.keys() - {*names, *capabilities}:
            self._watches.pop(name).cancel()
        for name in self._feeds.keys() - set(names):
            self._feeds.pop(name).cancel()
            self._obs_states.pop(name, None)
        for name in (*capabilities, *names):
            if name not in self._watches:
                self._watches[name] = ChildWatch(self._subscriber, name, lambda _: self._roll_up())
        for name in set(names) - self._feeds.keys():
            take = functools.partial(self._take_obs_state, name)
            self._feeds[name] = self._subscriber.watch(f"{name}/obsState", take)
        self._roll_up()

    def _take_obs_state(self, name: str, reading: Reading) -> None:
        labels = self._feeds[name].labels
        label = dict(enumerate(labels)).get(reading.value) if labels else None
        if label != self._obs_states.get(name):
            self._obs_states[name] = label
            self._roll_up()

    def _roll_up(self) -> None:
        parts = [self._counted(watch.child) for watch in self._watches.values()]
        self._report(roll_up(parts, (), self._tolerance) if parts else Health())

    def _counted(self, child: Child) -> Child:
        state = self._obs_states.get(child.name)
        if state == "FAULT" or (state == "ABORTED" and self._configured()):
            info = (f"its obsState is {state}", *child.info)
            child = dataclasses.replace(child, health=HealthState.FAILED, info=info)
        if child.admin_mode is AdminMode.MAINTENANCE and self._maintenance():
            return dataclasses.replace(child, admin_mode=AdminMode.ONLINE)
        return child
