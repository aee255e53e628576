"""A SECoP node's description of one module, and what it says next. At worst the link is lost."""

import asyncio

from ska_elements.protocols.secop.client import SecopClient
from ska_elements.protocols.secop.options import Options
from tests.fuzz.wire import converse

_DESCRIPTION = b"""describing . {"modules":{"m":{"accessibles":{"value":{"datainfo":{"type":"int"}},
"status":{"readonly":false,"datainfo":%b},"a":{"readonly":false,"datainfo":%b}}}}}"""
_ENUM = b'{"type":"enum","members":{"IDLE":100,"ERROR":400}}'
_TYPES = {
    b'{"type":"double","min":0,"max":9,"unit":"K","fmtstr":"%.3f"},"constant":1': b"1.5",
    b'{"type":"scaled","scale":0.1,"min":0,"max":9}': b"3",
    b'{"type":"blob","maxbytes":3}': b'"AQID"',
    b'{"type":"tuple","members":[%b,{"type":"string"}]}' % _ENUM: b'[400,"hot"]',
    b'{"type":"array","maxlen":2,"members":{"type":"array","members":{"type":"int"}}}': b"[[1]]",
    b'{"type":"array","members":{"type":"struct","members":{"p":{"type":"bool"}}}}': b'[{"p":1}]',
    b'{"type":"matrix","elementtype":"<u1","names":["x","y"],"maxlen":[3,1]}': (
        b'{"len":[3,1],"blob":"AQID"}'
    ),
    b'{"type":"command","argument":%b,"result":{"type":"int"}}' % _ENUM: b"null",
}
_TALK = b"""
update m:value [1,{"t":1.5}]
active
update m:a [%b,{}]
reply m:status [%b]
error_update m:a ["HardwareError","no",{}]
log m:error "text"
"""
SEEDS = [datainfo + _TALK % (value, value) for datainfo, value in _TYPES.items()]


def check(data):
    """The first line is the type of two parameters."""
    datainfo, *lines = data.splitlines(keepends=True) or [b""]
    description = (_DESCRIPTION % (datainfo, datainfo)).replace(b"\n", b"")
    lines = [b"ISSE,SECoP,,v2.0\n", description + b"\n", *lines]
    return asyncio.run(converse(SecopClient(Options("127.0.0.1")), lines)).readings
