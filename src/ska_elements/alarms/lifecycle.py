"""The seven states of IEC 62682, and what is remembered of each alarm."""

import enum
import functools
from typing import NamedTuple


class AlarmState(enum.IntEnum):
    """The standard's states A to G, with the guidelines' labels."""

    NORMAL = 0
    ALARM = 1
    ACKNOWLEDGED = 2
    RETURNED_TO_NORMAL = 3
    SHELVED = 4
    SUPPRESSED_BY_DESIGN = 5
    OUT_OF_SERVICE = 6

    # Cached, since each transition asks several times.

    @functools.cached_property
    def abnormal(self) -> bool:
        return self in (AlarmState.ALARM, AlarmState.ACKNOWLEDGED)

    @functools.cached_property
    def annunciated(self) -> bool:
        return AlarmState.NORMAL < self < AlarmState.SHELVED

    @functools.cached_property
    def hidden(self) -> bool:
        return self >= AlarmState.SHELVED


_TRANSITIONS = {
    (AlarmState.NORMAL, "abnormal"): AlarmState.ALARM,
    (AlarmState.ALARM, "acknowledge"): AlarmState.ACKNOWLEDGED,
    (AlarmState.ALARM, "normal"): AlarmState.RETURNED_TO_NORMAL,
    (AlarmState.ACKNOWLEDGED, "normal"): AlarmState.NORMAL,
    (AlarmState.RETURNED_TO_NORMAL, "abnormal"): AlarmState.ALARM,
    (AlarmState.RETURNED_TO_NORMAL, "acknowledge"): AlarmState.NORMAL,
}


class Actor(NamedTuple):
    """Who acted, from which host, and why."""

    user: str = ""
    host: str = ""
    comment: str = ""


NOBODY = Actor()


class Status(NamedTuple):
    """All that must outlive the process. Times are Unix seconds, and 0 for none."""

    state: AlarmState = AlarmState.NORMAL
    since: float = 0
    active: bool = False
    """The condition, after delays and deadband. It is followed in the hidden states too."""
    onset: float = 0
    """When the condition last began, by the source's clock."""
    risen: float = 0
    """When it became active, by ours."""
    rises: int = 0
    latched: bool = False
    shelved_until: float = 0
    silenced_until: float = 0
    suppressed: bool = False
    disabled: bool = False
    rule_enabled: bool = True
    """The rule's `enabled` as last seen."""
    commanded: bool = False
    """Whether the rise has been acted on, and the return not yet."""
    action: str = ""
    actor: Actor = NOBODY
    occurrence: int = 0
    """A new number for each rise or annunciation, which no other alarm of the handler has had."""
    occurred: float = 0
    handling: str = ""
    """The last action that acknowledged, shelved or disabled it."""
    handled_by: Actor = NOBODY
    """Who did that."""
    blind_since: float = 0
    stopped_audible: int = -1
    """The occurrence whose sound StopAudible ended."""


def next_state(status: Status, imposed: AlarmState | None, acknowledge: bool) -> AlarmState:
    """Apply the standard's diagram. `imposed` is the state that a device's adminMode calls for."""
    if status.disabled or imposed is AlarmState.OUT_OF_SERVICE:
        return AlarmState.OUT_OF_SERVICE
    if status.suppressed or imposed is AlarmState.SUPPRESSED_BY_DESIGN:
        return AlarmState.SUPPRESSED_BY_DESIGN
    if status.shelved_until:
        return AlarmState.SHELVED
    state = AlarmState.NORMAL if status.state.hidden else status.state
    condition = "abnormal" if status.active or status.latched else "normal"
    state = _TRANSITIONS.get((state, condition), state)
    return _TRANSITIONS.get((state, "acknowledge"), state) if acknowledge else state
