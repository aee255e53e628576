"""The simulators, with clients that ask too much or do not read."""

import asyncio
import contextlib
import socket

import numpy as np

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, letters, numbered
from ska_elements.protocols.delayline.codec import MessagePackCodec
from ska_elements.protocols.delayline.connection import Connection
from ska_elements.protocols.delayline.messages import Command
from ska_elements.protocols.delayline.simulator.station import Station
from ska_elements.protocols.katcp import simulator as katcp
from ska_elements.protocols.mcs import codec
from ska_elements.protocols.mcs import simulator as mcs
from ska_elements.protocols.mcs.clock import Stamp
from ska_elements.protocols.secop import simulator as secop

_PIECE = 2**16
_KERNEL = 16 * 2**20
"""More than a socket's buffers hold."""


def _talking(module):
    def decorate(talk):
        async def run(given):
            async with module.simulate() as simulator:
                reader, writer = await asyncio.open_connection("127.0.0.1", simulator.port)
                with contextlib.closing(writer):
                    return await talk(simulator, reader, writer, given)

        return lambda given: asyncio.run(run(given))

    return decorate


async def _until(reader, start):
    """Give the lines up to one that starts in some way, or up to the end."""
    lines = []
    while line := await reader.readline():
        lines.append(line)
        if line.startswith(start):
            break
    return lines


def _most_unsent(transport, send, size):
    """The event loop gets no turn, so nothing is read."""
    most = 0
    for _ in range((size + _KERNEL) // _PIECE):
        send()
        most = max(most, transport.get_write_buffer_size())
    assert transport.is_closing()
    return most


@_talking(katcp)
async def _katcp_request(simulator, reader, writer, size):
    writer.write(b"?help ".ljust(size, b"x") + b"\n?watchdog\n")
    return await _until(reader, b"!watchdog ok")


@_talking(katcp)
async def _katcp_unsent(simulator, reader, writer, size):
    await reader.readline()
    [client] = simulator.connections
    return _most_unsent(
        client.writer.transport, lambda: simulator.write(client, bytes(_PIECE)), size
    )


@_talking(katcp)
async def _katcp_running(simulator, reader, writer, count):
    running, counts = set(), []

    async def hold(context, number):
        running.add(number)
        counts.append(len(running))
        await asyncio.sleep(0.1)
        running.remove(number)

    simulator.requests["hold"] = hold
    writer.write(numbered("?hold @\n", count).encode())
    for _ in range(count):
        await _until(reader, b"!hold ok")
    return max(counts)


@_talking(katcp)
async def _katcp_sensors(simulator, reader, writer, count):
    writer.write(numbered("?sim-add s@ integer 0\n", count).encode() + b"?watchdog\n")
    assert b"!sim-add fail" in b"".join(await _until(reader, b"!watchdog ok"))
    return len(simulator.sensors)


@_talking(secop)
async def _secop_request(simulator, reader, writer, text):
    writer.write(f"{text}\n".encode())
    try:
        answer = await reader.read()
    except ConnectionError:  # What the simulator has left unread makes its close a reset.
        return "dropped"
    return "dropped" if b"too long" in answer else answer


@_talking(secop)
async def _secop_unsent(simulator, reader, writer, size):
    writer.write(b"*IDN?\n")
    await reader.readline()
    [client] = simulator._peers
    return _most_unsent(client.writer.transport, lambda: simulator.broadcast(bytes(_PIECE)), size)


async def _mcs_delayed(count):
    request = codec.encode(codec.Message("SHL", "MCS", "PNG", 1, Stamp(60000, 0), b""))
    async with mcs.simulate() as simulator:
        sent = []
        simulator._send = lambda datagram, target: sent.append(datagram)
        simulator.faults.lag = 0.1
        for _ in range(count):
            simulator.datagram_received(request, ("127.0.0.1", simulator.port))
        await asyncio.sleep(0.2)  # The loop's timers fire in order.
        return len(sent)


def _mcs_value(value):
    async def run():
        async with mcs.simulate() as simulator:
            simulator.subsystem.values["INFO"] = value
            request = codec.Message("SHL", "MCS", "RPT", 1, Stamp(60000, 0), b"INFO")
            return simulator._answer(request, None).count(b"x")

    return asyncio.run(run())


async def _delayline_unsent(size):
    station = Station("VME", [], MessagePackCodec(), None, 1)
    message = Command("A", 1, "Data", np.ones(_PIECE // 8), is_data=True)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        transport, station.connection = await asyncio.get_running_loop().create_connection(
            lambda: Connection(MessagePackCodec(), print), *deaf.getsockname()
        )
        return _most_unsent(transport, lambda: station._send(message), size)


def _unsent(name, source, read):
    most = limit(source)
    keeps = range(most.size, most.size + 2 * _PIECE)
    return Cut(f"{name} simulator, unsent", most, int, read, keeps=keeps)


_KATCP = "protocols.katcp.simulator"
TRIALS = [
    Refusal(
        "KATCP simulator, a request",
        limit(f"{_KATCP}.server._LONGEST_LINE"),
        int,
        _katcp_request,
        r"not\\_a\\_request",
        far=100,
    ),
    _unsent("KATCP", f"{_KATCP}.server._LARGEST_BACKLOG", _katcp_unsent),
    Cut("KATCP simulator, running", limit(f"{_KATCP}.server._MOST_RUNNING"), int, _katcp_running),
    Cut(
        "KATCP simulator, sensors",
        limit(f"{_KATCP}.hooks._MOST_SENSORS"),
        int,
        _katcp_sensors,
        far=3,
    ),
    Refusal(
        "SECoP simulator, a request",
        limit("protocols.secop.node._MOST_UNSENT", 2**16),
        letters,
        _secop_request,
        "dropped",
        far=1000,
    ),
    _unsent("SECoP", "protocols.secop.node._MOST_UNSENT", _secop_unsent),
    Cut(
        "MCS simulator, a value",
        limit("protocols.mcs.codec.MAX_VALUE"),
        lambda n: b"x" * n,
        _mcs_value,
        far=1000,
    ),
    Cut(
        "MCS simulator, delayed",
        limit("protocols.mcs.simulator._MAX_DELAYED"),
        int,
        lambda count: asyncio.run(_mcs_delayed(count)),
    ),
    _unsent(
        "delay-line",
        "protocols.delayline.simulator.station._MAX_BACKLOG",
        lambda size: asyncio.run(_delayline_unsent(size)),
    ),
]
