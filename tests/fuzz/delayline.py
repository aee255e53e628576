"""A delay-line subsystem's bytes. At worst its connection is closed, for a cause that we name."""

import asyncio

import numpy as np

from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.codec import MessagePackCodec
from ska_elements.protocols.delayline.commands import Numbering
from ska_elements.protocols.delayline.dispatch import Dispatch
from ska_elements.protocols.delayline.reception import Reception
from ska_elements.protocols.delayline.recording import Recording
from ska_elements.protocols.delayline.roster import Roster
from tests.fuzz.wire import Checked, Transport

_CODEC = MessagePackCodec()
_FLAGS, _REALS = np.ones(3, np.int8), np.ones(4)
_UNIT = ("A", 1, 1, (5, 3, "Stall: x"), ("a", "b", "c"), tuple("wxyz"), ("m",) * 4, 1e9)
_IMAGE = ("A", 1, 0, 0, "V", 0, np.array([2, 2, 1], np.int32), "D", "", 0, 1e9), ("K", "v")
_MESSAGES = [
    ("STAT", 2, 1, ("WKSTN", 1, _FLAGS), _UNIT, _FLAGS, _REALS),
    ("TELE", 1, ("A", 1, 0, 0, "S", 10, 4, "D", "m", 0, 1e9), _REALS),
    ("TELE", 2, *_IMAGE, _REALS),
    ("DATA", 1, "A", 1, "Slew", _REALS),
]
SEEDS = [_CODEC.encode(("MRO_DL", *message)) * 2 for message in _MESSAGES]


async def _take(data):
    board = Board(sink := Checked())
    roster, recording = Roster(board, None), Recording(board, None)
    dispatch = Dispatch(_CODEC, recording, sink.log)
    reception = Reception(board, roster, recording, dispatch, Numbering.ONE_BASED, lambda: None)
    for for_data in (False, True):
        connection = reception.connection(_CODEC, for_data)
        connection.connection_made(Transport())
        for piece in (data[: len(data) // 2], data[len(data) // 2 :]):
            connection.data_received(piece)
            await board.describe()
        # Any exception but a FramingError is given by its repr.
        assert "Error(" not in connection.reason.partition(":")[0], connection.reason
    reception.tick(1, 1)
    roster.report([])
    roster.list_streams()
    return sink.readings


def check(data):
    return asyncio.run(_take(data))
