"""What a server's greeting says about the KATCP that it speaks."""

import re
from dataclasses import dataclass

from ska_elements.protocols.katcp.codec import excerpt

LATEST_SECONDS = 1e11
"""The year 5138 in seconds and 1973 in milliseconds, so larger timestamps are the latter."""


@dataclass(frozen=True, slots=True)
class Dialect:
    """A protocol version with its options. The default assumes nothing."""

    major: int | None = None
    ids: bool = False
    bulk: bool = False
    hints: bool = False

    @classmethod
    def announced(cls, version: bytes) -> "Dialect":
        """Read the argument of `#version-connect katcp-protocol`, such as `5.1-MIB`."""
        match = re.fullmatch(rb"([0-9]{1,4})\.[0-9]{1,4}(?:-(.*))?", version)
        if not match:
            raise ValueError(f"{excerpt(version)} is not a protocol version")
        flags = match[2] or b""
        return cls(int(match[1]), b"I" in flags, b"B" in flags, b"T" in flags)

    @property
    def ticks(self) -> int:
        """How many of the server's units of time make a second."""
        return 1000 if self.major is not None and self.major < 5 else 1
