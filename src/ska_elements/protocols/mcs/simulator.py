"""A simulated subsystem on a UDP port. Its fault hooks are commands like any other."""

import asyncio
import contextlib
import random
import socket
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any

from ska_elements.parsing import values
from ska_elements.protocols.mcs import codec
from ska_elements.protocols.mcs.clock import Stamp
from ska_elements.protocols.mcs.codec import Message
from ska_elements.protocols.mcs.mib import INFO, SUMMARY
from ska_elements.protocols.mcs.subsystem import Rejected, Subsystem

_MAX_DELAYED = 10_000
_NUMERIC_HOOKS: dict[str, tuple[str, Callable[[str], float]]] = {
    "LOS": ("loss", values.number(0, 99)),
    "DUP": ("duplication", values.number(0, 100)),
    "LAG": ("lag", values.number(0, 60)),
    "CLK": ("clock_offset", values.number(-1e9, 1e9)),
}
_HOOKS = (*_NUMERIC_HOOKS, "SET", "SUM", "MUT", "REJ", "HNG", "BAD", "UNS", "CLR")


@dataclass(slots=True)
class Faults:
    """What is wrong at present. None of it touches the hooks, so it can always be undone."""

    loss: float = 0
    """Per cent of datagrams, in each direction."""
    duplication: float = 0
    lag: float = 0
    clock_offset: float = 0
    muted: set[str] = field(default_factory=set)
    rejected: set[str] = field(default_factory=set)
    hung_until: float = 0


class Simulator(asyncio.DatagramProtocol):
    """Answers as real subsystems do: from another port than the one it listens on."""

    def __init__(self, subsystem: Subsystem, reply_port: int, out: socket.socket) -> None:
        self.subsystem = subsystem
        self.faults = Faults()
        self.port = 0
        self._reply_port, self._out = reply_port, out
        self._random = random.Random(0)
        self._delayed = 0

    def datagram_received(self, data: bytes, addr: Any) -> None:
        try:
            request = codec.decode(data)
        except codec.FrameError:
            return
        if request.destination not in (self.subsystem.name, codec.EVERYONE):
            return
        target = addr[0], self._reply_port or addr[1]
        if request.type in _HOOKS:
            self._send(self._answer(request, target), target)
            return
        faults = self.faults
        muted = request.type in faults.muted or _label(request) in faults.muted
        if muted or time.monotonic() < faults.hung_until or self._happens(faults.loss):
            return
        reply = self._answer(request, target)
        for _ in range(1 + self._happens(faults.duplication)):
            if self._happens(faults.loss):
                continue
            if not faults.lag:
                self._send(reply, target)
            elif self._delayed < _MAX_DELAYED:
                self._delayed += 1
                asyncio.get_running_loop().call_later(faults.lag, self._send_late, reply, target)

    def _answer(self, request: Message, target: tuple[str, int]) -> bytes:
        try:
            if request.type in _HOOKS:
                self._hook(request.type, request.data.decode("latin-1").strip(), target)
                verdict, value = b"A", b""
            elif {request.type, _label(request)} & self.faults.rejected:
                raise Rejected("rejected by the REJ hook")
            else:
                verdict, value = b"A", self.subsystem.handle(request.type, request.data)
        except (Rejected, ValueError) as error:
            verdict, value = b"R", str(error).encode("latin-1")
        return self._frame(request.sender, request.type, request.reference, verdict, value)

    def _frame(self, to: str, kind: str, reference: int, verdict: bytes, value: bytes) -> bytes:
        stamp = Stamp.from_unix(time.time() + self.faults.clock_offset)
        data = verdict + self.subsystem.summary[:7].rjust(7) + value[: codec.MAX_VALUE]
        return codec.encode(Message(to, self.subsystem.name, kind, reference, stamp, data))

    def _hook(self, kind: str, text: str, target: tuple[str, int]) -> None:
        subsystem, faults = self.subsystem, self.faults
        first, _, rest = text.partition(" ")
        if kind in ("SET", "MUT", "REJ") and first not in subsystem.values:
            is_other = first in subsystem.mib.branches or len(first) == 3
            if kind == "SET" or not is_other:
                raise Rejected(f"no MIB entry {first[:40]}")
        match kind:
            case "SET":
                subsystem.pinned[first] = subsystem.encode(first, rest)
            case "SUM":
                subsystem.pinned[SUMMARY] = first.encode("latin-1")
                subsystem.pinned[INFO] = rest.encode("latin-1")
            case "MUT":
                faults.muted.add(first)
            case "REJ":
                faults.rejected.add(first)
            case "HNG":
                faults.hung_until = time.monotonic() + values.seconds(text)
            case "BAD":
                self._send(b"not a frame", target)
            case "UNS":
                report = self._frame(codec.MCS, "RPT", codec.UNSOLICITED, b"A", subsystem.summary)
                self._send(report, target)
            case "CLR":
                self.faults = Faults()
                subsystem.pinned.clear()
            case _:
                name, parse = _NUMERIC_HOOKS[kind]
                setattr(faults, name, parse(text))

    def _happens(self, per_cent: float) -> bool:
        return per_cent > 0 and self._random.random() * 100 < per_cent

    def _send_late(self, datagram: bytes, target: tuple[str, int]) -> None:
        self._delayed -= 1
        self._send(datagram, target)

    def _send(self, datagram: bytes, target: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):  # UDP promises nothing, and we may have stopped.
            self._out.sendto(datagram, target)


@contextlib.asynccontextmanager
async def simulate(
    host: str = "127.0.0.1", port: int = 0, subsystem: Subsystem | None = None, reply_port: int = 0
) -> AsyncIterator[Simulator]:
    """Run a simulator for the length of a block. Port 0 picks a free one."""
    loop = asyncio.get_running_loop()
    # IPv4 first, as the client chooses.
    found = await loop.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    family, address = min((each[0], str(each[4][0])) for each in found)
    with socket.socket(family, socket.SOCK_DGRAM) as out:
        out.setblocking(False)
        out.bind((address, 0))
        simulator = Simulator(subsystem or Subsystem(), reply_port, out)
        transport, _ = await loop.create_datagram_endpoint(lambda: simulator, (address, port))
        simulator.port = transport.get_extra_info("sockname")[1]
        try:
            yield simulator
        finally:
            transport.close()
            await asyncio.sleep(0)  # The transport frees its port on the loop's next turn.


def _label(request: Message) -> str | None:
    return request.data.decode("latin-1") if request.type == "RPT" else None
