"""What instruments send, in pieces as a socket gives them."""

import asyncio
import json

import numpy as np

from benchmarks.limits.trials import Growth, WorstInput, numbered
from ska_elements.parsing.documents import MAX_BRACKETS
from ska_elements.protocols.delayline import codec as delayline
from ska_elements.protocols.delayline import connection
from ska_elements.protocols.katcp import codec as katcp
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.mcs import codec as mcs
from ska_elements.protocols.secop import codec as secop
from ska_elements.protocols.secop import structure
from ska_elements.protocols.secop.link import Link
from tests.fuzz.wire import Transport, converse

_KATCP = Options("127.0.0.1")
_CODEC = delayline.MessagePackCodec()
_SEGMENT = 1460
_INT = {"type": "int"}


def _pieces(data):
    return (data[at : at + _SEGMENT] for at in range(0, len(data), _SEGMENT))


def _katcp(data):
    decoder = katcp.Decoder(_KATCP.max_message_size)
    return [item for piece in _pieces(data) for item in decoder.feed(piece)]


def _katcp_cause(data):
    return getattr(_katcp(data)[0], "cause", "accepted")


def _sensor_list(count):
    sensors = numbered("#sensor-list s@ text V float\n", count)
    lines = ["#version-connect katcp-protocol 5.0-M\n", "!watchdog ok\n", "!version-list ok 0\n"]
    return [line.encode() for line in (*lines, "!help ok 0\n", f"{sensors}!sensor-list ok 0\n")]


def _sensors(lines):
    return len(asyncio.run(converse(KatcpClient(_KATCP), lines))._points)


def _secop(data):
    found = []

    def receive(line):
        found.append(secop.data_report(secop.Message.parse(line).data)[0])
        return True

    async def feed():
        link = Link(receive, lambda head: found.append("too long"))
        for piece in _pieces(data):
            link.data_received(piece)

    asyncio.run(feed())
    return found


def _lists(brackets):
    return b"update m:p [1,[" + b"[[[[]]]]," * (brackets // 4) + b"0]]\n"


def _node(*infos):
    accessibles = {f"p{number}": {"datainfo": info} for number, info in enumerate(infos)}
    return json.dumps({"modules": {"m": {"accessibles": accessibles}}})


def _described(text):
    return structure.parse(secop.load(text))


def _delayline(data):
    found = []
    link = connection.Connection(_CODEC, lambda _, message: found.append(message), found.append)
    link.connection_made(Transport())
    for piece in _pieces(data):
        if not link.reason:
            link.data_received(piece)
    return found


def _telemetry(size):
    header = ("A", 1, 0, 0, "S", 10, size, "D", "m", 0, 1e9)
    return _CODEC.encode(("MRO_DL", "TELE", 1, header, np.ones(size)))


def _status(size):
    labels = tuple(f"v{number}" for number in range(size))
    unit = ("A", 1, 0, (), labels, ("m",) * size, 1e9)
    return _CODEC.encode(("MRO_DL", "STAT", 2, 0, unit, np.ones(size)))


_LINE = _KATCP.max_message_size
TRIALS = [
    WorstInput(
        "KATCP, a line of arguments",
        _LINE // 2 - 1,
        lambda n: b"#x" + b" a" * n + b"\n",
        _katcp_cause,
        "accepted",
    ),
    WorstInput("SECoP, a line of lists", MAX_BRACKETS - 10, _lists, _secop, "[1]"),
    Growth(
        "KATCP, messages",
        5000,
        lambda n: b"#sensor-status 1.5 1 a nominal 2\n#log info 1 a b\\_c\n" * (n // 2),
        lambda data: len(_katcp(data)),
    ),
    Growth(
        "KATCP, bytes of a line",
        100_000,
        lambda n: b"#x " + b"x" * n + b"\n",
        lambda data: len(_katcp(data)[0].arguments[0]),
    ),
    Growth("KATCP, sensors", 300, _sensor_list, _sensors),
    Growth(
        "SECoP, messages",
        5000,
        lambda n: b'update m:p [1.5,{"t":1}]\n' * n,
        lambda data: len(_secop(data)),
    ),
    Growth(
        "SECoP, elements of a value",
        50_000,
        lambda n: b"update m:p [[" + b"1.5," * n + b"0],{}]\n",
        lambda data: len(_secop(data)[0]),
    ),
    Growth(
        "SECoP, attributes", 300, lambda n: _node(*[_INT] * n), lambda t: len(_described(t).views)
    ),
    Growth(
        "MCS, replies",
        1000,
        lambda n: [b"MCSSHLRPT     1391  12 54828 12345678 A NORMAL  72"] * n,
        lambda datagrams: sum(mcs.decode_reply(each).accepted for each in datagrams),
    ),
    Growth(
        "delay line, messages",
        300,
        lambda n: _telemetry(500) * n,
        lambda data: sum(not isinstance(each, str) for each in _delayline(data)),
    ),
    Growth(
        "delay line, labels",
        200,
        _status,
        lambda data: len(_delayline(data)[0].units[0].numbers),
    ),
]
