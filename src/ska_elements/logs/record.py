"""A log record, its levels and its targets."""

import enum
import logging
from dataclasses import dataclass
from datetime import UTC, datetime

MAX_MESSAGE = 8000
MAX_SOURCE = 255
LAST_SECOND = 253402300799
"""Of the year 9999, after which no date can be written."""


class LoggingLevel(enum.IntEnum):
    """How much is logged. The numbers are SKA's and Tango's."""

    OFF = 0
    FATAL = 1
    ERROR = 2
    WARNING = 3
    INFO = 4
    DEBUG = 5


class Target(enum.Enum):
    """Where a record can go."""

    ELEMENT = "element"
    CENTRAL = "central"
    STORAGE = "storage"

    @property
    def attribute(self) -> str:
        """The attribute that holds a device's level for this target."""
        return f"{self.value}LoggingLevel"

    @property
    def default_property(self) -> str:
        """The property that gives the level at which a device starts."""
        return f"{self.value.title()}LoggingLevelDefault"


FACTORY_LEVELS = {
    Target.ELEMENT: LoggingLevel.INFO,
    Target.CENTRAL: LoggingLevel.WARNING,
    Target.STORAGE: LoggingLevel.INFO,
}
_PYTHON = (
    (logging.CRITICAL, LoggingLevel.FATAL),
    (logging.ERROR, LoggingLevel.ERROR),
    (logging.WARNING, LoggingLevel.WARNING),
    (logging.INFO, LoggingLevel.INFO),
)
_SPELLINGS = {
    **LoggingLevel.__members__,
    **{str(level.value): level for level in LoggingLevel},
    "WARN": LoggingLevel.WARNING,
    "CRITICAL": LoggingLevel.FATAL,
}


@dataclass(frozen=True, slots=True)
class Record:
    """One thing that a device has said."""

    time: float
    level: LoggingLevel
    source: str
    message: str
    via: tuple[str, ...] = ()
    """The addresses of the Loggers that it was fetched from, starting with its element's."""

    @property
    def timestamp(self) -> str:
        """The time in UTC, as RFC 3339 writes it."""
        moment = datetime.fromtimestamp(self.time, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_level(text: str) -> LoggingLevel:
    """Read a level as SKA, Tango or Python spells it, or its number."""
    if (level := _SPELLINGS.get(text.strip().upper())) is None:
        raise ValueError(f'"{text[:40]}" is not one of {", ".join(LoggingLevel.__members__)}')
    return level


def from_python(number: int) -> LoggingLevel:
    """The level for one of the `logging` module's."""
    return next((level for least, level in _PYTHON if number >= least), LoggingLevel.DEBUG)


def shortened(message: str) -> str:
    """Cut the middle out of a long message. A traceback has its cause at the end."""
    if len(message) <= MAX_MESSAGE:
        return message
    half = MAX_MESSAGE // 2 - 4
    return f"{message[:half]} [...] {message[-half:]}"
