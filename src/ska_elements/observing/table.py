"""The two observing state machines, as tables: the guidelines' and that of today's SKA software.

States are labels here, since the two number them differently.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from transitions import Machine

from ska_elements.model.errors import ElementError
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.ska import SkaObsMode, SkaObsState
from ska_elements.model.tasks import AlreadyDone

EMPTY, RESOURCING, IDLE, CONFIGURING = "EMPTY", "RESOURCING", "IDLE", "CONFIGURING"
READY, SCANNING, PAUSED, FAULT = "READY", "SCANNING", "PAUSED", "FAULT"
ABORTING, ABORTED, RESETTING, RESTARTING = "ABORTING", "ABORTED", "RESETTING", "RESTARTING"

UNCONFIGURED = (EMPTY, RESOURCING, IDLE)
CONFIGURED = (READY, SCANNING, PAUSED)


@dataclass(frozen=True, slots=True)
class Row:
    """What one command does to obsState."""

    allowed_in: Collection[str]
    ends_in: str | None = None
    """None leaves the state as it is. IDLE is EMPTY without resources, in a table that has it."""
    during: str | None = None
    done_in: str | None = None
    """The state in which there is nothing left to do."""


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """One model of observing."""

    states: type[IntEnum]
    modes: type[IntEnum]
    rows: Mapping[str, Row]
    accepts_repeats: bool
    """Whether a command that asks for what is already so answers OK at once."""

    @property
    def reset(self) -> str:
        """The command that leads from FAULT to IDLE."""
        return "Reset" if "Reset" in self.rows else "ObsReset"

    def mode(self, label: str) -> IntEnum:
        """Find an observing mode. A Capability has the guidelines' labels under any subarray."""
        if label in self.modes.__members__:
            return self.modes[label]
        kin = "IMAGING" if label.startswith("IMG_") else "TRANSIENT_SEARCH"
        return self.modes[kin]


GUIDELINES = Table(
    ObsState,
    ObsMode,
    {
        "AssignResources": Row([IDLE]),
        # In FAULT too, for a dead resource that was never started and yet fails every Reset.
        "ReleaseResources": Row([IDLE, FAULT]),
        "ReleaseAllResources": Row([IDLE, FAULT]),
        "Configure": Row([IDLE, READY], READY, during=CONFIGURING),
        "Reconfigure": Row([READY], READY, during=CONFIGURING),
        "Scan": Row([READY], SCANNING),
        "Pause": Row([SCANNING], PAUSED, done_in=PAUSED),
        "Continue": Row([PAUSED], SCANNING, done_in=SCANNING),
        "EndScan": Row([SCANNING, PAUSED], READY, done_in=READY),
        "EndObservation": Row([READY], IDLE, done_in=IDLE),
        "Abort": Row([IDLE, CONFIGURING, READY, SCANNING, PAUSED], during=ABORTED, done_in=ABORTED),
        "Reset": Row([ABORTED, FAULT], IDLE, done_in=IDLE),
        "Abandon": Row([ABORTED, FAULT]),
    },
    accepts_repeats=True,
)
"""Guideline 5.8."""

SKA = Table(
    SkaObsState,
    SkaObsMode,
    {
        "AssignResources": Row([EMPTY, IDLE], IDLE, during=RESOURCING),
        "ReleaseResources": Row([EMPTY, IDLE], IDLE, during=RESOURCING),
        "ReleaseAllResources": Row([EMPTY, IDLE], EMPTY, during=RESOURCING),
        "Configure": Row([IDLE, READY], READY, during=CONFIGURING),
        "Scan": Row([READY], SCANNING),
        "EndScan": Row([SCANNING], READY),
        "End": Row([IDLE, READY], IDLE),
        "Abort": Row(
            [RESOURCING, IDLE, CONFIGURING, READY, SCANNING, RESETTING], ABORTED, during=ABORTING
        ),
        "ObsReset": Row([ABORTED, FAULT], IDLE, during=RESETTING),
        "Restart": Row([ABORTED, FAULT], EMPTY, during=RESTARTING),
        "Abandon": Row([ABORTED, FAULT]),
    },
    accepts_repeats=False,
)
"""ska-tango-base 1.3.2, and our Abandon."""

_OUTCOMES = [
    ("revert to IDLE", CONFIGURING, IDLE),
    ("revert to READY", CONFIGURING, READY),
    ("fail", "*", FAULT),
    ("interrupt", "*", ABORTED),
    ("deactivate", "*", IDLE),
]


@functools.cache
def _machine(table: Table) -> Machine:
    """One machine serves all the devices, each of which keeps its own state."""
    states = list(table.states.__members__)
    machine = Machine(None, states=states, initial=None, auto_transitions=False)
    add = machine.add_transition
    for name, row in table.rows.items():
        sources: list[Any] = list(row.allowed_in)
        add(f"begin {name}", sources, row.during)
        if row.done_in is not None:
            add(f"begin {name}", row.done_in, None)
        add(f"end {name}", sources if row.during is None else row.during, row.ends_in)
    for trigger, source, goal in _OUTCOMES:
        add(trigger, source, goal)
    add("has no resources", IDLE, EMPTY if EMPTY in states else None)
    return machine


class ObsMachine:
    """obsState. Its triggers are `begin X` and `end X` for each command, and the outcomes."""

    def __init__(self, table: Table, initial: str = IDLE) -> None:
        self._table = table
        self._events = _machine(table).events
        self.state = initial

    def check(self, command: str) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do in this state."""
        row = self._table.rows[command]
        if self.state == row.done_in:
            raise AlreadyDone(f"obsState is already {self.state}")
        if self.state not in row.allowed_in:
            wanted = " or ".join(row.allowed_in)
            text = f"{command} is not allowed in obsState {self.state}, only in {wanted}"
            raise ElementError("NotAllowed", text)

    def go(self, trigger: str, has_resources: bool = True) -> None:
        """Make a transition."""
        self._events[trigger].trigger(self)
        if self.state == IDLE and not has_resources:
            self._events["has no resources"].trigger(self)
