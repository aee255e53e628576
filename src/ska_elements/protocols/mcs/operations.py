"""Everything that an MCS bridge can be asked to do."""

from ska_elements.model import Argument, DataType, Operation

_LABEL = Argument(DataType.STRING, "A MIB label.")
_TEXT = Argument(DataType.STRING, "The text of the reply.")
_BYTES = Argument(DataType.UINT8, "The bytes of the reply.", array=True)

OPERATIONS = (
    Operation("Ping", "Send PNG.", result=Argument(DataType.STRING, "The subsystem's summary.")),
    Operation("Report", "Read any label as text, with RPT.", _LABEL, _TEXT),
    Operation("ReportBinary", "Read any label as bytes, with RPT.", _LABEL, _BYTES),
    Operation(
        "Shutdown",
        "Send SHT, if AllowShutdown is set.",
        Argument(DataType.STRING, "Empty, SCRAM, RESTART or SCRAM RESTART."),
    ),
    Operation(
        "Request",
        "Send any command, once. A return means accepted, not finished.",
        Argument(DataType.STRING, "The type, a space and the exact data: `TMP 72.0`."),
        _TEXT,
    ),
    Operation(
        "RequestBinary",
        "Send any command with binary data, once. A return means accepted, not finished.",
        Argument(DataType.ENCODED, "The type and the data."),
        _BYTES,
    ),
)
