"""The states of a protection, and what moves it between them."""

import enum
from typing import NamedTuple


class ProtectionState(enum.Enum):
    ARMED = enum.auto()
    """Nothing calls for the actions."""
    ACTING = enum.auto()
    """They are being tried, and are not yet confirmed."""
    SAFE = enum.auto()
    FAILED = enum.auto()
    """They were not confirmed in time, and are still being tried."""
    DISABLED = enum.auto()

    @property
    def is_unconfirmed(self) -> bool:
        return self in (ProtectionState.ACTING, ProtectionState.FAILED)

    @property
    def is_triggered(self) -> bool:
        return self.is_unconfirmed or self is ProtectionState.SAFE


class Event(enum.Enum):
    """Each has the name under which it is journalled."""

    TRIGGER = "protection triggered"
    CONFIRM = "protection confirmed"
    LOSE = "protection lost"
    TIME_OUT = "protection failed"
    RELEASE = "protection ended"
    DISABLE = "protection disabled"
    ENABLE = "protection enabled"


TRANSITIONS = {
    (ProtectionState.ARMED, Event.TRIGGER): ProtectionState.ACTING,
    (ProtectionState.ARMED, Event.DISABLE): ProtectionState.DISABLED,
    (ProtectionState.ACTING, Event.CONFIRM): ProtectionState.SAFE,
    (ProtectionState.ACTING, Event.TIME_OUT): ProtectionState.FAILED,
    (ProtectionState.ACTING, Event.RELEASE): ProtectionState.ARMED,
    (ProtectionState.ACTING, Event.DISABLE): ProtectionState.DISABLED,
    (ProtectionState.SAFE, Event.LOSE): ProtectionState.ACTING,
    (ProtectionState.SAFE, Event.RELEASE): ProtectionState.ARMED,
    (ProtectionState.SAFE, Event.DISABLE): ProtectionState.DISABLED,
    (ProtectionState.FAILED, Event.CONFIRM): ProtectionState.SAFE,
    (ProtectionState.FAILED, Event.RELEASE): ProtectionState.ARMED,
    (ProtectionState.FAILED, Event.DISABLE): ProtectionState.DISABLED,
    (ProtectionState.DISABLED, Event.ENABLE): ProtectionState.ARMED,
}
"""An event that is not listed for a state leaves it as it is."""


class Demand(enum.Enum):
    """What a rule's condition asks of its protection, however its alarm is shown."""

    PRESENT = enum.auto()
    ABSENT = enum.auto()
    DELAYED = enum.auto()
    """It is true, and its on-delay is running."""
    AWAITED = enum.auto()
    """Its inputs are still starting."""
    BLIND = enum.auto()
    DISABLED = enum.auto()


class Standing(NamedTuple):
    """All that must outlive the process. Times are Unix seconds."""

    state: ProtectionState = ProtectionState.ARMED
    since: float = 0
    cause: str = ""
    """What triggered it."""
    deadline: float = 0
    """When ACTING becomes FAILED."""

    def stored(self) -> list[str | float]:
        return [self.state.name, self.since, self.cause, self.deadline]


def restored_standing(stored: list[str | float]) -> Standing:
    state, since, cause, deadline = stored
    return Standing(ProtectionState[str(state)], float(since), str(cause), float(deadline))
