"""The enumerations of the SKA Control Model, with the integers that SKA's own devices use."""

from enum import IntEnum


class State(IntEnum):
    """Tango's DevState, for the layers that do not import Tango."""

    ON = 0
    OFF = 1
    CLOSE = 2
    OPEN = 3
    INSERT = 4
    EXTRACT = 5
    MOVING = 6
    STANDBY = 7
    FAULT = 8
    INIT = 9
    RUNNING = 10
    ALARM = 11
    DISABLE = 12
    UNKNOWN = 13


class HealthState(IntEnum):
    """How much of its function a device can deliver."""

    OK = 0
    DEGRADED = 1
    FAILED = 2
    UNKNOWN = 3


class AdminMode(IntEnum):
    """What operations have declared that a device may be used for."""

    ONLINE = 0
    OFFLINE = 1
    MAINTENANCE = 2
    NOT_FITTED = 3
    RESERVED = 4

    @property
    def disables(self) -> bool:
        """Whether this mode puts a device in State DISABLE."""
        return self not in (AdminMode.ONLINE, AdminMode.MAINTENANCE)


class ControlMode(IntEnum):
    """Whether clients on other hosts may command a device."""

    REMOTE = 0
    LOCAL = 1


class SimulationMode(IntEnum):
    """Whether a simulator stands in for the real equipment."""

    FALSE = 0
    TRUE = 1


class TestMode(IntEnum):
    """Whether a device behaves differently for a test."""

    __test__ = False  # for pytest, which collects by name

    NONE = 0
    TEST = 1
