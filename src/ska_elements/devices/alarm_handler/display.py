"""The attributes of an AlarmHandler."""

import time

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.alarms.lists import ELETTRA_LINES
from ska_elements.alarms.names import MAX_ALARMS, MAX_INPUTS
from ska_elements.alarms.notifications.routes import MAX_ROUTES
from ska_elements.devices.element.device import ElementDevice
from ska_elements.formula.values import ALARM_LABELS
from ska_elements.model import DataType, Point, Quality, Reading
from ska_elements.runtime.publish.declarations import published
from ska_elements.runtime.publish.signal import Signal

_FLOOD_GAP = 0.01


def _lines(label: str, description: str, most: int = 2 * MAX_ALARMS) -> published:
    return published(DataType.STRING, label, description, shape=(most,))


def alarm_point(name: str, description: str) -> Point:
    return Point(name, DataType.ENUM, description, labels=ALARM_LABELS)


class AlarmDisplay(ElementDevice):
    """What a handler shows: one attribute for each alarm, the lists, and the figures."""

    alarmList = _lines("Alarms", "The tags of all alarms.")
    alarmNormal = _lines("Normal", "Tags that are NORMAL, with every input available.")
    alarmUnacknowledged = _lines("Unacknowledged", "Tags in ALARM.")
    alarmAcknowledged = _lines("Acknowledged", "Tags that are ACKNOWLEDGED.")
    alarmUnacknowledgedNormal = _lines("Returned", "Tags that are RETURNED_TO_NORMAL.")
    alarmShelved = _lines("Shelved", "Tags that are SHELVED.")
    suppressedAlarms = _lines("Suppressed", "Tags that are SUPPRESSED_BY_DESIGN.")
    alarmOutOfService = _lines("Out of service", "Tags that are OUT_OF_SERVICE.")
    alarmDisabled = _lines("Disabled", "Tab-separated fields for each shelved or out of service.")
    alarmSilenced = _lines("Silenced", "Tags that make no sound for now.")
    failedAlarms = _lines("Failed", "`tag: reason` for each alarm with an unavailable input.")
    alarmSummary = _lines("Summary", "`key=value` fields for every alarm.")
    alarm = _lines(
        "Annunciated", "Tab-separated fields for each annunciated or blind alarm.", ELETTRA_LINES
    )
    alarmAudible = published(DataType.BOOL, "Audible", "Whether an unsilenced alarm is in ALARM.")
    alarmFrequency = published(
        DataType.FLOAT64,
        "Frequency",
        "Annunciations in the last day or since ResetStatistics, in the order of alarmList.",
        unit="per day",
        shape=(MAX_ALARMS,),
    )
    StatisticsResetTime = published(
        DataType.FLOAT64,
        "Since reset",
        "The time that alarmFrequency covers: a day, or less after ResetStatistics.",
        unit="s",
    )
    activeAlarms = _lines("Active", "Tags in ALARM or ACKNOWLEDGED.")
    standingAlarms = _lines("Standing", "JSON for each alarm that is not NORMAL, or is blind.")
    protections = _lines("Protections", "JSON for each rule's protection: what it is doing.")
    firstOut = _lines("First out", "`group: tag` for each group with an annunciated alarm.")
    eventList = _lines("Inputs", "The attributes that rules use.", MAX_INPUTS)
    eventSummary = _lines("Input summary", "How each input arrives, and its failure.", MAX_INPUTS)
    ruleErrors = _lines("Rule errors", "Why each bad rule is not loaded.", 1000)
    ruleNotices = _lines(
        "Rule notices",
        "A JSON string for each operator's change that the configuration has undone, and for each "
        "last good rule that is in force.",
        1000,
    )
    subAlarmHandlers = _lines("Child handlers", "The addresses of the child handlers.")
    elementAlarms = _lines("Element alarms", "JSON for each alarm of the child handlers.")

    annunciationRate = published(
        DataType.INT64, "Alarm rate", "Annunciations in the last ten minutes.", unit="per 10 min"
    )
    flood = published(DataType.BOOL, "Flood", "True from a rate above 10 until one below 5.")
    chatteringAlarms = _lines("Chattering", "`tag: times` over the last day.")
    fleetingAlarms = _lines("Fleeting", "`tag: times` over the last day.")
    staleAlarms = _lines("Stale", "Tags that have been in alarm for longer than StaleTime.")
    worstAlarms = _lines("Ten worst", "`tag: annunciations` over the last day.", 10)
    priorityMix = _lines("Priority mix", "`priority: share` of the last day's annunciations.", 8)

    notificationRoutes = _lines(
        "Notification routes",
        "JSON for each Notify line: where it goes, how many alarms wait, and why it fails.",
        MAX_ROUTES,
    )
    mutedUntil = published(
        DataType.FLOAT64, "Muted until", "When notifications resume, or 0.", unit="s since 1970"
    )

    lastJournalId = published(DataType.INT64, "Last journal entry", "The newest id on disk.")
    journalFailure = published(
        DataType.STRING, "Journal failure", "Why entries may not be reaching the disk, or nothing."
    )
    droppedJournalEntries = published(
        DataType.INT64,
        "Dropped journal entries",
        "Entries lost because too many were waiting for the disk.",
        unit="entries",
    )
    failedCommands = published(
        DataType.INT64, "Failed commands", "Commands of rules that failed.", unit="commands"
    )

    _annunciated = 0.0, 0.0
    """When the last two alarms were."""

    def define_alarms(self, descriptions: dict[str, str]) -> None:
        # Not signals.define, which would rename an alarm whose tag has changed its letter case.
        self._alarms: dict[str, Signal] = {}
        for signal in self.signals.dynamic():
            if signal.point.name not in descriptions:
                self.signals.remove(signal.point.name)
        for name, description in descriptions.items():
            self.add_alarm(name, description)

    def add_alarm(self, name: str, description: str) -> None:
        if name.lower() in self._alarms:
            raise ValueError(f"there is already an attribute {name}")
        self._alarms[name.lower()] = self.signals.add(alarm_point(name, description))

    def remove_alarm(self, name: str) -> None:
        self.signals.remove(self._alarms.pop(name.lower()).point.name)

    def show_alarm(self, name: str, state: AlarmState, quality: Quality) -> None:
        signal = self._alarms[name.lower()]
        if quality is Quality.INVALID:
            signal.invalidate("the child handler's alarm cannot be read")
        elif (signal.source.value, signal.source.quality) != (state, quality):
            reading = Reading(int(state), time.time(), quality)
            if state is AlarmState.ALARM and self._is_lone_annunciation():
                self.signals.outbox.push_at_once(signal.update, reading)
            else:
                signal.update(reading)

    def _is_lone_annunciation(self) -> bool:
        """An alarm is sent ahead of the journal's work. A flood is cheaper in batches.

        Two are no flood, since a child's alarm comes with the one that escalates it.
        """
        (before, last), now = self._annunciated, time.monotonic()
        self._annunciated = last, now
        return now - before > _FLOOD_GAP and not self.worker.backlog
