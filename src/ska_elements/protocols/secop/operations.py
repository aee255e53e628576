"""What a SECoP bridge can be asked to do, whatever its node describes."""

from ska_elements.model import Argument, DataType, Operation

OPERATIONS = (
    Operation(
        "Read",
        "Have the node read a parameter now. Its attributes follow.",
        Argument(DataType.STRING, "module:parameter"),
        Argument(DataType.STRING, "The value as JSON."),
    ),
    Operation(
        "Describe",
        "Return the node's own description, with the properties that Tango has no place for.",
        result=Argument(DataType.STRING, "The structure report as JSON."),
    ),
)
