"""KATCP lines to messages and back. katcp-codec has the grammar; this says what a bad line was."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from katcp_codec import Message, MessageType, Parser

Status = tuple[bytes, ...]
"""The timestamp, name, status and value of a `#sensor-status` for one sensor."""

_KEPT_HEAD = 65536
_PROGRESS_STEP = 4096
_EXCERPT = 100
_NAME = rb"[A-Za-z][-A-Za-z0-9]*"
_HEADER = re.compile(rb"\s*([?!#])(%b)(?:\[([0-9]{1,10})\])?(?:\s|$)" % _NAME)
# Nearly all traffic has this form, and matching it costs a third of the general parser.
_WORD = rb"([^\\\0\x1b \t]++)"
_PLAIN_STATUS = re.compile(rb"#sensor-status W 1 W W W".replace(b"W", _WORD))
_PLAIN_VALUE = re.compile(
    rb"#sensor-value(?:\[([1-9][0-9]{0,8})\])? W (1) W W W".replace(b"W", _WORD)
)
_TYPES = {b"?": MessageType.REQUEST, b"!": MessageType.REPLY, b"#": MessageType.INFORM}


@dataclass(frozen=True, slots=True)
class Malformed:
    """A line that is not a message."""

    head: bytes
    cause: str

    def __str__(self) -> str:
        return f"{excerpt(self.head)}: {self.cause}"

    def salvage(self) -> Message | None:
        """Guess what the line was meant to be, to find whom its loss concerns."""
        if not (match := _HEADER.match(self.head)):
            return None
        mid = int(match[3]) if match[3] else None
        return Message(_TYPES[match[1]], match[2], mid, self.head[match.end() :].split(), False)


class Decoder:
    """Turns a stream into messages, holding no more than `limit` bytes of one line."""

    def __init__(self, limit: int) -> None:
        self.progress = 0
        """Grows with each good message and while a long one arrives, but not with noise."""
        self._limit = limit
        self._parser = Parser(limit + 1)
        self._partial = bytearray()
        self._skipping = False

    def feed(self, data: bytes) -> list[Status | Message | Malformed]:
        """Return what these bytes complete."""
        lines = data.splitlines()
        rest = lines.pop() if lines and data[-1] not in b"\r\n" else b""
        if lines and self._skipping:
            lines[0], self._skipping = b"", False
        elif lines and self._partial:
            lines[0] = bytes(self._partial) + lines[0]
            self._partial.clear()

        items: list[Status | Message | Malformed] = []
        limit, plain, bad = self._limit, _PLAIN_STATUS.fullmatch, 0
        for line in lines:
            if len(line) > limit:
                items.append(self._too_long(line))
                bad += 1
            elif match := plain(line):
                items.append(match.groups())
            elif match := _PLAIN_VALUE.fullmatch(line):
                mid, *words = match.groups()
                number = int(mid) if mid else None
                items.append(Message(MessageType.INFORM, b"sensor-value", number, words, False))
            else:
                for parsed in self._parser.append(line + b"\n"):
                    if isinstance(parsed, ValueError):
                        items.append(Malformed(line[:_KEPT_HEAD], str(parsed).replace('"', "")))
                        bad += 1
                    else:
                        items.append(parsed)
        self.progress += len(items) - bad

        if rest and not self._skipping:
            steps = len(self._partial) // _PROGRESS_STEP
            self._partial += rest
            self.progress += len(self._partial) // _PROGRESS_STEP - steps
            if len(self._partial) > limit:
                items.append(self._too_long(self._partial))
                self._partial, self._skipping = bytearray(), True
        return items

    def _too_long(self, line: bytes | bytearray) -> Malformed:
        return Malformed(bytes(line[:_KEPT_HEAD]), f"longer than the limit of {self._limit} bytes")


def is_name(name: bytes) -> bool:
    """Whether a message may have this name."""
    return re.fullmatch(_NAME, name) is not None


def parse_request(line: str) -> Message:
    """Read one request as it is typed in a terminal. The question mark is optional."""
    wire = b"?" + line.strip(" \t\r\n").removeprefix("?").encode() + b"\n"
    first, *others = Parser(len(wire)).append(wire)
    if isinstance(first, ValueError):
        raise first
    if others or first.mid is not None:
        raise ValueError("give one request, without a message identifier")
    return first


def escaped(arguments: Iterable[bytes]) -> bytes:
    """Join arguments as they are written on the wire."""
    return bytes(Message(MessageType.INFORM, b"x", None, list(arguments)))[3:-1]


def text(raw: bytes) -> str:
    """Decode bytes, for which KATCP names no encoding."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def excerpt(raw: bytes) -> str:
    """Quote the start of some bytes for a message, with control characters escaped."""
    return repr(raw[:_EXCERPT])[1:] + ("..." if len(raw) > _EXCERPT else "")


def quoted(message: Message) -> str:
    """Quote the start of a message."""
    mark = next(mark for mark, kind in _TYPES.items() if kind is message.mtype)
    return excerpt(b" ".join([mark + message.name, *message.arguments[:_EXCERPT]]))
