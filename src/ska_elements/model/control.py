"""The SKA Control Model of one device: its modes, state and health, and how they interact."""

import functools
import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Generic, TypeVar

from transitions import Machine, MachineError

from ska_elements.model.admin_mode import effective_mode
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
from ska_elements.model.reading import Quality

E = TypeVar("E", bound=IntEnum)

NO_CAUSE = re.compile(
    r"^The device is in \w+ state|simulationMode is TRUE|testMode is TEST|adminMode is not set"
)
"""Finds the lines of Status and healthInfo that only repeat a State or a flag, a child's too."""

Table = Mapping[E, Sequence[E]]
"""For each state, the states to which it can go. Asking for the present one is always allowed."""

ONLINE, OFFLINE, MAINTENANCE, NOT_FITTED, RESERVED = AdminMode
ON, OFF, STANDBY, INIT = State.ON, State.OFF, State.STANDBY, State.INIT
UNKNOWN, DISABLE, FAULT = State.UNKNOWN, State.DISABLE, State.FAULT

# Guidelines 5.8.5: "Transition out of NOT_FITTED is always via MAINTENANCE".
ADMIN_MODE: Table[AdminMode] = {
    ONLINE: (MAINTENANCE, OFFLINE, NOT_FITTED, RESERVED),
    MAINTENANCE: (ONLINE, OFFLINE, NOT_FITTED, RESERVED),
    OFFLINE: (ONLINE, MAINTENANCE, NOT_FITTED, RESERVED),
    NOT_FITTED: (MAINTENANCE,),
    RESERVED: (ONLINE, MAINTENANCE, OFFLINE, NOT_FITTED),
}
CONTROL_MODE: Table[ControlMode] = {
    ControlMode.REMOTE: (ControlMode.LOCAL,),
    ControlMode.LOCAL: (ControlMode.REMOTE,),
}
SIMULATION_MODE: Table[SimulationMode] = {
    SimulationMode.FALSE: (SimulationMode.TRUE,),
    SimulationMode.TRUE: (SimulationMode.FALSE,),
}
NO_SIMULATOR: Table[SimulationMode] = {SimulationMode.FALSE: ()}
TEST_MODE: Table[TestMode] = {
    TestMode.NONE: (TestMode.TEST,),
    TestMode.TEST: (TestMode.NONE,),
}
# The states of 4.3, but for ALARM, which is ON as seen through the qualities. A device reports what
# its equipment does, so none is out of reach: refusing one would leave a wrong one on show.
OPERATING_STATE: Table[State] = {
    INIT: (STANDBY, ON, OFF, DISABLE, UNKNOWN, FAULT),
    STANDBY: (INIT, ON, OFF, DISABLE, UNKNOWN, FAULT),
    ON: (INIT, STANDBY, OFF, DISABLE, UNKNOWN, FAULT),
    OFF: (INIT, STANDBY, ON, DISABLE, UNKNOWN, FAULT),
    DISABLE: (INIT, STANDBY, ON, OFF, UNKNOWN, FAULT),
    UNKNOWN: (INIT, STANDBY, ON, OFF, DISABLE, FAULT),
    FAULT: (INIT, STANDBY, ON, OFF, DISABLE, UNKNOWN),
}
# 5.8.2 and 5.8.5: the modes that give State DISABLE, and the healthState that each then shows.
HEALTH_WHEN_DISABLED = {
    OFFLINE: HealthState.UNKNOWN,
    NOT_FITTED: HealthState.OK,
    RESERVED: HealthState.OK,
}


@functools.cache
def _machine(kind: type[E], rows: tuple[tuple[E, tuple[E, ...]], ...]) -> Machine:
    """One machine serves all the devices, each of which keeps its own state.

    `kind` tells the tables apart, since members of different enums are equal if their numbers are.
    """
    states = [source for source, _ in rows]
    machine = Machine(None, states=states, initial=None, auto_transitions=False)
    for source, goals in rows:
        for goal in (source, *goals):
            machine.add_transition(goal.name, source, goal)
    return machine


