"""The Archiver's attributes. Those that begin with a capital are HdbEventSubscriber's."""

from ska_elements.devices.archiver.sources import MAX_ATTRIBUTES
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import DataType
from ska_elements.runtime.publish.declarations import published

_INT, _FLOAT, _STRING = DataType.INT32, DataType.FLOAT64, DataType.STRING


def _count(label: str, description: str) -> published:
    return published(_INT, label, description, unit="attributes")


def _list(label: str, description: str, dtype: DataType = _STRING, unit: str = "") -> published:
    return published(dtype, label, description, unit=unit, shape=(MAX_ATTRIBUTES,))


def _events(label: str, description: str) -> published:
    return published(DataType.INT64, label, description, unit="events")


def _seconds(label: str, description: str) -> published:
    return published(_FLOAT, label, description, unit="s")


class ArchiverDisplay(ElementDevice):
    """The part of Archiver that declares its attributes."""

    AttributeNumber = _count("Attributes", "Attributes that are followed.")
    AttributeOkNumber = _count("Attributes heard", "Subscribed, and without an error.")
    AttributeNokNumber = _count("Attributes in error", "Failing, or out of reach.")
    AttributeStartedNumber = _count("Attributes started", "Being archived.")
    AttributePausedNumber = _count("Attributes paused", "Subscribed, but not archived.")
    AttributeStoppedNumber = _count("Attributes stopped", "Neither subscribed nor archived.")
    AttributePendingNumber = _events("Pending events", "Events that wait in the spool.")
    AttributeMaxPendingNumber = _events("Most pending events", "Since the statistics were reset.")

    AttributeList = _list("Attribute list", "The full names of the attributes that are followed.")
    AttributeOkList = _list("Heard list", "Subscribed, and without an error.")
    AttributeNokList = _list("Error list", "Failing, or out of reach.")
    AttributeStartedList = _list("Started list", "Being archived.")
    AttributePausedList = _list("Paused list", "Subscribed, but not archived.")
    AttributeStoppedList = _list("Stopped list", "Neither subscribed nor archived.")
    AttributePendingList = _list("Pending list", "Attributes with events in the spool.")
    AttributeErrorList = _list("Errors", "The error of each in AttributeList, if any.")
    AttributeEventNumberList = _list(
        "Event counts", "Of each in AttributeList, since the reset.", DataType.INT64, "events"
    )
    AttributeTTLList = _list(
        "Times to live", "Of each in AttributeList. 0 is for ever.", DataType.UINT32, "h"
    )
    AttributeRecordFreqList = _list("Event rates", "Of each in AttributeList.", _FLOAT, "Hz")
    AttributeFailureFreqList = _list("Error rates", "Of each in AttributeList.", _FLOAT, "Hz")

    AttributeRecordFreq = published(_FLOAT, "Event rate", "Over the last minute.", unit="Hz")
    AttributeFailureFreq = published(_FLOAT, "Error rate", "Over the last minute.", unit="Hz")
    AttributeMinStoreTime = _seconds("Shortest store time", "Of one transaction.")
    AttributeMaxStoreTime = _seconds("Longest store time", "Of one transaction.")
    AttributeMinProcessingTime = _seconds("Shortest processing time", "From batch to commit.")
    AttributeMaxProcessingTime = _seconds("Longest processing time", "From batch to commit.")
    StatisticsResetTime = _seconds("Age of the statistics", "Since the start or ResetStatistics.")

    storedEvents = _events("Stored events", "Events written to the database since the start.")
    lostEvents = _events("Lost events", "Events that found the spool full, or were refused.")
    filledEvents = _events(
        "Filled events", "Events fetched from elements' Archivers since the start."
    )
    waitingGaps = published(_INT, "Waiting gaps", "Gaps that have ended, and wait to be filled.")
    spoolUsage = published(_FLOAT, "Spool usage", "How much of SpoolSize is taken.", unit="%")
    diskUsage = published(
        _FLOAT, "Disk usage", "Of the spool's disk, or a local archive's if fuller.", unit="%"
    )
    unreachedDevices = _list("Unreached devices", "Devices to archive that have never answered.")
    archiveUrl = published(_STRING, "Archive", "The database's URL, without a password.")
