"""Too many of the delay line's subsystems, items and faults, and fields that are too long."""

import asyncio
import time
from unittest import mock

import numpy as np

from benchmarks.fuzz.wire import Transport
from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, Wait, letters, numbered, scratch
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.codec import MessagePackCodec
from ska_elements.protocols.delayline.messages import LogType
from ska_elements.protocols.delayline.reception import Reception
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.delayline.roster import Roster
from ska_elements.protocols.snapshot import Snapshot

_CODEC = MessagePackCodec()
_TICK = 0.1
_SILENCE = 5
_PARSING = "protocols.delayline.parsing"


class _Workstation:
    """The bridge's receiving side, with connections that have no socket."""

    def __init__(self, *messages):
        self.sink = Snapshot()
        self.board = Board(self.sink)
        self.roster = Roster(self.board, None)
        recording = Recording(self.board, None)
        self.reception = Reception(self.board, self.roster, recording, mock.Mock(), None, bool)
        if messages:
            connection = self.connect()
            for message in messages:
                connection.data_received(message)

    def connect(self):
        connection = self.reception.connection(_CODEC, for_data=False)
        connection.connection_made(Transport())
        return connection

    def shown(self):
        self.roster.report([])
        asyncio.run(self.board.describe())
        return self.sink


def _status(client="A", labels=(), unit="m", logs=(), utc=1e9):
    header = (client, 1, len(logs), *logs, (), tuple(labels), (unit,) * len(labels), utc)
    return _CODEC.encode(("MRO_DL", "STAT", 2, 0, header, np.ones(len(labels))))


def _chunk(shape=(1,), metadata=()):
    header = ("A", 1, 0, 0, "S", 10, np.array(shape, np.int32), "D", "m", 0, 1e9)
    return _CODEC.encode(("MRO_DL", "TELE", 1, header, metadata, np.ones(np.prod(shape))))


def _fault(text, client="A"):
    return _status(client, logs=[(int(LogType.FAULT), 0, text)])


def _complaints(message):
    return list(_Workstation(message).sink.bad_inputs)


def _open(count):
    station = _Workstation()
    still_open = sum(not station.connect().reason for _ in range(count))
    assert station.sink.bad_inputs
    return still_open


def _points(messages):
    return _Workstation(*messages).shown().description.points


def _reading(messages, name):
    return _Workstation(*messages).shown().readings[name].value


def _many_items(count):
    labels = numbered("v@ ", 1000).split()
    return [_status(f"A{number}", labels) for number in range(count // 1000 + 1)]


def _fault_names(messages):
    names = [point.name for point in _points(messages) if point.name.startswith("A.fault.")]
    assert "A.fault.Other" in names
    return len(names) - 1


def _frames(message):
    station = _Workstation()
    with mock.patch.object(station.board, "put", wraps=station.board.put) as put:
        station.connect().data_received(message)
    return sum(np.ndim(call.args[1].value) == 2 for call in put.call_args_list)


def _grown(samples):
    [point] = [point for point in _points([_chunk(), _chunk((samples,))]) if point.name == "A:S[]"]
    return "it fits" if point.shape[0] >= samples else point


def _recorded(seconds):
    return asyncio.run(Recording(Board(Snapshot()), scratch()).start(seconds))


def _left_silent(station):
    connection, began = station.connect(), time.monotonic()
    while not connection.reason:
        time.sleep(_TICK)
        station.reception.tick(round(_SILENCE / _TICK), _SILENCE)
    assert "silent" in connection.reason
    return time.monotonic() - began - _SILENCE


_FAULTS = "protocols.delayline.faults"
TRIALS = [
    Cut(
        "delay line, connections",
        limit("protocols.delayline.reception.MAX_CONNECTIONS"),
        int,
        _open,
    ),
    Cut(
        "delay line, subsystems",
        limit("protocols.delayline.roster.MAX_SUBSYSTEMS"),
        lambda n: [_status(f"A{k}") for k in range(n)],
        lambda messages: len(_reading(messages, "subsystems")),
    ),
    Cut(
        "delay line, attributes",
        limit("protocols.delayline.board.MAX_POINTS"),
        _many_items,
        lambda messages: len(_points(messages)),
    ),
    Refusal(
        "delay line, an identifier",
        limit(f"{_PARSING}.MAX_NAME", row="An identifier"),
        lambda n: _status(letters(n)),
        _complaints,
        "1 to 64",
        far=10_000,
    ),
    Refusal(
        "delay line, metadata",
        limit(f"{_PARSING}.MAX_METADATA"),
        lambda n: _chunk(metadata=("k", "v") * n),
        _complaints,
        "at most 256",
        far=100,
    ),
    Refusal(
        "delay line, dimensions",
        limit(f"{_PARSING}.MAX_LABELS", 8),
        lambda n: _chunk((1,) * n),
        _complaints,
        "for the dimensions",
        far=10_000,
    ),
    Cut(
        "delay line, a unit",
        limit(f"{_PARSING}.MAX_NAME", row="A unit"),
        lambda n: [_status(labels=["v"], unit=letters(n))],
        lambda messages: max(len(point.unit) for point in _points(messages)),
        far=10_000,
    ),
    Cut(
        "delay line, a log's text",
        limit(f"{_PARSING}.MAX_LOG_TEXT"),
        lambda n: _fault(letters(n)),
        lambda message: _Workstation(message).sink.messages[-1][1].count("x"),
        far=100,
    ),
    Refusal(
        "delay line, a time",
        limit(f"{_PARSING}.MAX_UTC"),
        lambda n: _status(utc=n),
        _complaints,
        "no Unix time",
        far=10**100,
    ),
    Cut(
        "delay line, fault names",
        limit(f"{_FAULTS}.MAX_NAMES"),
        lambda n: [_fault(f"F{k}: bad") for k in range(n)],
        _fault_names,
        far=100,
    ),
    Cut(
        "delay line, a fault's name",
        limit(_FAULTS, 64),
        lambda n: [_fault(f"{letters(n)}: bad")],
        lambda messages: max(point.name.count("x") for point in _points(messages)),
    ),
    Cut(
        "delay line, a fault's text",
        limit(_FAULTS, 200),
        lambda n: [_fault(letters(n))],
        lambda messages: _reading(messages, "activeFaults")[0].count("x"),
        far=1000,
    ),
    Cut(
        "delay line, active faults",
        limit("protocols.delayline.roster._LISTED_FAULTS"),
        lambda n: [_fault(f"F{k % 50}: bad", f"A{k // 50}") for k in range(n)],
        lambda messages: len(_reading(messages, "activeFaults")),
    ),
    Refusal(
        "delay line, a spectrum",
        limit("protocols.delayline.items._MIN_CAPACITY"),
        int,
        _grown,
        "it fits",
    ),
    Cut(
        "delay line, frames",
        limit("protocols.delayline.items.MAX_FRAMES"),
        lambda n: _chunk((2, 2, n)),
        _frames,
        far=1000,
    ),
    Refusal(
        "delay line, a recording",
        limit("protocols.delayline.recording.MAX_SECONDS"),
        int,
        _recorded,
        "up to 86400",
    ),
    Wait(
        "delay line, a silent connection",
        limit("protocols.delayline.reception.DEAD_SECONDS"),
        _Workstation,
        _left_silent,
    ),
]
