"""No bytes from the wire crash or hang the client."""

import asyncio
import contextlib
import math

from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.model import DataType, ElementError, Quality
from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import Options
from ska_elements.protocols.snapshot import Snapshot
from tests.peers.scripted_katcp import V5, Scripted

SENSORS = {
    "f": ("float", "1"),
    "i": ("integer", "1"),
    "t": ("timestamp", "1"),
    "device-status": ("discrete ok fail", "ok"),
    "fmeca.x": ("boolean", "0"),
}
TYPES = {
    DataType.FLOAT64: float,
    DataType.INT64: int,
    DataType.ENUM: int,
    DataType.BOOL: bool,
    DataType.STRING: str,
}
REQUESTS = (
    "watchdog help sensor-list sensor-value sensor-sampling version-list request-timeout-hint"
)
INFORMS = "sensor-status log version version-connect build-state interface-changed disconnect go"
KINDS = "float integer boolean discrete lru timestamp address string"
WORDS = r"0 1 2 -1 1e999 nan inf 1e-320 ok fail \@ \0 \q a,b katcp-protocol 4.9 5.1-IBT sensor"


def one_of(words):
    return st.sampled_from([word.encode() for word in words.split()])


def joined(*parts):
    return st.tuples(*parts).map(b" ".join)


word = one_of(WORDS) | st.binary(max_size=6) | st.sampled_from([b"9" * 5000, b"x" * 9000, b"\xff"])
words = st.lists(word, max_size=5).map(b" ".join)
sensor = one_of(" ".join(SENSORS)) | word
head = st.tuples(
    one_of("# # # ! ! ?"),
    one_of(f"{REQUESTS} {INFORMS}"),
    st.sampled_from([b"", b"", b"", b"[1]", b"[7]", b"[0]", b"[9999999999]"]),
).map(b"".join)
line = st.one_of(
    st.binary(max_size=40),
    joined(head, words),
    joined(one_of("#sensor-list"), sensor, word, word, one_of(KINDS), words),
    joined(
        one_of("#sensor-status #sensor-value"),
        word,
        one_of("1"),
        sensor,
        one_of("nominal warn error failure inactive x"),
        word,
    ),
)
noise = st.lists(line, max_size=8).map(lambda lines: b"\n".join(lines).decode("latin-1") + "\n")


class Noisy(Scripted):
    """Puts noise before its answers."""

    def __init__(self, greeting, before):
        super().__init__(greeting, SENSORS)
        self.before = before

    def answer(self, name, words):
        try:
            answer = super().answer(name, words)
        except KeyError:
            answer = f"!{name} fail"
        return self.before.pop(name, "") + answer


class Checked(Snapshot):
    """Refuses a reading that does not fit its point."""

    def update(self, name, reading):
        (point,) = [point for point in self.description.points if point.name == name]
        assert math.isfinite(reading.time) and reading.time > 0
        if reading.quality is Quality.INVALID:
            assert reading.value is None and reading.reason
        else:
            assert type(reading.value) is TYPES[point.dtype]
            assert not point.labels or 0 <= reading.value < len(point.labels)
        super().update(name, reading)


async def survive(peer, afterwards):
    async with peer.serving() as port:
        client = KatcpClient(Options("127.0.0.1", port, request_timeout=1, max_message_size=8000))
        # Losing the link is a fair outcome. Any other exception leaves `following` and fails.
        with contextlib.suppress(ConnectionError, TimeoutError):
            async with Checked().following(client) as view:
                await view.until(lambda: view.is_connected, timeout=None)
                peer.send(afterwards)
                with contextlib.suppress(ElementError):
                    await client.call("Request", ["go"])
                peer.writer.close()
                await view.until(lambda: False, timeout=None)

        peer.greeting, peer.before = V5, {}
        async with Checked().following(client) as view:
            await view.until(lambda: view.is_connected)
            assert view.readings["f"].value == 1


@settings(max_examples=250)
@given(
    st.sampled_from(["", V5, "#version 1", "#version-connect katcp-protocol 5.1-IBT"]),
    st.just("") | noise,
    st.dictionaries(st.sampled_from([*REQUESTS.split(), "go"]), noise, max_size=4),
    noise,
)
def test_the_client_ends_in_good_order_and_can_connect_again(greeting, more, before, afterwards):
    peer = Noisy(f"{greeting}\n{more}", dict(before))
    asyncio.run(asyncio.wait_for(survive(peer, afterwards), 60))
