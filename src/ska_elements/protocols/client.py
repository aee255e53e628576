"""The contract between a protocol's client and whatever uses it, such as a bridge."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from ska_elements.model import Description, ElementError, Health, Reading, State
from ska_elements.protocols.clock_meter import ClockMeter


class Sink(Protocol):
    """What a client reports to, from its event loop. Only `describe` takes any time."""

    def wants(self, name: str) -> bool:
        """Whether a point passes the include and exclude patterns, and is worth fetching."""

    async def describe(self, description: Description) -> None:
        """Replace the whole description. Unchanged points keep their readings.

        Ten thousand new points take seconds. Readings for them count once this has returned.
        """

    def update(self, name: str, reading: Reading) -> None:
        """Report a point's reading. One for an unknown or unwanted point is ignored."""

    def connected(self) -> None:
        """Say that the link is up, and the description and first readings are in."""

    def restarted(self, part: str = "") -> None:
        """Say that the instrument, or a part of it, has lost its settings though the link held.

        The bridge repeats OnConnect: for a part at once, and else when `connected` is called again.
        """

    def condition(self, health: Health, state: State = State.ON) -> None:
        """Report the instrument's own health and state. It holds until the link is lost."""

    def bad_input(self, what: str) -> None:
        """Count and log something from the wire that had to be ignored."""

    def log(self, level: int, text: str) -> None:
        """Pass a message to the log, at one of the `logging` module's levels."""


class Client(ABC):
    """Speaks one protocol to one instrument. All methods run on one event loop."""

    clock_meter: ClockMeter | None = None
    """For a client that measures the instrument's clock. Otherwise its readings' stamps do."""

    @abstractmethod
    async def run(self, sink: Sink) -> None:
        """Connect, and report until the link is lost; then raise an OSError that says why.

        The caller turns every reading INVALID and calls this again after a pause. It cancels
        this to close the link. Calls and writes that still wait must fail when this ends.
        """

    async def call(self, operation: str, argument: Any) -> Any:
        """Carry out an operation and return its result, or raise ElementError.

        Arrays come as lists. The caller cancels this when it stops waiting.
        """
        raise ElementError("NotSupported", f"the instrument has no operation {operation}")

    async def write(self, point: str, value: Any) -> None:
        """Set a writable point, or raise ElementError. Arrays come as NumPy arrays or lists."""
        raise ElementError("NotSupported", f"{point} cannot be written")

    async def refresh(self) -> None:  # noqa: B027
        """Read the description again, if a call can change it with no word from the instrument."""

    async def retune(self, **options: Any) -> None:
        """Take up some options, and what the sink now `wants`, and keep the link.

        They count before anything is awaited. This returns once the instrument has been told, and
        is cancelled if the link is down.
        """
        raise NotImplementedError

    def part_for(self, operation: str, argument: Any) -> str:
        """Name the part that a call goes to, if the instrument has parts that restart singly."""
        return ""
