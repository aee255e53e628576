"""The UDP port that replies come to, shared by the links of one process.

Links run on different threads and loops. Each watches the one socket from its own loop, and
whichever reads a datagram hands it to its owner. So no link waits for another's loop, and the
port needs no thread of its own.
"""

import asyncio
import contextlib
import errno
import socket
import threading
from collections.abc import Iterator
from typing import Protocol

from ska_elements.protocols.mcs.codec import MAX_MESSAGE, FrameError, Reply, decode_reply
from ska_elements.protocols.network import host_port

_BATCH = 256
_RECEIVE_BUFFER = 4 * 2**20


class PortUser(Protocol):
    """A user of the port. Every method may be called from any thread."""

    def awaits(self, reference: int) -> bool:
        """Whether it has a request out under this reference."""

    def talks_to(self, host: str, name: str | None) -> bool:
        """Whether its subsystem replies from this address and, if one is given, has this name."""

    def deliver(self, host: str, content: Reply | FrameError) -> None:
        """Take a datagram."""


class _Port:
    def __init__(self, family: int, address: str, number: int) -> None:
        self.users: tuple[PortUser, ...] = ()
        # Without SO_REUSEADDR, which would let us take replies away from a running MCS.
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            self.socket.setblocking(False)
            self.socket.bind((address, number))
        except OSError as error:
            self.socket.close()
            cause = error.strerror
            if error.errno == errno.EADDRINUSE:
                cause = "it is in use; bridges share a port only in one process and on one address"
            raise OSError(f"cannot listen on UDP {host_port(address, number)}: {cause}") from None

    def read(self) -> None:
        for _ in range(_BATCH):
            try:
                datagram, source = self.socket.recvfrom(MAX_MESSAGE + 1)
            except OSError:
                return
            try:
                content: Reply | FrameError = decode_reply(datagram)
            except FrameError as error:
                content = error.with_traceback(None)
            for user in self._owners(source[0], content):
                user.deliver(source[0], content)

    def _owners(self, host: str, content: Reply | FrameError) -> list[PortUser]:
        """Find who asked, or else who is best placed to count the datagram as bad input."""
        users, name = self.users, None
        if isinstance(content, Reply):
            name = content.message.sender
            if asked := [each for each in users if each.awaits(content.message.reference)]:
                return asked
        return (
            [each for each in users if each.talks_to(host, name)]
            or [each for each in users if each.talks_to(host, None)]
            or list(users)
        )


_lock = threading.Lock()
_ports: dict[tuple[str, int], _Port] = {}


@contextlib.contextmanager
def listening(user: PortUser, family: int, address: str, number: int) -> Iterator[socket.socket]:
    """Receive on a port from the running loop, and yield a socket that sends from it.

    Number 0 takes a free port for this user alone.
    """
    loop = asyncio.get_running_loop()
    with _lock:
        port = _ports.get((address, number)) or _Port(family, address, number)
        key = address, port.socket.getsockname()[1]
        _ports[key] = port
        port.users += (user,)
    try:
        # A loop has one reader for each descriptor, and two users may share a loop.
        with port.socket.dup() as own:
            loop.add_reader(own, port.read)
            try:
                yield own
            finally:
                loop.remove_reader(own)
    finally:
        with _lock:
            port.users = tuple(each for each in port.users if each is not user)
            if not port.users:
                del _ports[key]
                port.socket.close()
