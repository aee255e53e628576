"""How a client reaches and treats its node."""

from dataclasses import dataclass

from ska_elements.protocols.confirmation import CONFIRM_PERIOD

DEFAULT_PORT = 10767


@dataclass(frozen=True, slots=True)
class Options:
    """SecopBridge's properties, which document these."""

    host: str
    port: int = DEFAULT_PORT
    silence_timeout: float = 8.0
    log_level: str = "off"
    confirm_period: float = CONFIRM_PERIOD
    poll_period: float = 1.0
