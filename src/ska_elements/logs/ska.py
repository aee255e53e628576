"""SKA's log line, and the targets that its attribute `loggingTargets` names.

    1|2026-03-01T02:15:07.250Z|WARNING|MainThread|poll|bridge.py#88|tango-device:lab/rx/1|no link

The fields are the version, time, level, thread, function, place, tags and message.
"""

import logging
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from ska_elements.logs.files import LogFiles
from ska_elements.logs.record import LAST_SECOND, LoggingLevel, Record, parse_level
from ska_elements.logs.syslog import Server
from ska_elements.parsing.text import printable

MAX_TARGETS = 4
CONSOLE, TANGO = "console::cout", "tango::logger"
_FILE_BYTES, _FILES = 2**20, 3
_LINE = re.compile(
    r"1\|(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3,6}Z)\|(DEBUG|INFO|WARNING|ERROR|CRITICAL) *\|"
    r"(?:[^|\n]*\|){4}(.*)",
    re.DOTALL | re.ASCII,
)


def to_line(record: Record, origin: logging.LogRecord) -> str:
    """Write a record as one line, with the thread and the place that `origin` knows."""
    level = "CRITICAL" if record.level is LoggingLevel.FATAL else record.level.name
    thread, function, file = (
        re.sub(r"[^\w.-]", "-", text or "", flags=re.ASCII)
        for text in ((origin.threadName or "")[:32], origin.funcName, origin.filename)
    )
    fields = thread, function, f"{file}#{origin.lineno}", f"tango-device:{record.source}"
    return "|".join(["1", record.timestamp, level, *fields, printable(record.message)])


def unwrapped(record: Record) -> Record:
    """If a record's message is a whole line of SKA's, take the time, level and message from it."""
    if not (match := _LINE.fullmatch(record.message)):
        return record
    try:
        moment = datetime.fromisoformat(match[1]).timestamp()
    except ValueError:
        return record
    moment = moment if 0 <= moment < LAST_SECOND else record.time
    return replace(record, time=moment, level=parse_level(match[2]), message=match[3])


@dataclass(frozen=True, slots=True)
class LineTarget:
    """One value of `loggingTargets`. The console and Tango's targets have only the text."""

    text: str
    path: Path | None = None
    server: Server | None = None

    @classmethod
    def parse(cls, text: str) -> "LineTarget":
        """Read `TYPE::NAME`. A `file` without a name gets one from `placed`."""
        kind, _, name = (part.strip() for part in text.partition("::"))
        match kind.lower(), name.lower():
            case "console", "" | "cout":
                return cls(CONSOLE)
            case "tango", "" | "logger":
                return cls(TANGO)
            case "file", _:
                return cls(f"file::{name}", path=Path(name))
            case "syslog", address if address.startswith(("file://", "/")):
                path = name[name.index("/") :].removeprefix("//")
                return cls(f"syslog::file://{path}", server=Server("file", path, 0))
            case "syslog", address if address:
                server = Server.parse(name)
                return cls(f"syslog::{server}", server=server)
        raise ValueError(
            f'"{text[:200]}" is not {CONSOLE}, {TANGO}, file::PATH, syslog::udp://HOST:PORT, '
            "syslog::tcp://HOST:PORT or syslog::file://PATH"
        )

    def placed(self, default: Path) -> "LineTarget":
        """Put a file with a relative name beside `default`, and make sure that it is a log."""
        if self.path is None:
            return self
        path = default.parent / self.path if self.path.name else default
        # Any client can write the attribute, and must not get an archive rotated away by it.
        for each in map(_files(path).path, range(_FILES)):
            if each.exists() and not _is_log(each):
                raise ValueError(f"{each} exists and is not a log in SKA's format")
        return LineTarget(f"file::{path}", path=path)

    @property
    def files(self) -> LogFiles | None:
        """The rotating files of a `file` target. They take records whose message is a line."""
        return _files(self.path) if self.path else None


def _files(path: Path) -> LogFiles:
    return LogFiles(path, _FILE_BYTES, _FILES, _message)


def _message(record: Record) -> bytes:
    return record.message.encode()


def _is_log(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open(errors="replace") as file:
            first = file.readline(1000)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    return not first or _LINE.match(first) is not None
