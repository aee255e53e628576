"""Tests for an element team's own devices, against real processes on loopback.

Wherever ska-elements is installed, pytest has the fixtures `facility`, `simulator` and
`wait_until`. They need no Tango database, and leave no process behind.
"""

from ska_elements.testing.ports import free_port
from ska_elements.testing.programs import RunningFacility, Simulator
from ska_elements.testing.waiting import wait_until

__all__ = ["RunningFacility", "Simulator", "free_port", "wait_until"]

pytest_plugins = ["ska_elements.testing.fixtures"]
