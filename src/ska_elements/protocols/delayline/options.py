"""How a client listens for and treats its subsystems."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ska_elements.protocols.delayline.codec import Codec, MessagePackCodec
from ska_elements.protocols.delayline.commands import Numbering

DEFAULT_PORT = 5000


@dataclass(frozen=True, slots=True)
class Options:
    """DelayLineBridge's properties, which document these. Port 0 picks a free one."""

    host: str = "127.0.0.1"
    port: int = 0
    data_port: int = 0
    codec: Codec = field(default_factory=MessagePackCodec)
    numbering: Numbering | None = None
    silence_timeout: float = 3.0
    fault_hold: float | None = None
    expected: tuple[str, ...] = ()
    data_sinks: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    record_directory: Path | None = None
