"""Requests to one subsystem, and the matching of each reply to the request that caused it."""

import asyncio
import contextlib
import ipaddress
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

from ska_elements.protocols.mcs.clock import Clock, Stamp
from ska_elements.protocols.mcs.codec import (
    EVERYONE,
    MCS,
    UNSOLICITED,
    FrameError,
    Message,
    Reply,
    encode,
)
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.mcs.port import listening
from ska_elements.protocols.mcs.references import REFERENCES

INBOX_LIMIT = 4096
_KEPT_SPARES = 512


class Answer(NamedTuple):
    """A reply to a request that was still open."""

    reply: Reply
    purpose: Any
    """Whatever was given to `send`."""
    sent: Stamp
    received: Stamp


class Link:
    """Sends requests and collects their answers. Everything else is reported as bad input."""

    def __init__(self, options: Options, bad_input: Callable[[str], None]) -> None:
        self._options = options
        self._bad_input = bad_input
        self._loop = asyncio.get_running_loop()
        self._clock = Clock()
        self._open: dict[int, tuple[str, Any, Stamp]] = {}
        self._spares: deque[int] = deque(maxlen=_KEPT_SPARES)
        self._inbox: deque[tuple[str, Reply | FrameError]] = deque()
        self._dropped = self._drops_reported = 0
        self._sources: frozenset[str] = frozenset()
        self.arrived = asyncio.Event()
        """Set when `answers` has something to do."""
        self.heard = 0
        """How many answers there have been."""

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Look up the addresses and listen, or raise an OSError that says what is wrong."""
        options = self._options
        family, local = (await self._resolve(options.listen_address, socket.AF_UNSPEC))[0]
        targets = await self._resolve(options.host, family)
        self._target = targets[0][1]
        if _is_loopback(local) and not _is_loopback(self._target):
            raise OSError(
                f"{options.host} cannot reply to {local}; "
                "set ListenAddress (--listen-address) to this host's address on that network"
            )
        if options.reply_host:
            targets = await self._resolve(options.reply_host, family)
        self._sources = frozenset(address for _, address in targets)
        with listening(self, family, local, options.reply_port) as self._socket:
            yield

    async def _resolve(self, host: str, family: int) -> list[tuple[int, str]]:
        try:
            found = await self._loop.getaddrinfo(host, None, family=family, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise OSError(f"cannot find the address of {host}: {error}") from None
        # IPv4 first, as `localhost` has both and every known subsystem speaks only that.
        found.sort(key=lambda each: each[0])
        return [(each[0], str(each[4][0])) for each in found]

    def send(self, kind: str, data: bytes, purpose: Any) -> int:
        """Send one datagram. Its reference stays open until it is answered or forgotten."""
        reference, stamp = REFERENCES.take(), self._clock.now()
        datagram = encode(Message(self._options.subsystem, MCS, kind, reference, stamp, data))
        # Before sending, since another link's thread may be the one that reads the reply.
        self._open[reference] = kind, purpose, stamp
        try:
            self._socket.sendto(datagram, (self._target, self._options.port))
        except BlockingIOError:
            pass  # As good as lost on the way.
        except OSError as error:
            del self._open[reference]
            raise OSError(f"cannot send to {self._options.host}: {error.strerror}") from None
        return reference

    def forget(self, reference: int, spare: bool = False) -> None:
        """Close a reference. `spare` says that the same question was answered under another."""
        if self._open.pop(reference, None) and spare:
            self._spares.append(reference)

    def answers(self, unsolicited: Callable[[Reply], None]) -> list[Answer]:
        """Take what has arrived."""
        self.arrived.clear()
        found, now = [], self._clock.now()
        for _ in range(len(self._inbox)):
            host, content = self._inbox.popleft()
            if isinstance(content, FrameError):
                self._bad_input(f"a malformed datagram from {host}: {content}")
            elif objection := self._objection(host, content):
                self._bad_input(objection)
            elif content.message.reference == UNSOLICITED:
                unsolicited(content)
            elif content.message.reference not in self._open:
                self._spares.remove(content.message.reference)
            else:
                _, purpose, sent = self._open.pop(content.message.reference)
                found.append(Answer(content, purpose, sent, now))
        while self._drops_reported < self._dropped:
            self._drops_reported += 1
            self._bad_input(f"a datagram that came while {INBOX_LIMIT} others were waiting")
        self.heard += len(found)
        return found

    def _objection(self, host: str, reply: Reply) -> str | None:
        message = reply.message
        if not self.talks_to(host, message.sender) or message.destination != MCS:
            expected = f"{self._options.subsystem!r} at {' or '.join(sorted(self._sources))}"
            return (
                f"a reply from {message.sender!r} at {host} to {message.destination!r}; "
                f"expected one from {expected} to {MCS!r}"
            )
        if message.reference == UNSOLICITED:
            return None
        if message.reference not in self._open:
            if message.reference in self._spares:
                return None  # We asked twice, so a second answer is no fault of the subsystem.
            # For a command that timed out, this line is the only record of its outcome.
            outcome = "accepted" if reply.accepted else "rejected"
            return (
                f"a late or repeated reply to {message.type!r} {message.reference}: "
                f"{outcome}, {reply.value[:80]!r}"
            )
        if message.type != (asked := self._open[message.reference][0]):
            return f"a reply of type {message.type!r} to {asked} {message.reference}"
        return None

    def awaits(self, reference: int) -> bool:
        return reference in self._open

    def talks_to(self, host: str, name: str | None) -> bool:
        own = self._options.subsystem
        return host in self._sources and (name in (None, own) or own == EVERYONE)

    def deliver(self, host: str, content: Reply | FrameError) -> None:
        if len(self._inbox) >= INBOX_LIMIT:
            self._dropped += 1
            return
        self._inbox.append((host, content))
        if asyncio.get_running_loop() is self._loop:
            self.arrived.set()
        elif not self.arrived.is_set():
            with contextlib.suppress(RuntimeError):  # Our loop has closed since we were chosen.
                self._loop.call_soon_threadsafe(self.arrived.set)


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
