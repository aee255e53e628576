import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.protocols.mcs import codec
from ska_elements.protocols.mcs.clock import Stamp
from ska_elements.protocols.mcs.codec import FrameError, Message

STAMP = Stamp(54828, 12345678)
GOOD = b"MCSDP RPT     1391  13 54828 12345698 A NORMAL  3.4"


def test_a_request_has_the_icds_layout():
    request = Message(codec.subsystem_name("DP"), "MCS", "RPT", 1391, STAMP, b"B21")
    assert codec.encode(request) == b"DP MCSRPT     1391   3 54828 12345678 B21"


@pytest.mark.parametrize(
    "datagram",
    [
        GOOD,
        b"MCSDP RPT1391     13  54828 12345698 @ANORMAL   3.4",
        b"MCSDP RPT0000013910013054828012345698 A NORMAL  3.4",
        b"MCSDP RPT     1391   5 54828 12345698 A NORMAL  3.4",
    ],
    ids=["right", "recorder", "zeros", "status not counted"],
)
def test_every_justification_reads_alike(datagram):
    reply = codec.decode_reply(datagram)
    assert (reply.accepted, reply.summary, reply.value) == (True, "NORMAL", b"  3.4")
    assert (reply.message.reference, reply.message.stamp) == (1391, (54828, 12345698))


@pytest.mark.parametrize(
    ("datagram", "cause"),
    [
        (GOOD[:20], "too few"),
        (GOOD[:-1], "DATALEN is 13, but 12"),
        (GOOD + b"1", "DATALEN is 13, but 14"),
        (GOOD.replace(b"1391", b"1_91"), "REFERENCE"),
        (GOOD.replace(b" 1391", b"-1391"), "REFERENCE"),
        (GOOD.replace(b"8 A", b"89A"), "no space"),
        (GOOD.replace(b"A N", b"X N"), "A or R"),
        (GOOD.ljust(8193), "limit of 8192"),
    ],
    ids=range(8),
)
def test_a_malformed_reply_is_refused_with_its_cause(datagram, cause):
    with pytest.raises(FrameError, match=cause):
        codec.decode_reply(datagram)


def test_the_largest_message_passes_and_one_byte_more_does_not():
    assert len(codec.encode(Message("NDP", "MCS", "BAM", 1, STAMP, bytes(8154)))) == 8192
    with pytest.raises(FrameError, match="limit"):
        codec.encode(Message("NDP", "MCS", "BAM", 1, STAMP, bytes(8155)))


@pytest.mark.parametrize("name", ["", "SHLX", "S L", "ALL", "mcs", "ÄSP"])
def test_a_subsystem_needs_a_name_of_its_own(name):
    with pytest.raises(ValueError, match="such as SHL"):
        codec.subsystem_name(name)


@given(st.integers(1, 999_999_999), st.integers(0, 86_400_999), st.binary(max_size=300))
def test_a_message_survives_the_wire(reference, mpm, data):
    message = Message("DP_", "MCS", "UP ", reference, Stamp(61000, mpm), data)
    assert codec.decode(codec.encode(message)) == message
