"""What a source offers: points to read and write, and operations to call."""

import enum
from dataclasses import dataclass

REVISION = "interfaceRevision"
"""The attribute that rises with each change of interface. Tango's event for that is costly."""
CARRIERS = "versionid", "buildstate"
"""The attributes whose user events are bundles: for the device's own facility, and for others.

They are two, so that a centre is not sent all that the element's own Archiver has asked for.
"""


class DataType(enum.Enum):
    """The type of a value. Those that NumPy has are named as NumPy names them."""

    BOOL = "bool"
    UINT8 = "uint8"
    INT16 = "int16"
    UINT16 = "uint16"
    INT32 = "int32"
    UINT32 = "uint32"
    INT64 = "int64"
    UINT64 = "uint64"
    FLOAT32 = "float32"
    FLOAT64 = "float64"
    STRING = "string"
    ENUM = "enum"
    """An index into a point's labels. For points only."""
    ENCODED = "encoded"
    """A pair of text and bytes. For scalar arguments only."""

    @property
    def is_numeric(self) -> bool:
        """Whether values of this type can have limits and thresholds."""
        return self not in (DataType.BOOL, DataType.STRING, DataType.ENUM, DataType.ENCODED)


@dataclass(frozen=True, slots=True)
class Point:
    """A value that a source reports. It becomes a Tango attribute."""

    name: str
    """The source's own name. The attribute's name is derived from it."""
    dtype: DataType
    description: str = ""
    unit: str = ""
    labels: tuple[str, ...] = ()
    """An ENUM's labels."""
    shape: tuple[int, ...] = ()
    """The largest size, as NumPy orders it: (), (length,) or (rows, columns)."""
    writable: bool = False
    minimum: float | None = None
    """The lowest value that may be written."""
    maximum: float | None = None
    """The highest value that may be written."""
    format: str = ""
    """A printf format for display."""
    label: str = ""
    """The attribute's label, where it is not `name`."""
    min_alarm: float | None = None
    """This and the next three are defaults, which an engineer sees and can override in Jive."""
    min_warning: float | None = None
    max_warning: float | None = None
    max_alarm: float | None = None


@dataclass(frozen=True, slots=True)
class Argument:
    """What an operation takes or returns."""

    dtype: DataType
    description: str = ""
    array: bool = False


@dataclass(frozen=True, slots=True)
class Operation:
    """Something that a source can be asked to do. It becomes a Tango command."""

    name: str
    description: str = ""
    argument: Argument | None = None
    result: Argument | None = None


@dataclass(frozen=True, slots=True)
class Description:
    """Everything that a source offers at present."""

    points: tuple[Point, ...] = ()
    operations: tuple[Operation, ...] = ()
