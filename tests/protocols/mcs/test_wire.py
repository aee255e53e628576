"""No bytes from the wire crash or hang the client."""

import asyncio

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.protocols.mcs.peer import Peer, following, mib_of, value

ENTRIES = """entries:
  A: {type: float, max_alarm: 5}
  B: int
  C: bool
  D: f4r
  E: r8
  F{1..2}: {type: i8u, spectrum: f}
  G: {type: float, width: 2}
  H: f4
  CANARY: text
branches: {TREE: [G, H]}"""
LABELS = ["SUMMARY", "INFO", "TREE", "A", "B", "C", "D", "E", "F1", "F2"]

payloads = st.one_of(
    st.binary(max_size=12),
    st.sampled_from([b"UNK", b"inf", b"A TREE f F1 INFO! x", b"!", b"9" * 8146, b"\xff" * 9000]),
)
summaries = st.sampled_from([b"ERROR", b"BOOTING", b"UNK", b""]) | st.binary(max_size=7)
edits = st.lists(
    st.tuples(st.integers(0, 50), st.integers(0, 2), st.binary(max_size=2)), max_size=2
)
stamps = st.none() | st.tuples(st.integers(0, 999_999), st.integers(0, 999_999_999))
damages = st.tuples(payloads, summaries, stamps, edits, st.binary(max_size=60))


class Hostile(Peer):
    """Answers open requests with damaged frames, each followed by the right one."""

    def __init__(self, script):
        super().__init__(CANARY=b"before", TREE=b" 1abcd")
        self.script = dict(script)

    def datagram_received(self, data, source):
        self.is_dead = True
        super().datagram_received(data, source)
        request = self.requests[-1]
        if damage := self.script.pop(request.data.decode(), None):
            payload, self.summary, stamp, changes, noise = damage
            self.stamp = stamp and b"%6d%9d" % stamp
            frame = bytearray(self.frame(request, payload))
            for start, length, replacement in changes:
                frame[start : start + length] = replacement
            self.send(noise)
            self.send(bytes(frame))
            self.summary, self.stamp = b"NORMAL", None
        self.reply(request, self.values.get(request.data.decode(), b"1"))


def test_the_client_goes_on_after_any_bytes(tmp_path):
    mib = mib_of(tmp_path, ENTRIES)

    async def scenario(script):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        async with (
            Hostile(script) as peer,
            following(peer.options(), mib, poll_period=0.01) as (_, seen),
        ):
            await seen.until(lambda: not peer.script)
            peer.values["CANARY"] = b"after"
            await seen.until(lambda: value(seen, "CANARY") == "after" and value(seen, "B") == 1)
        assert not errors

    @settings(max_examples=200)
    @given(st.dictionaries(st.sampled_from(LABELS), damages, min_size=1))
    def check(script):
        asyncio.run(scenario(script))

    check()
