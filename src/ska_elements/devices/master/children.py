"""A master's view of its children, and the health that they give it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ska_elements.actions.language import is_pattern
from ska_elements.model import AdminMode, Health, HealthState, State
from ska_elements.model.rollup import Child, Tolerance, roll_up
from ska_elements.parsing.names import matcher
from ska_elements.runtime.subscribe.children import ChildWatch
from ska_elements.runtime.subscribe.subscriber import Subscriber

_GATHERING = 0.25
_AT_ONCE = 50
"""Each child takes a question to the database, during which the others' news waits."""


@dataclass(frozen=True, slots=True)
class Roster:
    """Who the children are."""

    watched: tuple[str, ...]
    driven: tuple[str, ...]
    """Those that may be switched, restarted, booked and upgraded."""
    is_monitor_only: Callable[[str], bool]

    @classmethod
    def of(cls, children: Iterable[str], monitor_only: Iterable[Iterable[str]]) -> "Roster":
        """Combine the properties. A name in MonitorOnly need not be in Children too."""
        words = [word for line in monitor_only for word in line]
        watched = tuple(dict.fromkeys([*children, *(w for w in words if not is_pattern(w))]))
        matches = matcher(words)
        return cls(watched, tuple(name for name in watched if not matches(name)), matches)


class Children:
    """Follows them on the master's worker, for one spell in service. Any thread may ask."""

    def __init__(
        self,
        roster: Roster,
        critical: Iterable[str],
        tolerance: Tolerance | None,
        show: Callable[[Health], None],
    ) -> None:
        self.known = {name: Child(name, heard=False) for name in roster.watched}
        """The latest of each. Only `change` adds and removes keys."""
        self.listeners: list[Callable[[Child], None]] = []
        """Told of each change in a child, on the worker."""
        self._roster = roster
        self._critical = frozenset(critical)
        self._tolerance = tolerance
        self._show = show
        self._watches: dict[str, ChildWatch] = {}
        self._is_stale = False
        self._roll_up()

    def watch(self, subscriber: Subscriber) -> None:
        """Begin to follow them. This blocks, and belongs on the worker."""
        self._subscriber = subscriber
        waiting = [name for name in self.known if name not in self._watches]
        for name in waiting[:_AT_ONCE]:
            self._watches[name] = ChildWatch(subscriber, name, self._take)
            self.known[name] = self._watches[name].child
        if waiting[_AT_ONCE:]:
            subscriber.soon(self.watch, subscriber)
        self._roll_up()

    def change(self, roster: Roster, critical: Iterable[str], tolerance: Tolerance | None) -> None:
        """Follow other children, on the worker. Those that stay are not touched."""
        self._roster, self._critical, self._tolerance = roster, frozenset(critical), tolerance
        for name in {*self._watches, *self.known} - set(roster.watched):
            if watch := self._watches.pop(name, None):
                watch.cancel()
            self.known.pop(name, None)
        for name in roster.watched:
            if name not in self._watches:
                # It counts from its first report, or health would be UNKNOWN until then.
                self._watches[name] = ChildWatch(self._subscriber, name, self._take)
        self._roll_up()

    def states(self, *, polled: bool) -> dict[str, State | None]:
        """The State of each driven child that is ONLINE, or None where it is not known.

        `polled` says whether one counts that may be a polling period old.
        """
        states: dict[str, State | None] = {}
        for name in self._roster.driven:
            if self.known.get(name, Child(name)).admin_mode is AdminMode.ONLINE:
                watch = self._watches.get(name)
                states[name] = watch.state if watch and (polled or not watch.is_polled) else None
        return states

    @property
    def are_heard(self) -> bool:
        """Whether the first attempt to reach each has ended."""
        return all(child.heard for child in list(self.known.values()))

    def _take(self, child: Child) -> None:
        before, self.known[child.name] = self.known.get(child.name, child), child
        if before.heard or child.health is not HealthState.OK or self.are_heard:
            self._roll_up()
        elif not self._is_stale:
            # One roll-up for each child would make a start take the square of their number.
            self._is_stale = True
            self._subscriber.later(_GATHERING, self._roll_up)
        for listener in self.listeners:
            listener(child)

    def _roll_up(self) -> None:
        self._is_stale = False
        self._show(roll_up(self.known.values(), self._critical, self._tolerance))
