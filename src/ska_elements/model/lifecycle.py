"""The phases of one Python device object, from its construction until Tango has done with it.

`Init` stops and starts the same object. `DevRestart` makes a second object, and Tango may delete
the first before or after that, so being replaced and being deleted come in either order.
"""

from enum import Enum, auto


class Phase(Enum):
    """Where a device object is in its life."""

    NEW = auto()
    """Constructed. It starts once its class has made all its devices."""
    STARTING = auto()
    """`start` and `activate` are running. Clients can only read."""
    RUNNING = auto()
    STOPPED = auto()
    """Stopping, or between the two halves of an Init. Clients can only read."""
    DELETED = auto()
    """Tango has deleted it, as far as can be told."""
    REPLACED = auto()
    """Another object has taken over, but Tango may still send this one a last request."""
    DISCARDED = auto()
    """Both replaced and deleted. Nothing will call it again."""


class Event(Enum):
    """What moves it on. An Init is STOP, START and STARTED."""

    START = auto()
    STARTED = auto()
    STOP = auto()
    DELETE = auto()
    REPLACE = auto()


TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.NEW: {Event.START: Phase.STARTING, Event.STOP: Phase.NEW, Event.DELETE: Phase.DELETED},
    Phase.STARTING: {Event.STARTED: Phase.RUNNING, Event.STOP: Phase.STOPPED},
    Phase.RUNNING: {Event.STOP: Phase.STOPPED},
    Phase.STOPPED: {
        Event.START: Phase.STARTING,
        Event.STOP: Phase.STOPPED,
        Event.DELETE: Phase.DELETED,
        Event.REPLACE: Phase.REPLACED,
    },
    Phase.DELETED: {
        # An Init that arrives while the server is still starting looks like a deletion at first.
        Event.START: Phase.STARTING,
        Event.STOP: Phase.DELETED,
        Event.DELETE: Phase.DELETED,
        Event.REPLACE: Phase.DISCARDED,
    },
    Phase.REPLACED: {Event.STOP: Phase.REPLACED, Event.DELETE: Phase.DISCARDED},
    Phase.DISCARDED: {Event.STOP: Phase.DISCARDED, Event.DELETE: Phase.DISCARDED},
}


def after(phase: Phase, event: Event) -> Phase:
    """The phase that an event leads to. One that the table lacks is a bug."""
    if event not in TRANSITIONS[phase]:
        raise RuntimeError(f"a device cannot {event.name} while it is {phase.name}")
    return TRANSITIONS[phase][event]
