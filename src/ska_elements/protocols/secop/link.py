"""One TCP connection to a node: lines in, and requests matched with their replies."""

import asyncio
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, cast

from ska_elements.model import ElementError
from ska_elements.protocols.secop.codec import MAX_MESSAGE, Message, error_report
from ska_elements.protocols.secop.structure import DEFAULT_TIMEOUT
from ska_elements.protocols.watchdog import watch_silence

TURN_WAIT = 2.0
"""Seconds that a request waits for an earlier one of its kind: less than a Tango client waits."""

_HEAD = 1024
"""Bytes kept of a line that is too long, to see what it was about."""

_LOOK = 0.1

_PROGRESS = 256
"""Bytes of an unfinished line that count as a sign of life."""

Key = tuple[str, str]
"""A request's action and specifier, which is all that its reply can be known by."""


@dataclass(slots=True)
class _Pending:
    reply: "asyncio.Future[Message | ElementError]"
    sent: float
    is_patient: bool
    abandoned: bool = False


class Link(asyncio.Protocol):
    """Passes lines to `receive`, which says whether it was SECoP and calls `settle` for replies."""

    def __init__(self, receive: Callable[[str], bool], too_long: Callable[[str], None]) -> None:
        self._receive = receive
        self._too_long = too_long
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._rest = bytearray()
        self._skipping = False
        self._heard = 0
        self._on_return: Callable[[], None] | None = None
        self._pings = itertools.count(1)
        self._pending: dict[Key, _Pending] = {}
        self._ended = asyncio.Event()
        self._why: Exception = ConnectionError("the link was closed")
        self.last_ping = ("", 0.0)
        """Its identifier, and the Unix time at which it was sent."""
        self.identified = False
        self.reply_timeout = DEFAULT_TIMEOUT

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(exc or ConnectionError("the node closed the connection"))

    def data_received(self, data: bytes) -> None:
        heard = self._heard
        self._take(data)
        # At once, so that the values are back before the slow request returns.
        if self._on_return and self._heard != heard:
            on_return, self._on_return = self._on_return, None
            on_return()

    def _take(self, data: bytes) -> None:
        if self._rest or self._skipping:
            first, ended, data = data.partition(b"\n")
            self._extend(first)
            if not ended:
                return
            line, self._rest, self._skipping = self._rest, bytearray(), False
            if line:
                self._heard += self._receive(line.decode(errors="replace"))
        lines, ended, rest = data.rpartition(b"\n")
        if ended:
            self._heard += sum(map(self._receive, lines.decode(errors="replace").split("\n")))
        if rest:
            self._extend(rest)

    def close(self, why: Exception | None = None) -> None:
        """End the connection, and fail every request that waits."""
        if self._ended.is_set():
            return
        self._why = why or self._why
        self._ended.set()
        if self._transport:
            self._transport.abort()
        for key in list(self._pending):
            text = f"{' '.join(key).strip()}: outcome unknown, as {self._why}"
            self.settle(key, ElementError("OutcomeUnknown", text))

    async def watch(
        self,
        timeout: Callable[[], float],
        on_silence: Callable[[str], None],
        on_return: Callable[[], None],
    ) -> None:
        """Close the link when the node falls silent, unless a patient request still waits.

        Many nodes say nothing at all while they work on one.
        """
        while not self._ended.is_set():
            try:
                await watch_silence(lambda: self._heard, self.ping, timeout)
            except TimeoutError as silence:
                if not (calls := self._patient()):
                    self.close(silence)
                    return
                on_silence(f'{silence}, during "{" ".join(next(iter(calls)))}"')
                self._on_return = on_return
                # Only those that explain the silence, or new requests could prolong it for ever.
                while self._on_return is not None:
                    if all(call.abandoned for call in calls.values()):
                        self.close(silence)
                        return
                    await asyncio.sleep(_LOOK)

    async def wait_closed(self) -> NoReturn:
        """Wait for the end of the connection, and raise its cause."""
        await self._ended.wait()
        raise self._why

    async def request(
        self, message: Message, late_data: Callable[[], str] | None = None, *, patient: bool = False
    ) -> Message:
        """Send a request and return its reply, or raise ElementError.

        SECoP has no message ids. So that a late reply never answers another request, one that
        nobody waits for any more keeps its place, and the next of its kind is not sent meanwhile.
        `late_data` gives data that depends on the outcome of those earlier requests.
        The link outlasts the node's silence for as long as a patient request is waited for.
        """
        # The reply to a module's activation may name no module.
        key = (message.action, "" if message.action == "activate" else message.specifier)
        await self._wait_until_free(key)
        if self._ended.is_set() or not self._transport:
            raise ElementError("NotConnected", f"nothing was sent, as {self._why}")
        line = bytes(message._replace(data=late_data()) if late_data else message)
        if len(line) > MAX_MESSAGE:
            raise ElementError("InvalidArgument", f"the request is longer than {MAX_MESSAGE} bytes")
        pending = _Pending(self._loop.create_future(), self._loop.time(), patient)
        self._pending[key] = pending
        self._transport.write(line)
        try:
            reply = await asyncio.shield(pending.reply)
        finally:
            pending.abandoned = True
        if isinstance(reply, ElementError):
            raise reply
        if reply.action.startswith("error_"):
            raise error_report(reply.data)[0]
        return reply

    def settle(self, key: Key, reply: Message | ElementError) -> bool:
        """Give a request its reply, and return whether there was such a request."""
        pending = self._pending.pop(key, None)
        if pending:
            pending.reply.set_result(reply)
        return pending is not None

    def awaited(self, action: str) -> list[Key]:
        """List the requests with some action that have no reply yet."""
        return [key for key in self._pending if key[0] == action]

    @property
    def is_busy(self) -> bool:
        """Whether the node is working on a user's request."""
        return bool(self._patient())

    def _patient(self) -> dict[Key, _Pending]:
        return {
            k: each for k, each in self._pending.items() if each.is_patient and not each.abandoned
        }

    async def _wait_until_free(self, key: Key) -> None:
        deadline = self._loop.time() + TURN_WAIT
        while earlier := self._pending.get(key):
            now, request = self._loop.time(), " ".join(key)
            overdue = earlier.abandoned and now - earlier.sent > self.reply_timeout
            # A node that takes one request at a time may just be busy with a slow one.
            if overdue and not self._patient():
                # Only a new connection makes sure that the reply will never come.
                self.close(TimeoutError(f'the node never answered "{request}"'))
            elif now >= deadline:
                text = f'nothing was sent, as the node has yet to answer an earlier "{request}"'
                raise ElementError("Busy", text)
            else:
                await asyncio.wait([earlier.reply], timeout=deadline - now)

    def _extend(self, piece: bytes) -> None:
        if self._skipping:
            return
        before = len(self._rest)
        self._rest += piece
        self._heard += len(self._rest) // _PROGRESS - before // _PROGRESS
        if len(self._rest) > MAX_MESSAGE:
            head, self._rest, self._skipping = self._rest[:_HEAD], bytearray(), True
            self._too_long(head.decode(errors="replace"))

    def ping(self) -> None:
        """Ask for a sign of life, and the node's time."""
        if self.identified and self._transport and not self._ended.is_set():
            self.last_ping = str(next(self._pings)), time.time()
            self._transport.write(bytes(Message("ping", self.last_ping[0])))
