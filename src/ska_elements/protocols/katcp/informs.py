"""What a server says unasked: its greeting, values, log lines and changes of interface."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from katcp_codec import Message

from ska_elements.protocols.client import Sink
from ska_elements.protocols.katcp.codec import Malformed, quoted, text
from ska_elements.protocols.katcp.dialect import Dialect
from ska_elements.protocols.katcp.link import Link
from ska_elements.protocols.katcp.mirror import Mirror

MOST_VERSIONS = 500
_MOST_NAMED_CHANGES = 1000
_LONGEST_TEXT = 10_000
_LOG_LEVELS = {
    b"fatal": logging.CRITICAL,
    b"error": logging.ERROR,
    b"warn": logging.WARNING,
    b"info": logging.INFO,
    b"debug": logging.DEBUG,
    b"trace": logging.DEBUG,
}


@dataclass(slots=True)
class Changes:
    """What has to be read again."""

    greeting: bool = False
    requests: bool = False
    sensor_list: bool = False
    all_sensors: bool = False
    """The list, and with it every sensor's value and strategy."""
    sensors: set[bytes] = field(default_factory=set)


class Informs:
    """The listener of one link."""

    def __init__(self, sink: Sink, mirror: Mirror, limit: int) -> None:
        self.link = Link(self, limit)
        self.dialect = Dialect()
        self.versions: dict[str, str] = {}
        """By the names of their points."""
        self.status = mirror.take
        self._sink = sink
        self._mirror = mirror
        self._changes = Changes()
        self._changed = asyncio.Event()
        self._handlers: dict[bytes, Callable[[list[bytes]], None]] = {
            b"sensor-status": lambda arguments: mirror.take_inform(arguments, fetched=False),
            b"version-connect": self._version_connect,
            b"version": lambda arguments: self._old_greeting("version", arguments),
            b"build-state": lambda arguments: self._old_greeting("build-state", arguments),
            b"interface-changed": self._interface_changed,
            b"log": self._log,
            b"client-connected": lambda arguments: sink.log(
                logging.INFO, f"Another client has connected: {_sentence(arguments)}"
            ),
            b"disconnect": lambda arguments: self.link.close(
                ConnectionError(f"the instrument disconnected: {_sentence(arguments)}")
            ),
        }

    async def wait_for_changes(self) -> None:
        """Return once there is something to take."""
        await self._changed.wait()

    def take_changes(self) -> Changes:
        """Return what has changed since the last call."""
        changes, self._changes = self._changes, Changes()
        self._changed.clear()
        return changes

    def reread_sensors(self) -> None:
        """Have every sensor read and sampled anew."""
        self._interface_changed([b"sensor-list"])

    def reread_lists(self) -> None:
        """Have the lists of requests and sensors read anew."""
        self._changes.requests = self._changes.sensor_list = True
        self._changed.set()

    def add_version(self, arguments: list[bytes]) -> None:
        """Read the arguments of `#version-connect` or `#version-list`."""
        if len(arguments) < 2:
            raise ValueError("a name and a version are needed")
        for title, value in zip(("version", "build-state"), arguments[1:], strict=False):
            self._set_version(f"{title}:{text(arguments[0])}", [value])

    def inform(self, message: Message, solicited: bool) -> None:
        if message.name == b"sensor-value":
            self._mirror.take_inform(message.arguments, fetched=True)
            return
        # Some servers mark the first value with the identifier of ?sensor-sampling.
        if solicited and message.name not in (b"sensor-status", b"log"):
            return
        if handler := self._handlers.get(message.name):
            try:
                handler(message.arguments)
            except ValueError as error:
                self._sink.bad_input(f"{quoted(message)}: {error}")
        else:
            self._sink.log(logging.DEBUG, f"Inform {quoted(message)}")

    def malformed(self, line: Malformed) -> None:
        self._sink.bad_input(str(line))
        meant = line.salvage()
        if meant and meant.name == b"interface-changed":
            self._interface_changed([])
        elif b"sensor-status" in line.head:
            self._mirror.invalidate_named(
                line.head.split(), f"its last update was lost: {line.cause}"
            )

    def unexpected(self, message: Message, late: bool) -> None:
        if late:
            self._sink.log(logging.WARNING, f"Late reply {quoted(message)}")
        else:
            self._sink.bad_input(f"{quoted(message)} answers no request")

    def _set_version(self, name: str, words: list[bytes]) -> None:
        if name not in self.versions and len(self.versions) >= MOST_VERSIONS:
            raise ValueError(f"more than {MOST_VERSIONS} versions")
        self.versions[name] = _sentence(words)

    def _version_connect(self, arguments: list[bytes]) -> None:
        self._changed.set()
        self.add_version(arguments)
        if arguments[0] == b"katcp-protocol":
            self._greeted()
            self.dialect = Dialect.announced(arguments[1])

    def _old_greeting(self, title: str, arguments: list[bytes]) -> None:
        self._changed.set()
        self._set_version(f"{title}:katcp-device", arguments)
        if "version:katcp-protocol" not in self.versions:
            self._greeted()
            self.dialect = Dialect(major=4)

    def _greeted(self) -> None:
        # Behind a terminal server, a new greeting is the only sign of a restart.
        self._changes.greeting = True
        self._sink.restarted()

    def _interface_changed(self, arguments: list[bytes]) -> None:
        changes = self._changes
        match arguments:
            case [b"sensor", name, *_] if len(changes.sensors) < _MOST_NAMED_CHANGES:
                changes.sensors.add(name)
            case [b"sensor" | b"sensor-list", *_]:
                changes.all_sensors = True
            case [b"request" | b"request-list", *_]:
                changes.requests = True
            case _:
                changes.all_sensors = changes.requests = True
        self._changed.set()

    def _log(self, arguments: list[bytes]) -> None:
        if len(arguments) < 3:
            raise ValueError("a level, a timestamp and a message are needed")
        # The specification's own examples leave out the logger's name.
        level, _, first, *rest = arguments
        line = _sentence([first + b":", *rest] if rest else [first])
        self.link.note_log(line)
        self._sink.log(_LOG_LEVELS.get(level.lower(), logging.WARNING), line)


def _sentence(words: list[bytes]) -> str:
    return text(b" ".join(words))[:_LONGEST_TEXT]
