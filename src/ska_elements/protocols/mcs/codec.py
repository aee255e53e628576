"""The bytes of a message (ICD section 4) and of a response (section 5)."""

import re
from dataclasses import dataclass

from ska_elements.protocols.mcs.clock import Stamp

MCS = "MCS"
EVERYONE = "ALL"
UNSOLICITED = 999_999_999
"""The reference of a report that nobody asked for."""

MAX_MESSAGE = 8192
_HEADER = 38
_STATUS = 8
MAX_DATA = MAX_MESSAGE - _HEADER
MAX_VALUE = MAX_DATA - _STATUS

_NUMBERS = (("REFERENCE", 9, 18), ("DATALEN", 18, 22), ("MJD", 22, 28), ("MPM", 28, 37))
_SEPARATORS = b" @"  # The data recorder sends @.


class FrameError(ValueError):
    """A datagram is not a message, or a message cannot be a datagram."""


@dataclass(frozen=True, slots=True)
class Message:
    """A command or a response. Names and types are three characters, padding included."""

    destination: str
    sender: str
    type: str
    reference: int
    stamp: Stamp
    data: bytes = b""


@dataclass(frozen=True, slots=True)
class Reply:
    """A response, with its DATA field taken apart."""

    message: Message
    accepted: bool
    summary: str
    value: bytes
    """R-COMMENT, unstripped: a binary value can end in the code of a space."""

    @property
    def text(self) -> str:
        return as_text(self.value)


def as_text(value: bytes) -> str:
    """Read a text field, whichever side it is padded on."""
    return value.strip(b" \0\t\r\n").decode("latin-1")


def subsystem_name(text: str) -> str:
    """Read a subsystem's name. A short one is padded as the ICD pads `DP `."""
    if not re.fullmatch(r"\w{1,3} *", text, re.ASCII):
        raise ValueError(f'"{text}" is not a name of up to three letters and digits, such as SHL')
    if text.upper() in (EVERYONE, MCS):
        raise ValueError(f'"{text}" is reserved; give the name of one subsystem, such as SHL')
    return text.rstrip().ljust(3)


def encode(message: Message) -> bytes:
    size = len(message.data)
    if size > MAX_DATA:
        raise FrameError(f"{size} bytes of data are over the limit of {MAX_DATA}")
    header = (
        f"{message.destination}{message.sender}{message.type}{message.reference:9}"
        f"{size:4}{message.stamp.mjd:6}{message.stamp.mpm:9} "
    )
    return header.encode("latin-1") + message.data


def decode(datagram: bytes) -> Message:
    """Read a message, with its numbers justified either way, or raise FrameError."""
    if len(datagram) < _HEADER:
        raise FrameError(f"{len(datagram)} bytes are too few for a header")
    if len(datagram) > MAX_MESSAGE:
        raise FrameError(f"it is over the limit of {MAX_MESSAGE} bytes")
    numbers = []
    for field, start, end in _NUMBERS:
        digits = datagram[start:end].strip(b" ")
        if not digits.isdigit():
            raise FrameError(f"{field} {datagram[start:end]!r} is not a number")
        numbers.append(int(digits))
    reference, size, mjd, mpm = numbers
    if datagram[_HEADER - 1] not in _SEPARATORS:
        raise FrameError("no space follows MPM")
    names, data = datagram[:9].decode("latin-1"), datagram[_HEADER:]
    # The ICD's own examples of RPT leave a response's status out of the count.
    if len(data) not in (size, size + _STATUS if names.startswith(MCS) else size):
        raise FrameError(f"DATALEN is {size}, but {len(data)} bytes follow")
    return Message(names[:3], names[3:6], names[6:], reference, Stamp(mjd, mpm), data)


def decode_reply(datagram: bytes) -> Reply:
    """Read a response, or raise FrameError."""
    message = decode(datagram)
    data = message.data
    if len(data) < _STATUS or data[0] not in b"AR":
        raise FrameError("its data does not begin with A or R and a summary")
    return Reply(message, data[:1] == b"A", as_text(data[1:_STATUS]), data[_STATUS:])