class Mode(Generic[E]):
    """A state machine whose every trigger asks for a state by name."""

    def __init__(self, name: str, table: Table[E], initial: E) -> None:
        self._name = name
        self._table = table
        self.is_chosen = False
        """Whether anyone has asked for a state, be it the initial one."""
        rows = tuple((source, tuple(goals)) for source, goals in table.items())
        self._machine = _machine(type(rows[0][0]), rows)
        self.state = initial

    def go(self, goal: E) -> None:
        """Make a transition, or raise ElementError."""
        if goal not in self._table:
            raise ElementError("NotSupported", f"this device has no {self._name} {goal.name}")
        try:
            self._machine.events[goal.name].trigger(self)
        except MachineError:
            ways = " or ".join(way.name for way in self._table[self.state])
            raise ElementError(
                "NotAllowed",
                f"{self._name} cannot go from {self.state.name} to {goal.name}; go to {ways} first",
            ) from None
        self.is_chosen = True


class ControlModel:
    """Derives what a device shows from its modes, its faults and the health of its parts.

    State is DISABLE if adminMode says so, else FAULT while there are `faults`, else the operating
    state, with ON shown as ALARM while an attribute is out of range. Health is the worst part's.
    """

    def __init__(self, admin_mode: AdminMode, simulates: bool) -> None:
        simulation = SIMULATION_MODE if simulates else NO_SIMULATOR
        self.adminMode = Mode("adminMode", ADMIN_MODE, admin_mode)
        self.controlMode = Mode("controlMode", CONTROL_MODE, ControlMode.REMOTE)
        self.simulationMode = Mode("simulationMode", simulation, SimulationMode.FALSE)
        self.testMode = Mode("testMode", TEST_MODE, TestMode.NONE)
        self.operating = Mode("State", OPERATING_STATE, State.INIT)
        self.reason = ""
        """What the device says of its operating state."""
        self.faults: dict[str, str] = {}
        """Whatever needs a person, by its origin."""
        self.parts: dict[str, Health] = {}
        self.inhibited: tuple[str, ...] = ()
        """What the device refuses now, and why."""

    @property
    def admin_quality(self) -> Quality:
        """The quality of adminMode, which marks a MAINTENANCE that nobody chose."""
        unchosen = self.adminMode.state is MAINTENANCE and not self.adminMode.is_chosen
        return Quality.CHANGING if unchosen else Quality.VALID

    @property
    def effective_admin_mode(self) -> AdminMode:
        """The mode that counts for alarms and roll-ups."""
        return effective_mode(self.adminMode.state, self.admin_quality)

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
        lines += [f"Inhibited: {each}" for each in self.inhibited[:10]]
        if self.controlMode.state is ControlMode.LOCAL:
            lines.append("controlMode is LOCAL: other hosts can only read")
        return "\n".join([*lines, *self._flags()])

    def _health(self) -> Health:
        if self.adminMode.state.disables:
            # Out of service is no excuse for an instrument that a subarray has left running.
            left = self.parts.get("observation", Health())
            return Health(HEALTH_WHEN_DISABLED[self.adminMode.state], left.reasons)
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
        if self.admin_quality is Quality.CHANGING:
            flags.append("adminMode is not set: it reads MAINTENANCE, but counts as ONLINE")
        elif self.adminMode.state is AdminMode.MAINTENANCE:
            flags.append("adminMode is MAINTENANCE: this device's alarms are out of service")
        elif self.adminMode.state.disables:
            flags.append(f"adminMode is {self.adminMode.state.name}")
        if self.simulationMode.state is SimulationMode.TRUE:
            flags.append("simulationMode is TRUE: the values are simulated")
        if self.testMode.state is TestMode.TEST:
            flags.append("testMode is TEST")
        return tuple(flags)
