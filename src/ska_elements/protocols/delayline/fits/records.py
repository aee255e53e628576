"""What a log file holds besides status units and telemetry chunks."""

from dataclasses import dataclass

from ska_elements.protocols.delayline.messages import LogType

TELEMETRY, STATUS, COMMANDS, LOGS = "DL_TELEMETRY", "DL_STATUS", "DL_CMD", "DL_LOG"
UNFINISHED = "UNFINISHED"
"""The extension that covers tables while they are being written."""
ACK_COLUMNS = ("ICMD", "CMDSRC", "CMDTAG", "PFLAGS")
CONTINUED = "(continued)"
"""Starts the further rows of a message that is wider than the MESSAGE column."""


@dataclass(frozen=True, slots=True)
class CommandRecord:
    utc: float
    destination: str
    tag: int
    label: str
    integers: tuple[int, ...] = ()
    reals: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class LogRecord:
    utc: float
    client: str
    type: LogType
    lines: int
    """A bit for each delay line that is affected, with the first line at bit 0."""
    text: str
