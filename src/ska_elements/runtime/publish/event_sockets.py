"""What Linux and glibc can tell of ZeroMQ's connections, threads and memory in this process."""

import contextlib
import ctypes
import json
import os
import re
import select
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from ska_elements.runtime.publish.backlog import Connection, Intake

# Its calls keep the GIL. In a busy server, getting that back would take 5 ms for each descriptor.
_libc = ctypes.PyDLL(None)
_INET = struct.pack("H", socket.AF_INET)
_TCP_INFO = struct.Struct("44xI72xQ")  # tcpi_last_data_sent and tcpi_bytes_acked
_LIST_OWNERS = """
import json, psutil
print(json.dumps([[*c.laddr, c.pid] for c in psutil.net_connections("tcp4") if c.raddr and c.pid]))
"""
_SENDING_TIME = 0.25
_REST, _LONG_REST = 3.0, 10.0
"""Seconds between searches. The second if a change in the number of descriptors would tell."""


class Clients:
    """The connections to the event port and the heartbeat port.

    Finding them takes a system call for each place in the table of descriptors, which never
    shrinks. So it is searched less often while nothing changes and nobody is behind.
    """

    def __init__(self, event_port: int, heartbeat_port: int) -> None:
        self._ports = event_port, heartbeat_port
        self._known: list[Connection] = []
        self._next_search, self._count = 0.0, 0

    def present(self, now: float, is_urgent: bool) -> list[Connection]:
        """List them. The list is always fresh if one of them is full."""
        count = os.stat("/proc/self/fd").st_size  # of open descriptors; 0 before Linux 6.2
        if is_urgent or now >= self._next_search or count != self._count or full(self._known):
            found, self._count = connections(*self._ports), count
            # A client's second connection must be seen soon after its first, to be paired with it.
            rest = _LONG_REST if count else _REST
            self._known, self._next_search = found, now + (rest if found == self._known else 0)
        return self._known


def _table_size() -> int:
    return int(re.findall(rb"FDSize:\s*(\d+)", Path("/proc/self/status").read_bytes())[0])


def connections(event_port: int, heartbeat_port: int) -> list[Connection]:
    """Find the clients' connections among the process's descriptors."""
    name, size = ctypes.create_string_buffer(16), (ctypes.c_uint * 1)()
    ports = {_INET + event_port.to_bytes(2): False, _INET + heartbeat_port.to_bytes(2): True}
    found = []
    for descriptor in range(_table_size()):
        size[0] = 16
        if _libc.getsockname(descriptor, name, size) == 0 and name.raw[:4] in ports:
            is_heartbeat = ports[name.raw[:4]]
            if _libc.getpeername(descriptor, name, size) == 0 and _is_stream(descriptor):
                host, port = socket.inet_ntoa(name.raw[4:8]), int.from_bytes(name.raw[2:4])
                found.append(Connection(host, port, is_heartbeat, descriptor))
    return found


def _is_stream(descriptor: int) -> bool:
    """A bridge's UDP socket can have the same port number as one of ZeroMQ's."""
    kind, size = (ctypes.c_int * 1)(), (ctypes.c_uint * 1)(4)
    _libc.getsockopt(descriptor, socket.SOL_SOCKET, socket.SO_TYPE, kind, size)
    return bool(kind[0] == socket.SOCK_STREAM)


def full(candidates: Collection[Connection]) -> list[Connection]:
    """Find the connections that take no more, for which ZeroMQ therefore queues."""
    poll = select.poll()
    for connection in candidates:
        poll.register(connection.descriptor, select.POLLOUT)
    ready = dict(poll.poll(0))
    return [connection for connection in candidates if connection.descriptor not in ready]


def intake(connection: Connection) -> Intake:
    info, size = ctypes.create_string_buffer(_TCP_INFO.size), ctypes.c_uint(_TCP_INFO.size)
    _libc.getsockopt(
        connection.descriptor, socket.IPPROTO_TCP, socket.TCP_INFO, info, ctypes.byref(size)
    )
    milliseconds, total = _TCP_INFO.unpack(info.raw)
    return Intake(milliseconds / 1000, total)


def disconnect(connection: Connection) -> None:
    """End a connection. ZeroMQ notices, closes the descriptor, and frees the queue."""
    with (
        contextlib.suppress(OSError),
        socket.fromfd(connection.descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy,
    ):
        # The client may have left, and the number have gone to something else.
        if copy.getpeername() == (connection.host, connection.port):
            copy.shutdown(socket.SHUT_RDWR)


def owners(candidates: Collection[Connection]) -> dict[Connection, int]:
    """Find the clients' process numbers, for those on this host that we may look into."""
    try:  # In another process, since thousands of system calls would each wait for the GIL here.
        listed = subprocess.check_output([sys.executable, "-Pc", _LIST_OWNERS], timeout=5)
        known = {(host, port): pid for host, port, pid in json.loads(listed)}
    except (OSError, ValueError, subprocess.SubprocessError):
        return {}
    return {each: known[each[:2]] for each in candidates if each[:2] in known}


def allocated() -> int:
    """Bytes in use from malloc. Unlike the resident size, this falls when a queue is freed."""
    # Before glibc 2.33 there is only the form that counts to 4 GiB.
    name, field = ("mallinfo2", ctypes.c_size_t)
    if not hasattr(_libc, name):
        name, field = ("mallinfo", ctypes.c_uint)  # type: ignore[assignment]
    function = getattr(_libc, name)
    if function.restype is ctypes.c_int:
        function.restype = type("Info", (ctypes.Structure,), {"_fields_": [("all", field * 10)]})
    fields = function().all
    mapped, in_heaps = fields[4], fields[7]
    return int(mapped + in_heaps)


def wait_while_sending() -> None:
    """Let ZeroMQ's thread catch up. It rests once every queue is empty or its socket is full.

    So this waits for the processor and never for a client. Without it, large events for many
    healthy clients could be queued faster than they are sent.
    """
    deadline = time.monotonic() + _SENDING_TIME
    if not _senders:
        _senders.extend(_zeromq_threads())
    with contextlib.suppress(OSError):
        for thread in _senders:
            while b") R " in thread.read_bytes() and time.monotonic() < deadline:
                time.sleep(0.001)


_senders: list[Path] = []


def _zeromq_threads() -> Iterator[Path]:
    for thread in Path("/proc/self/task").glob("*/stat"):
        with contextlib.suppress(OSError):
            if b"(ZMQbg/IO" in thread.read_bytes():
                yield thread
