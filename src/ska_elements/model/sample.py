"""A reading with all that an archive keeps of it."""

from typing import Any, NamedTuple

from ska_elements.model.reading import Quality

NO_VALUE = "its quality is INVALID"
"""The reason of a reading that its own device called INVALID, as opposed to one that failed."""


class Sample(NamedTuple):
    """Its first four fields are a Reading's."""

    value: Any
    time: float
    quality: Quality
    reason: str
    set_point: Any
    received: float
    """Unix seconds, by this host's clock."""
    pushed: bool
    """Whether the device sent it. Otherwise it was read, or tells of a failure."""
    data_type: int = 0
    """Tango's number for the value's type, which can change before the configuration is seen to."""
    array: bool = False
    happened: float = 0.0
    """When it became true, by this host's clock; for a read, the time of the read."""

    @classmethod
    def failure(cls, reason: str, at: float) -> "Sample":
        """Say that no value is known from some time on."""
        return cls(None, at, Quality.INVALID, reason, None, at, False, happened=at)
