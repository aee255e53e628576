"""An LWA subsystem's datagram. It is refused, or read as the answer for each type of entry."""

import asyncio

from ska_elements.protocols.mcs.clock import Stamp
from ska_elements.protocols.mcs.codec import FrameError, decode_reply
from ska_elements.protocols.mcs.datatypes import wire_type
from ska_elements.protocols.mcs.families import gather
from ska_elements.protocols.mcs.mib import RESERVED, Entry, Mib
from ska_elements.protocols.mcs.mirror import Mirror, describe
from tests.fuzz.wire import Checked

_CODES = ("text", "int", "float", "bool", "i1s", "i2ur", "i8u", "f4", "f8r", "r8", "a2")
_FAMILY = [Entry(f"F{n}", wire_type("int"), limits={"max_alarm": n}, spectrum="f") for n in (1, 3)]
_ENTRIES = [*(Entry(code, wire_type(code)) for code in _CODES), *_FAMILY]
_MIB = Mib(
    RESERVED | {entry.label: entry for entry in _ENTRIES},
    {"TREE": ("a2", "i2ur")},
    families=(gather("f", _FAMILY),),
)
SEEDS = [
    b"MCSSHLRPT     1391%4d 54828 12345678 %b" % (len(data), data)
    for data in (b"A NORMAL  72", b"AWARNINGint TREE F1! x", b"R  ERRORUNK", b"ABOOTING-1.5e+10")
]


async def _take(reply):
    sink = Checked()
    await sink.describe(describe(_MIB))
    mirror = Mirror(_MIB, sink)
    for label in _MIB.entries:
        mirror.value(label, reply.value)
    mirror.take_summary(reply.summary)
    mirror.assess()
    mirror.report_spectra()
    return sink.readings


def check(data):
    try:
        reply = decode_reply(data)
    except FrameError:
        return None
    reply.message.stamp.seconds_after(Stamp(54828, 0))
    return asyncio.run(_take(reply))
