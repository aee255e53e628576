"""The SKA Control Model of one device: its modes, state and health, and how they interact."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Generic, TypeVar

from transitions import Machine, MachineError

from ska_elements.model.enums import (
    AdminMode,
    ControlMode,
    HealthState,
    SimulationMode,
    State,
    TestMode,
)
from ska_elements.model.errors import ElementError
from ska_elements.model.health import Health, worst

E = TypeVar("E", bound=IntEnum)

_FITTED = [mode for mode in AdminMode if mode is not AdminMode.NOT_FITTED]
_RUNNING = [State.INIT, State.ON, State.STANDBY, State.OFF, State.UNKNOWN, State.DISABLE]

# Each table gives, for a destination, the states from which it can be reached.
ADMIN_MODE: dict[AdminMode, Sequence[AdminMode]] = {
    AdminMode.ONLINE: _FITTED,
    AdminMode.OFFLINE: _FITTED,
    AdminMode.RESERVED: _FITTED,
    AdminMode.MAINTENANCE: list(AdminMode),
    AdminMode.NOT_FITTED: list(AdminMode),
}
# ALARM is missing because it is ON as seen through the qualities. SKA uses no other state.
OPERATING_STATE = {state: [*_RUNNING, State.FAULT] for state in [*_RUNNING, State.FAULT]}


class Mode(Generic[E]):
    """A state machine whose every trigger asks for a state by name."""

    state: E

    def __init__(self, name: str, table: Mapping[E, Sequence[E]], initial: E) -> None:
        self._name = name
        self._table = table
        self._machine = Machine(
            self,
            states=list(table),
            initial=initial,
            auto_transitions=False,
        )
        for goal, sources in table.items():
            self._machine.add_transition(goal.name, [source.name for source in sources], goal)

    def go(self, goal: E) -> None:
        """Make a transition, or raise ElementError."""
        if goal not in self._table:
            raise ElementError("NotSupported", f"this device has no {self._name} {goal.name}")
        try:
            self._machine.dispatch(goal.name)
        except MachineError:
            ways = [g.name for g in self._table if g != self.state and self.state in self._table[g]]
            raise ElementError(
                "NotAllowed",
                f"{self._name} cannot go from {self.state.name} to {goal.name}; "
                f"go to {' or '.join(ways)} first",
            ) from None


def _free(*states: E) -> dict[E, Sequence[E]]:
    return dict.fromkeys(states, states)


class ControlModel:
    """Derives what a device shows from its modes, its faults and the health of its parts."""

    def __init__(self, admin_mode: AdminMode, simulates: bool) -> None:
        simulation = SimulationMode if simulates else [SimulationMode.FALSE]
        self.adminMode = Mode("adminMode", ADMIN_MODE, admin_mode)
        self.controlMode = Mode("controlMode", _free(*ControlMode), ControlMode.REMOTE)
        self.simulationMode = Mode("simulationMode", _free(*simulation), SimulationMode.FALSE)
        self.testMode = Mode("testMode", _free(*TestMode), TestMode.NONE)
        self.operating = Mode("State", OPERATING_STATE, State.INIT)
        self.reason = ""
        """What the device says of its operating state."""
        self.faults: dict[str, str] = {}
        """Whatever needs a person, by its origin."""
        self.parts: dict[str, Health] = {}

    def state(self, alarming: bool) -> State:
        """The State, given whether any attribute has WARNING or ALARM quality."""
        if self.adminMode.state.disables:
            return State.DISABLE
        if self.faults:
            return State.FAULT
        if self.operating.state is State.ON and alarming:
            return State.ALARM
        return self.operating.state

    def health(self) -> Health:
        """The healthState, and healthInfo with the flags that an operator must not overlook."""
        health = self._health()
        return Health(health.state, health.reasons + self._flags())

    def status(self, alarming: Sequence[str]) -> str:
        """The Status, given the attributes that have WARNING or ALARM quality."""
        state = self.state(bool(alarming))
        lines = [f"The device is in {state.name} state.", *self.faults.values()]
        if state is State.ALARM:
            lines.append(f"Out of range: {', '.join(alarming)}")
        if self.reason and not self.adminMode.state.disables:
            lines.append(self.reason)
        if self.controlMode.state is ControlMode.LOCAL:
            lines.append("controlMode is LOCAL: other hosts can only read")
        return "\n".join([*lines, *self._flags()])

    def _health(self) -> Health:
        if self.adminMode.state in (AdminMode.NOT_FITTED, AdminMode.RESERVED):
            return Health()
        if self.adminMode.state is AdminMode.OFFLINE:
            return Health(HealthState.UNKNOWN)
        parts = list(self.parts.values())
        if self.faults:
            parts.insert(0, Health(HealthState.FAILED, tuple(self.faults.values())))
        elif self.operating.state is State.FAULT:
            parts.insert(0, Health(HealthState.FAILED, (self.reason or "State is FAULT",)))
        elif self.operating.state is State.INIT:
            parts.append(Health(HealthState.UNKNOWN, (self.reason or "starting",)))
        return worst(parts)

    def _flags(self) -> tuple[str, ...]:
        flags = []
        if self.adminMode.state is AdminMode.MAINTENANCE:
            flags.append("adminMode is MAINTENANCE: this device's alarms are out of service")
        elif self.adminMode.state.disables:
            flags.append(f"adminMode is {self.adminMode.state.name}")
        if self.simulationMode.state is SimulationMode.TRUE:
            flags.append("simulationMode is TRUE: the values are simulated")
        if self.testMode.state is TestMode.TEST:
            flags.append("testMode is TEST")
        return tuple(flags)
