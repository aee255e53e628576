"""The argument of Tango's LogConsumer command `Log`.

A record is six strings: the time in milliseconds, the level, the source, the message, the
diagnostic context and the thread. Our devices put a routing envelope in the context, and
write what Latin-1 lacks as escapes.
"""

import contextlib
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass

from ska_elements.logs import ska
from ska_elements.logs.record import (
    LAST_SECOND,
    MAX_SOURCE,
    LoggingLevel,
    Record,
    Target,
    parse_level,
    shortened,
)
from ska_elements.parsing.text import unescaped, with_literal_escapes

MAX_RECORDS = 10_000
_FIELDS = 6
_MAX_SENDERS = 10_000
_ENVELOPE = re.compile(r"ska-elements/1 ([0-9a-f]{1,32}) ([0-9]{1,19}) ([a-z,]{1,40})")


@dataclass(frozen=True, slots=True)
class Envelope:
    """Which targets a record is for, and what tells a repeat from a new record."""

    sender: str
    number: int
    targets: frozenset[Target]

    def __str__(self) -> str:
        targets = ",".join(sorted(target.value for target in self.targets))
        return f"ska-elements/1 {self.sender} {self.number} {targets}"


def to_fields(record: Record, envelope: Envelope | None = None) -> list[str]:
    """Write a record as any LogConsumer reads it."""
    level = "WARN" if record.level is LoggingLevel.WARNING else record.level.name
    return [
        str(int(record.time * 1000)),
        level,
        record.source,
        with_literal_escapes(record.message) if envelope else record.message,
        str(envelope or ""),
        "",
    ]


def from_fields(fields: Sequence[str]) -> list[tuple[Record, Envelope | None]]:
    """Read records. A time or a level that makes no sense does not cost the message."""
    if len(fields) % _FIELDS:
        raise ValueError(
            "a record is six strings (time in ms, level, source, message, context, thread), "
            f"and {len(fields)} were given"
        )
    if len(fields) > _FIELDS * MAX_RECORDS:
        raise ValueError(f"one call takes at most {MAX_RECORDS:,} records")
    return [_read(*fields[at : at + _FIELDS - 1]) for at in range(0, len(fields), _FIELDS)]


class Repeats:
    """Recognises what is sent again because the first reply came too late."""

    def __init__(self) -> None:
        self._latest: dict[str, int] = {}

    def is_new(self, envelope: Envelope) -> bool:
        latest = self._latest.pop(envelope.sender, -1)
        self._latest[envelope.sender] = max(latest, envelope.number)
        if len(self._latest) > _MAX_SENDERS:
            del self._latest[next(iter(self._latest))]
        return envelope.number > latest


def _read(
    milliseconds: str, label: str, source: str, message: str, context: str
) -> tuple[Record, Envelope | None]:
    try:
        moment = float(milliseconds[:40]) / 1000
    except ValueError:
        moment = -1
    try:
        level = parse_level(label) or LoggingLevel.FATAL
    except ValueError:
        level, message = LoggingLevel.WARNING, f"({label[:40]}) {message}"
    if not 0 <= moment < LAST_SECOND:
        moment = time.time()
    source = source.strip().lower()[:MAX_SOURCE] or "unknown"
    if match := _ENVELOPE.fullmatch(context):
        message = unescaped(message)
    else:
        with contextlib.suppress(UnicodeError):  # C++ and Java devices send UTF-8.
            message = message.encode("latin-1").decode()
    record = Record(moment, level, source, shortened(message.rstrip("\r\n")))
    if not match:
        return ska.unwrapped(record), None
    targets = frozenset(target for target in Target if target.value in match[3].split(","))
    return record, Envelope(match[1], int(match[2]), targets)
