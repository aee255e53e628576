"""The health of a subarray or a capability, from a set of devices that changes."""

import dataclasses
from collections.abc import Callable, Iterable

from ska_elements.model import AdminMode, Health
from ska_elements.model.rollup import Child, Tolerance, roll_up
from ska_elements.runtime.subscribe.children import ChildWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber


class PartsHealth:
    """The master's rule, except that no parts is OK and that `maintenance` counts such parts."""

    def __init__(
        self,
        subscriber: Subscriber,
        report: Callable[[Health], None],
        tolerance: Tolerance | None,
        maintenance: Callable[[], bool],
    ) -> None:
        self._subscriber = subscriber
        self._report = report
        self._tolerance = tolerance
        self._maintenance = maintenance
        self._watches: dict[str, ChildWatch] = {}

    def follow(self, names: Iterable[str]) -> None:
        """Make these the parts. From any thread."""
        self._subscriber.soon(self._follow, list(names))

    def refresh(self) -> None:
        """Apply the rule again. From any thread."""
        self._subscriber.soon(self._roll_up)

    def counts(self, name: str) -> bool:
        """Whether a device is a part that is in service. On the worker."""
        watch = self._watches.get(name)
        return watch is not None and self._counted(watch.child).admin_mode is AdminMode.ONLINE

    def _follow(self, names: list[str]) -> None:
        for name in self._watches.keys() - set(names):
            self._watches.pop(name).cancel()
        for name in names:
            if name not in self._watches:
                self._watches[name] = ChildWatch(self._subscriber, name, lambda _: self._roll_up())
        self._roll_up()

    def _roll_up(self) -> None:
        parts = [self._counted(watch.child) for watch in self._watches.values()]
        self._report(roll_up(parts, (), self._tolerance) if parts else Health())

    def _counted(self, child: Child) -> Child:
        if child.admin_mode is AdminMode.MAINTENANCE and self._maintenance():
            return dataclasses.replace(child, admin_mode=AdminMode.ONLINE)
        return child
