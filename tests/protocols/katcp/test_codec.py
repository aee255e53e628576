import pytest
from hypothesis import given
from hypothesis import strategies as st
from katcp_codec import Message, MessageType, Parser

from ska_elements.protocols.katcp.codec import Decoder, Malformed, parse_request

PIECES = st.sampled_from(
    [b"#sensor-status", b"!a[3]", b" ", b" ", b"\t", b"1", b"x", b"\\_", b"\\", b"\0", b"\x1b"]
    + [b"\xff", b"\x0b", b"\x0c", b"\x85", b"\n", b"\r", b"\n#sensor-status 5 1 a b "] * 2
    + [
        b"\n#sensor-value%b 5 1 a b " % mid
        for mid in (b"", b"[7]", b"[0]", b"[07]", b"[2147483648]")
    ]
)


def general(item):
    if isinstance(item, tuple):
        return Message(MessageType.INFORM, b"sensor-status", None, [item[0], b"1", *item[1:]])
    return None if isinstance(item, Malformed | ValueError) else item


@given(st.lists(PIECES, min_size=5, max_size=40), st.integers(1, 60))
def test_any_cutting_of_a_stream_reads_as_katcp_codec_reads_it(pieces, step):
    data, decoder = b"".join(pieces) + b"\n", Decoder(10_000)
    items = [
        item for at in range(0, len(data), step) for item in decoder.feed(data[at : at + step])
    ]
    assert list(map(general, items)) == list(map(general, Parser(10_000).append(data)))


@pytest.mark.parametrize("step", [1, 7, 20, 21, 1000])
def test_the_limit_is_exact_and_the_next_line_survives(step):
    fits, too_long = b"!a " + b"x" * 17, b"!b[4] " + b"x" * 15
    data, decoder = b"\r\n".join([fits, too_long, too_long * 5, b"#c", b""]), Decoder(20)
    first, second, third, last = [
        item for at in range(0, len(data), step) for item in decoder.feed(data[at : at + step])
    ]
    assert (first.name, last.name) == (b"a", b"c")
    assert second.cause == third.cause == "longer than the limit of 20 bytes"
    assert (second.salvage().name, second.salvage().mid) == (b"b", 4)


def test_noise_is_no_sign_of_life_but_a_long_message_is():
    decoder = Decoder(100_000)
    decoder.feed(b"noise\n\n" * 1000 + b"#a ")
    assert decoder.progress == 0
    decoder.feed(b"x" * 5000)
    assert decoder.progress > 0


@pytest.mark.parametrize("line", ["", "a\n?halt", "a\r?halt", "a[1]", "a_b", "a \\q", "#a"])
def test_a_typed_request_is_exactly_one_request(line):
    with pytest.raises(ValueError):
        parse_request(line)
