"""Everything that a delay-line bridge can be asked to do."""

from ska_elements.model import Argument, DataType, Operation
from ska_elements.protocols.delayline.commands import COMMANDS

_FILE = Argument(DataType.STRING, "The path of the FITS file")

OPERATIONS = (
    *COMMANDS,
    Operation(
        "StartRecording",
        "Record status and telemetry for a time.",
        Argument(DataType.FLOAT64, "Seconds"),
        _FILE,
    ),
    Operation("StopRecording", "End the recording and complete its file.", result=_FILE),
    Operation(
        "ClearFaults",
        "Clear a subsystem's latched faults.",
        Argument(DataType.STRING, "A subsystem, or * for all"),
    ),
    Operation(
        "ForgetSubsystem",
        "Remove a lost subsystem that is not coming back, with its attributes.",
        Argument(DataType.STRING, "A subsystem, or * for all that are lost"),
    ),
    Operation(
        "ListStreams",
        "Give each stream's rate, unit, gaps, wraps and resets.",
        result=Argument(DataType.STRING, "JSON"),
    ),
    Operation(
        "SimulateFault",
        "Make a simulated subsystem misbehave. Needs simulationMode TRUE.",
        Argument(DataType.STRING, "SUBSYSTEM HOOK, such as: TRLY1 silence"),
    ),
)
