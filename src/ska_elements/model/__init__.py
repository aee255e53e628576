"""Readings, interfaces and the SKA Control Model, free of Tango."""

from ska_elements.model.admin_mode import effective_mode
from ska_elements.model.enums import (
    AdminMode,
    ControlMode,
    HealthState,
    SimulationMode,
    State,
    TestMode,
)
from ska_elements.model.errors import ElementError
from ska_elements.model.health import Health
from ska_elements.model.interface import Argument, DataType, Description, Operation, Point
from ska_elements.model.observing import ObsMode, ObsState
from ska_elements.model.reading import Quality, Reading
from ska_elements.model.tasks import AlreadyDone, ResultCode, Task

__all__ = [
    "AdminMode",
    "AlreadyDone",
    "Argument",
    "ControlMode",
    "DataType",
    "Description",
    "ElementError",
    "Health",
    "HealthState",
    "ObsMode",
    "ObsState",
    "Operation",
    "Point",
    "Quality",
    "Reading",
    "ResultCode",
    "SimulationMode",
    "State",
    "Task",
    "TestMode",
    "effective_mode",
]
