"""One connection: sends requests, and gives each its own informs and reply."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn, Protocol, cast

from katcp_codec import Message, MessageType

from ska_elements.protocols.katcp.codec import Decoder, Malformed, Status, excerpt, text

MOST_PENDING = 1000
MOST_INFORM_BYTES = 64 * 2**20
_ARGUMENT_OVERHEAD = 40
_LARGEST_ID = 2**31 - 1
_BUSY_WAIT = 2.0
_OVERDUE_TIMEOUTS = 3
_LONGEST_REASON = 2000


class NotSentError(TimeoutError):
    """A request was held back, so the instrument did not act on it."""


class Listener(Protocol):
    """Takes everything that is not part of a request's answer."""

    def status(self, stamp: bytes, name: bytes, status: bytes, value: bytes) -> None:
        """Take a `#sensor-status` for one sensor."""

    def inform(self, message: Message, solicited: bool) -> None:
        """Take any other inform. A solicited one also goes to its request."""

    def malformed(self, line: Malformed) -> None:
        """Take a line that could not be read."""

    def unexpected(self, message: Message, late: bool) -> None:
        """Take a request, or a reply for which nobody waits."""


@dataclass(slots=True)
class Answer:
    """What has come back for a request."""

    reply: list[bytes] = field(default_factory=list)
    informs: list[list[bytes]] = field(default_factory=list)
    damage: str = ""
    """Why the answer is incomplete."""
    logged: str = ""
    """The last `#log` while it was awaited. Some servers give a failure's reason only there."""

    @property
    def ok(self) -> bool:
        return self.reply[:1] == [b"ok"]

    @property
    def refusal(self) -> str:
        """The return code and the instrument's reason."""
        if not self.reply:
            return self.damage or "a reply without a return code"
        code, *words = self.reply
        reason = (text(b" ".join(words)) or self.logged or "no reason given")[-_LONGEST_REASON:]
        return f"{text(code) if code.isalpha() else excerpt(code)}: {reason}"


@dataclass(slots=True)
class _Pending:
    done: asyncio.Future[None]
    overdue: float
    answer: Answer = field(default_factory=Answer)
    size: int = 0
    abandoned: bool = False


