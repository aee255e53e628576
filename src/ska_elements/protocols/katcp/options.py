"""How a client reaches and treats its instrument."""

from dataclasses import dataclass

from ska_elements.protocols.confirmation import CONFIRM_PERIOD
from ska_elements.protocols.katcp.sampling import Rule

DEFAULT_PORT = 7147


@dataclass(frozen=True, slots=True)
class Options:
    """KatcpBridge's properties, which document these."""

    host: str
    port: int = DEFAULT_PORT
    version: int | None = None
    sampling: tuple[Rule, ...] = ()
    poll_period: float = 1.0
    request_timeout: float = 10.0
    silence_timeout: float = 8.0
    max_message_size: int = 16 * 2**20
    allow_halt: bool = False
    allow_restart: bool = False
    confirm_period: float = CONFIRM_PERIOD
