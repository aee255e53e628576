"""Follows the devices whose health a parent rolls up."""

import functools
from collections.abc import Callable

from ska_elements.model import AdminMode, HealthState, Quality, Reading, State, effective_mode
from ska_elements.model.rollup import Child
from ska_elements.runtime.subscribe.stored_modes import StoredModeWatch, stored_mode
from ska_elements.runtime.subscribe.subscriber import Subscriber

_ATTRIBUTES = ("adminMode", "healthInfo", "healthState", "State")


class ChildWatch:
    """Tells `report` of each change in one child, on the subscriber's worker.

    A device without healthState is judged by its State, and one without adminMode has the mode
    that the database keeps for it, or else is ONLINE unless its State is DISABLE. `factory` is the
    adminMode of one that has memorized none.
    """

    def __init__(
        self,
        subscriber: Subscriber,
        name: str,
        report: Callable[[Child], None],
        factory: AdminMode = AdminMode.ONLINE,
    ) -> None:
        mode = memorized_admin_mode(name, factory)
        self.child = Child(name, mode, info=("not heard from yet",), heard=False)
        self._report = report
        self._given_mode = mode
        self._stored = StoredModeWatch(subscriber, name, self._review)
        self._readings: dict[str, Reading] = {}
        self._feeds = {}
        for attribute in _ATTRIBUTES:
            take = functools.partial(self._take, attribute)
            self._feeds[attribute] = subscriber.watch(f"{name}/{attribute}", take)

    def cancel(self) -> None:
        """Stop following."""
        self._stored.cancel()
        for feed in self._feeds.values():
            feed.cancel()

    @property
    def state(self) -> State | None:
        """The child's State, if it answers."""
        reading = self._readings.get("State")
        return State(reading.value) if reading and not reading.reason else None

    @property
    def is_polled(self) -> bool:
        """Whether no events keep `state` up to date."""
        return self._feeds["State"].polled

    def _take(self, attribute: str, reading: Reading) -> None:
        self._readings[attribute] = reading
        if attribute == "adminMode":
            self._stored.want(reading.value is None)
        self._review()

    def _review(self) -> None:
        if len(self._readings) == len(_ATTRIBUTES) and (child := self._judge()) != self.child:
            self.child = child
            self._report(child)

    def _judge(self) -> Child:
        admin, info, health, state = (self._readings[attribute] for attribute in _ATTRIBUTES)
        name = self.child.name
        # A child that is out of reach keeps its last adminMode: NOT_FITTED needs no server.
        is_plain = self._lacks("adminMode") and state.quality is not Quality.INVALID
        mode, given = self.child.admin_mode, self._stored.mode(is_plain)
        if admin.value in tuple(AdminMode):
            given = effective_mode(AdminMode(admin.value), admin.quality)
        if given is not None and (given is not self._given_mode or not self._lacks("adminMode")):
            mode = self._given_mode = given
        if is_plain:
            is_disabled = self._given_mode is AdminMode.ONLINE and state.value == State.DISABLE
            mode = AdminMode.OFFLINE if is_disabled else self._given_mode
        if state.quality is Quality.INVALID:
            return Child(name, mode, HealthState.FAILED, (state.reason.removeprefix(f"{name}: "),))
        if self._lacks("healthState"):
            if state.value in (State.FAULT, State.UNKNOWN):
                return Child(
                    name, mode, HealthState.FAILED, (f"State is {State(state.value).name}",)
                )
            return Child(name, mode, HealthState.OK)
        if health.value not in tuple(HealthState):
            why = health.reason.removeprefix(f"{name}: ") or f"its healthState is {health.value}"
            return Child(name, mode, HealthState.FAILED, (why,))
        lines = info.value if isinstance(info.value, tuple) else ()
        return Child(name, mode, HealthState(health.value), lines)

    def _lacks(self, attribute: str) -> bool:
        return attribute in self._feeds and self._feeds[attribute].info is None


def memorized_admin_mode(name: str, factory: AdminMode = AdminMode.ONLINE) -> AdminMode:
    """The adminMode of a device that may not be running. It blocks."""
    # Another facility's database may take seconds to fail, and this is called on workers.
    mode = None if name.startswith("tango://") else stored_mode(name)
    return factory if mode is None else mode
