"""How a client reaches and treats its node."""

from dataclasses import dataclass

DEFAULT_PORT = 10767


@dataclass(frozen=True, slots=True)
class Options:
    """SecopBridge's properties, which document these."""

    host: str
    port: int = DEFAULT_PORT
    silence_timeout: float = 8.0
    log_level: str = "off"
