"""One TCP connection that carries messages, for the bridge and the simulator alike."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, cast

from ska_elements.protocols.delayline.codec import Codec, FramingError
from ska_elements.protocols.delayline.messages import Message, to_tuple
from ska_elements.protocols.delayline.parsing import MalformedError, parse
from ska_elements.protocols.network import host_port

MAX_MESSAGE = 16 << 20


class Connection(asyncio.Protocol):
    """Cuts a byte stream into messages. The size limit holds whatever the codec does."""

    def __init__(
        self,
        codec: Codec,
        on_message: Callable[["Connection", Message], None],
        on_malformed: Callable[[str], None] = lambda text: None,
        on_open: Callable[["Connection"], None] = lambda connection: None,
        on_close: Callable[["Connection"], None] = lambda connection: None,
    ) -> None:
        self._codec = codec
        self._on_message, self._on_malformed = on_message, on_malformed
        self._on_open, self._on_close = on_open, on_close
        self._pending = bytearray()
        self._size: int | None = None
        self.host = ""
        self.peer = ""
        self.heard = time.monotonic()
        self.reason = ""
        """Why the connection ended. Empty while it is open."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.host, port, *_ = transport.get_extra_info("peername") or ("", 0)
        self.peer = host_port(self.host, port)
        self._on_open(self)

    def connection_lost(self, exc: Exception | None) -> None:
        cut = " in the middle of a message" if self._pending else ""
        self.close(str(exc) if exc else f"it closed the connection{cut}")

    def close(self, reason: str) -> None:
        """End the connection at once. Nothing that is still queued may arrive late."""
        if not self.reason:
            self.reason = reason
            self._pending = bytearray()
            self.transport.abort()
            self._on_close(self)

    @property
    def backlog(self) -> int:
        """Bytes that were sent but that the kernel has not yet taken."""
        return self.transport.get_write_buffer_size()

    def send(self, message: Message) -> None:
        self.transport.write(self._codec.encode(to_tuple(message)))

    def data_received(self, data: bytes) -> None:
        self._pending += data
        while not self.reason:
            try:
                if (items := self._next()) is None:
                    return
                message = parse(items)
            except MalformedError as error:
                self._on_malformed(f"from {self.peer}: {error}")
            except Exception as error:  # a site's codec may fail in any way
                cause = str(error) if isinstance(error, FramingError) else repr(error)
                self._on_malformed(f"from {self.peer}, which was disconnected: {cause}")
                self.close(cause)
            else:
                self.heard = time.monotonic()
                self._on_message(self, message)

    def _next(self) -> tuple[Any, ...] | None:
        if self._size is None and self._pending:
            with memoryview(self._pending) as head:
                self._size = self._codec.measure(head)
        size = len(self._pending) if self._size is None else self._size
        if size > MAX_MESSAGE or self._size == 0 or size < 0:
            raise FramingError(f"a message of {size} bytes is outside the limit of {MAX_MESSAGE}")
        if self._size is None or len(self._pending) < size:
            return None
        # Arrays keep their frame alive, so it is given away. Only the shorter part is copied.
        if 2 * size >= len(self._pending):
            frame, self._pending = self._pending, self._pending[size:]
            del frame[size:]
        else:
            frame = self._pending[:size]
            del self._pending[:size]
        self._size = None
        return self._codec.decode(memoryview(frame))
