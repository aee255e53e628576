"""RFC 5424 messages, sent over UDP (RFC 5426) or octet-counted TCP (RFC 6587)."""

import codecs
import os
import re
import socket
from dataclasses import dataclass

from ska_elements.logs.record import LoggingLevel, Record
from ska_elements.parsing import values
from ska_elements.parsing.text import printable

MAX_DATAGRAM = 1024
"""The guidelines' limit."""
MAX_LINE = 8000
"""Within the 8096 bytes that rsyslog takes by default."""
_LOCAL0 = 16
_TIMEOUT = 5.0
_CUT = b" [...] "
_SEVERITY = {
    LoggingLevel.FATAL: 2,
    LoggingLevel.ERROR: 3,
    LoggingLevel.WARNING: 4,
    LoggingLevel.INFO: 6,
    LoggingLevel.DEBUG: 7,
}
_HOST = re.sub(r"[^!-~]", "_", socket.gethostname())[:255] or "-"
_ADDRESS = re.compile(r"(?:(udp|tcp)://)?(\[[^]]+\]|[^:/]+)(?::([^:/]*))?/?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Server:
    """Where a syslog server listens. With the transport `file`, `host` is a Unix socket."""

    transport: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Server":
        """Read `[udp://|tcp://]HOST[:PORT]`."""
        if not (match := _ADDRESS.fullmatch(text)):
            raise ValueError(f'"{text}" is neither udp://HOST:PORT nor tcp://HOST:PORT')
        port = 514 if match[3] is None else values.port(match[3])
        return cls((match[1] or "udp").lower(), values.host(match[2]), port)

    def __str__(self) -> str:
        if self.transport == "file":
            return f"file://{self.host}"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.transport}://{host}:{self.port}"


def encode(record: Record, limit: int = MAX_LINE) -> bytes:
    """Write a record as one line of at most `limit` bytes, whatever its text holds."""
    priority = 8 * _LOCAL0 + _SEVERITY[record.level]
    source = re.sub(r"[^!-~]", "_", record.source)
    text = printable(record.message).encode()
    header = f"<{priority}>1 {record.timestamp} {_HOST} ska-elements {os.getpid()} - - ".encode()
    head = header + (b"" if text.isascii() else codecs.BOM_UTF8) + f"{source}: ".encode()
    if len(head) + len(text) > limit:
        half = (limit - len(head) - len(_CUT)) // 2
        ends = (end.decode(errors="ignore").encode() for end in (text[:half], text[-half:]))
        text = _CUT.join(ends)
    return head + text


class Sender:
    """A connection that is made when it is needed. Its calls block, so it belongs on a queue."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._socket: socket.socket | None = None

    def send(self, records: list[Record]) -> int:
        """Send records, and return how many went. Raises OSError if none did."""
        sent = 0
        try:
            connection = self._connection()
            for record in records:
                if self._server.transport != "tcp":
                    connection.send(encode(record, MAX_DATAGRAM))
                else:
                    line = encode(record)
                    connection.sendall(b"%d %b" % (len(line), line))
                sent += 1
        except OSError:
            self.close()
            if not sent:
                raise
        return sent

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _connection(self) -> socket.socket:
        host, port = self._server.host, self._server.port
        if self._socket and self._server.transport == "tcp" and _has_ended(self._socket):
            self.close()
        if not self._socket and self._server.transport == "tcp":
            self._socket = socket.create_connection((host, port), _TIMEOUT)
        elif not self._socket and self._server.transport == "file":
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._socket.settimeout(_TIMEOUT)
            self._socket.connect(host)
        elif not self._socket:
            # IPv4 first: nothing tells a datagram's sender that it chose the wrong `localhost`.
            family, kind, _, _, address = min(
                socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM), key=lambda found: found[0]
            )
            self._socket = socket.socket(family, kind)
            self._socket.connect(address)
        return self._socket


def _has_ended(connection: socket.socket) -> bool:
    # The first write to a server that has gone would succeed, and be lost.
    connection.setblocking(False)
    try:
        return not connection.recv(4096)
    except BlockingIOError:
        return False
    except OSError:
        return True
    finally:
        connection.settimeout(_TIMEOUT)
