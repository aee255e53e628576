"""Readings, interfaces and the SKA Control Model, free of Tango."""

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
from ska_elements.model.reading import Quality, Reading

__all__ = [
    "AdminMode",
    "Argument",
    "ControlMode",
    "DataType",
    "Description",
    "ElementError",
    "Health",
    "HealthState",
    "Operation",
    "Point",
    "Quality",
    "Reading",
    "SimulationMode",
    "State",
    "TestMode",
]
