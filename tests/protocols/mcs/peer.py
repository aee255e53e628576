"""A scripted subsystem that shares no code with the product."""

import asyncio
import contextlib
import socket
from dataclasses import replace
from typing import NamedTuple

from ska_elements.protocols.mcs.client import McsClient
from ska_elements.protocols.mcs.mib import Mib
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.snapshot import Snapshot


class Request(NamedTuple):
    type: bytes
    reference: int
    data: bytes
    source: tuple
    raw: bytes


class Peer(asyncio.DatagramProtocol):
    """Answers RPT from `values`, where None is silence. Other types wait for the test."""

    def __init__(self, name=b"SHL", reply_port=0, **values):
        self.name, self.reply_port = name, reply_port
        self.summary = b"NORMAL"
        reserved = dict.fromkeys(("SUMMARY", "INFO", "LASTLOG", "SERIALNO", "VERSION"), b"x")
        self.values = {**reserved, "SUBSYSTEM": name, **values}
        self.requests = []
        self.is_dead = False
        self.stamp = None

    async def __aenter__(self):
        self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: self, local_addr=("127.0.0.1", 0)
        )
        self.port = self._transport.get_extra_info("sockname")[1]
        return self

    async def __aexit__(self, *exception):
        self._transport.close()
        await asyncio.sleep(0)

    def datagram_received(self, data, source):
        request = Request(data[6:9], int(data[9:18]), data[38:], source, data)
        self.requests.append(request)
        if request.type == b"RPT" and not self.is_dead:
            label = request.data.decode()
            if label not in self.values:
                self.reply(request, b"no such entry", verdict=b"R")
            elif self.values[label] is not None:
                self.reply(request, self.values[label])

    def frame(self, request, value=b"", verdict=b"A", **changes):
        field = {"to": b"MCS", "name": self.name, **request._asdict(), **changes}
        data = verdict + self.summary.rjust(7) + value
        numbers = b"%9d%4d" % (field["reference"], len(data)) + (self.stamp or request.raw[22:37])
        return field["to"] + field["name"] + field["type"] + numbers + b" " + data

    def reply(self, request, value=b"", **changes):
        self.send(self.frame(request, value, **changes))

    def send(self, datagram, source="127.0.0.1"):
        """Send from a new port each time."""
        host, port = self.requests[-1].source
        with socket.socket(type=socket.SOCK_DGRAM) as out:
            out.bind((source, 0))
            out.sendto(datagram, (host, self.reply_port or port))

    def asked(self, what):
        return [request for request in self.requests if what in (request.type, request.data)]

    async def next(self, what, count=1):
        async with asyncio.timeout(30):
            while len(self.asked(what)) < count:
                await asyncio.sleep(0.005)
        return self.asked(what)[count - 1]

    def options(self):
        return Options("127.0.0.1", self.port, self.name.decode(), self.reply_port)


def mib_of(folder, text):
    path = folder / "mib.yaml"
    path.write_text(f"version: 1\n{text}\n")
    return load_mib(path)


@contextlib.asynccontextmanager
async def following(options, mib=None, wants=lambda name: True, **more):
    """Yield a connected client and what it has reported."""
    client = McsClient(replace(options, mib=mib or Mib(), **{"poll_period": 0.05, **more}))
    async with Snapshot(wants).following(client) as seen:
        await seen.until(lambda: seen.is_connected)
        yield client, seen


def value(seen, name):
    return seen.readings[name].value if name in seen.readings else None


def reason(seen, name):
    return seen.readings[name].reason if name in seen.readings else ""
