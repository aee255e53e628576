"""How a client reaches and treats its subsystem."""

from dataclasses import dataclass, field
from pathlib import Path

from ska_elements.protocols.mcs.mib import Mib

MIN_RATE, MAX_RATE = 5, 5000
MAX_TIMEOUT = 10
"""So that a lost subsystem's values are INVALID within 15 s."""


@dataclass(frozen=True, slots=True)
class Options:
    """McsBridge's properties, which document these."""

    host: str
    port: int
    subsystem: str
    reply_port: int = 0
    listen_address: str = "127.0.0.1"
    reply_host: str | None = None
    mib: Mib = field(default_factory=Mib)
    poll_period: float = 5.0
    max_poll_rate: float = 2500.0
    request_timeout: float = 3.0
    allow_shutdown: bool = False
    reference_file: Path | None = None
    """Where to note how far the references have come."""
