"""The observing states and modes of guideline 5.8."""

from enum import IntEnum


class ObsState(IntEnum):
    """Where a subarray or a capability is in an observation."""

    IDLE = 0
    CONFIGURING = 1
    READY = 2
    SCANNING = 3
    PAUSED = 4
    ABORTED = 5
    FAULT = 6


class ObsMode(IntEnum):
    """What is being observed."""

    IDLE = 0
    IMG_CONTINUUM = 1
    IMG_SPECTRAL_LINE = 2
    IMG_ZOOM = 3
    PULSAR_SEARCH = 4
    TRANSIENT_SEARCH_FAST = 5
    TRANSIENT_SEARCH_SLOW = 6
    PULSAR_TIMING = 7
    VLBI = 8
