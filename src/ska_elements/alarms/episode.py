"""What has happened to an alarm since it was last NORMAL, as far as its row in a list tells."""

from ska_elements.alarms.journal.store import JournalRecord
from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.model import Reading

ALARM, UNACKNOWLEDGED, REMINDER = CALLS = "ALARM", "UNACKNOWLEDGED", "REMINDER"
"""The kinds of news that call someone to an alarm."""


class Episode:
    """Follows an alarm's entries in the journal, from which it is rebuilt after a restart."""

    __slots__ = ("notified", "tripped_by")

    def __init__(self) -> None:
        self.tripped_by: tuple[tuple[str, Reading], ...] = ()
        """The inputs that decided its latest rise."""
        self.notified: dict[str, float] = {}
        """When each route was first called to it."""

    def take(self, entry: JournalRecord) -> None:
        if entry.before is AlarmState.NORMAL and entry.state is not AlarmState.NORMAL:
            self.tripped_by, self.notified = (), {}
        if entry.event == "rise":
            self.tripped_by = entry.inputs
        elif entry.event == "notified":
            route, _, kinds = entry.detail.rpartition(": ")
            # Late news of the previous episode's end says nothing of this one.
            if any(kind in CALLS for kind in kinds.split(", ")):
                self.notified.setdefault(route, entry.time)
