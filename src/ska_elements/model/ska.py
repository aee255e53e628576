"""The enumerations of today's SKA software, whose numbers or labels are not the guidelines'."""

from enum import IntEnum


class SkaAdminMode(IntEnum):
    """AdminMode's numbers, with SKA's label for MAINTENANCE."""

    ONLINE = 0
    OFFLINE = 1
    ENGINEERING = 2
    NOT_FITTED = 3
    RESERVED = 4


class SkaObsState(IntEnum):
    """Where an ElementSubarray is in an observation. The numbers are not those of ObsState."""

    EMPTY = 0
    RESOURCING = 1
    IDLE = 2
    CONFIGURING = 3
    READY = 4
    SCANNING = 5
    ABORTING = 6
    ABORTED = 7
    RESETTING = 8
    FAULT = 9
    RESTARTING = 10


class SkaObsMode(IntEnum):
    """What an ElementSubarray is observing."""

    IDLE = 0
    IMAGING = 1
    PULSAR_SEARCH = 2
    PULSAR_TIMING = 3
    DYNAMIC_SPECTRUM = 4
    TRANSIENT_SEARCH = 5
    VLBI = 6
    CALIBRATION = 7
