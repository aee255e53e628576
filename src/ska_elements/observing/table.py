"""The observing state machine of guideline 5.8, as a table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from transitions import Machine

from ska_elements.model.errors import ElementError
from ska_elements.model.observing import ObsState
from ska_elements.model.tasks import AlreadyDone


@dataclass(frozen=True, slots=True)
class Row:
    """What one command does to obsState."""

    allowed_in: Collection[ObsState]
    ends_in: ObsState | None = None
    """None leaves the state as it is."""
    during: ObsState | None = None
    done_in: ObsState | None = None
    """The state in which there is nothing left to do."""


IDLE, CONFIGURING, READY, SCANNING, PAUSED, ABORTED, FAULT = ObsState

TABLE: Mapping[str, Row] = {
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
}
_OUTCOMES: list[tuple[str, ObsState | str, ObsState]] = [
    ("revert to IDLE", CONFIGURING, IDLE),
    ("revert to READY", CONFIGURING, READY),
    ("fail", "*", FAULT),
    ("interrupt", "*", ABORTED),
    ("deactivate", "*", IDLE),
]


class ObsMachine:
    """obsState. Its triggers are `begin X` and `end X` for each command, and the outcomes."""

    state: ObsState

    def __init__(self, initial: ObsState = IDLE) -> None:
        self._machine = Machine(self, states=ObsState, initial=initial, auto_transitions=False)
        add = self._machine.add_transition
        for name, row in TABLE.items():
            sources: list[Any] = list(row.allowed_in)
            add(f"begin {name}", sources, row.during)
            if row.done_in is not None:
                add(f"begin {name}", row.done_in, None)
            add(f"end {name}", sources if row.during is None else row.during, row.ends_in)
        for trigger, source, goal in _OUTCOMES:
            add(trigger, source, goal)

    def check(self, command: str) -> None:
        """Raise AlreadyDone or ElementError unless a command has work to do in this state."""
        row = TABLE[command]
        if self.state is row.done_in:
            raise AlreadyDone(f"obsState is already {self.state.name}")
        if self.state not in row.allowed_in:
            wanted = " or ".join(state.name for state in row.allowed_in)
            text = f"{command} is not allowed in obsState {self.state.name}, only in {wanted}"
            raise ElementError("NotAllowed", text)

    def go(self, trigger: str) -> None:
        """Make a transition."""
        self._machine.dispatch(trigger)
