"""Subarray: a share of an element's resources and capabilities that observes as one."""

from ska_elements.devices.subarray.commands import (
    abandon_command,
    json_command,
    names_command,
    observing_command,
)
from ska_elements.devices.subarray.pooled import PooledDevice


class Subarray(PooledDevice):
    """Takes resources from the master's pool, and observes with them and its capabilities."""

    AssignResources = names_command("AssignResources")
    ReleaseResources = names_command("ReleaseResources")
    ReleaseAllResources = observing_command("ReleaseAllResources")
    Configure = json_command("Configure")
    Reconfigure = json_command("Reconfigure")
    Scan = json_command("Scan")
    Pause = observing_command("Pause")
    Continue = observing_command("Continue")
    EndScan = observing_command("EndScan")
    EndObservation = observing_command("EndObservation")
    Abort = observing_command("Abort")
    Reset = observing_command("Reset")
    Abandon = abandon_command()