class Link(asyncio.Protocol):
    """Matches replies by identifier, or else by name with one request of a name at a time."""

    _transport: asyncio.Transport

    def __init__(self, listener: Listener, limit: int) -> None:
        self.ids = False
        self.decoder = Decoder(limit)
        self._listener = listener
        self._limit = limit
        self._loop = asyncio.get_running_loop()
        self._pending: dict[tuple[bytes, int | None], _Pending] = {}
        self._last_id = 0
        self._closed = asyncio.Event()
        self._error: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is None or isinstance(exc, TimeoutError):
            # A TimeoutError would pass for that of a single request.
            exc = ConnectionError(str(exc or "the instrument closed the connection"))
        self.close(exc)

    def data_received(self, data: bytes) -> None:
        status = self._listener.status
        item: Status | Message | Malformed
        for item in self.decoder.feed(data):
            if isinstance(item, tuple):
                status(*item)
            elif isinstance(item, Malformed):
                self._malformed(item)
            elif item.mtype is MessageType.INFORM:
                self._inform(item)
            else:
                self._reply(item)

    def close(self, error: Exception) -> None:
        """End the connection and every request. The first error given is the one reported."""
        self._error = self._error or error
        self._closed.set()
        self._transport.abort()
        while self._pending:
            self._pending.popitem()[1].done.set_result(None)

    async def wait_closed(self) -> NoReturn:
        """Raise the reason when the connection ends."""
        await self._closed.wait()
        assert self._error
        raise self._error

    def is_waiting(self, name: bytes) -> bool:
        """Whether a request of this name would have to wait for the reply to an earlier one."""
        return (name, None) in self._pending

    def note_log(self, line: str) -> None:
        """Offer a logged line as the reason to the requests that are waiting."""
        for pending in self._pending.values():
            pending.answer.logged = line

    async def request(
        self, name: bytes, arguments: Sequence[bytes], timeout: float, *, patient: bool = False
    ) -> Answer:
        """Send a request. Raise TimeoutError if it is unanswered, or the link's error.

        A patient request's time starts again for as long as informs keep coming.
        """
        mid = self._last_id % _LARGEST_ID + 1 if self.ids else None
        self._last_id = mid or self._last_id
        key = (name, mid)
        wire = bytes(Message(MessageType.REQUEST, name, mid, list(arguments)))
        if len(wire) > self._limit + 1:
            raise ValueError(f"the request is longer than the limit of {self._limit} bytes")
        await self._wait_until_free(key, timeout)
        self._check_open()
        backlog = self._transport.get_write_buffer_size()
        if len(self._pending) >= MOST_PENDING or backlog > self._limit:
            raise NotSentError(f"?{text(name)} was not sent: too many requests are waiting")

        overdue = self._loop.time() + _OVERDUE_TIMEOUTS * timeout
        pending = self._pending[key] = _Pending(self._loop.create_future(), overdue)
        self._transport.write(wire)
        try:
            seen = 0
            while not (await asyncio.wait([pending.done], timeout=timeout))[0]:
                if not patient or len(pending.answer.informs) == seen:
                    raise TimeoutError(f"?{text(name)} was not answered in {timeout:g} s")
                seen = len(pending.answer.informs)
        finally:
            pending.abandoned = True
            # Without an identifier the entry stays, to soak up the reply when that comes.
            if mid is not None:
                self._pending.pop(key, None)
        if not pending.answer.reply:  # The reply to ?restart comes just before the end.
            self._check_open()
        return pending.answer

    def _check_open(self) -> None:
        if self._error:
            raise self._error

    async def _wait_until_free(self, key: tuple[bytes, int | None], timeout: float) -> None:
        deadline = self._loop.time() + timeout
        while earlier := self._pending.get(key):
            name, wait = text(key[0]), deadline - self._loop.time()
            if earlier.abandoned and self._loop.time() > earlier.overdue:
                # Only on a new connection can the next reply be told from the missing one.
                self.close(ConnectionError(f"the instrument never answered ?{name}"))
                return
            wait = min(wait, _BUSY_WAIT) if earlier.abandoned else wait
            if not (await asyncio.wait([earlier.done], timeout=wait))[0]:
                raise NotSentError(f"?{name} was not sent: an earlier ?{name} is still unanswered")

    def _inform(self, message: Message) -> None:
        pending = self._pending.get((message.name, message.mid))
        if pending and not pending.abandoned:
            pending.size += sum(map(len, message.arguments))
            pending.size += _ARGUMENT_OVERHEAD * (len(message.arguments) + 1)
            if pending.size <= MOST_INFORM_BYTES:
                pending.answer.informs.append(message.arguments)
            else:
                pending.answer.damage = f"informs past the limit of {MOST_INFORM_BYTES} bytes"
        self._listener.inform(message, pending is not None or message.mid is not None)

    def _reply(self, message: Message) -> None:
        is_reply = message.mtype is MessageType.REPLY
        pending = self._pending.pop((message.name, message.mid), None) if is_reply else None
        if pending:
            pending.answer.reply = message.arguments
            pending.done.set_result(None)
        if not pending or pending.abandoned:
            was_sent = pending is not None or 0 < (message.mid or 0) <= self._last_id
            self._listener.unexpected(message, late=is_reply and was_sent)

    def _malformed(self, line: Malformed) -> None:
        self._listener.malformed(line)
        meant = line.salvage()
        if not meant or meant.mtype is MessageType.REQUEST:
            return
        if pending := self._pending.get(key := (meant.name, meant.mid)):
            pending.answer.damage = str(line)
            if meant.mtype is MessageType.REPLY:
                self._pending.pop(key).done.set_result(None)
