import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ska_elements.protocols.delayline import FramingError, MessagePackCodec
from ska_elements.protocols.delayline.codec import ARRAY_TYPES, load_codec
from tests.protocols.delayline.peers import LineCodec

CODEC = MessagePackCodec()

leaves = (
    st.text()
    | st.integers(-(2**31), 2**31 - 1)
    | st.floats()
    | arrays(st.sampled_from(list(ARRAY_TYPES.values())), st.integers(0, 9))
)
nested = st.recursive(leaves, lambda inner: st.lists(inner, max_size=3).map(tuple), max_leaves=5)
tuples = st.lists(nested, max_size=4).map(tuple)


def plain(item):
    if isinstance(item, tuple):
        return tuple(map(plain, item))
    return (item.dtype.name, item.tobytes()) if isinstance(item, np.ndarray) else repr(item)


def frame(structure, arrays=b""):
    padding = bytes(-(12 + len(structure)) % 8)
    return b"SKE1" + struct.pack("<II", len(structure), len(arrays)) + structure + padding + arrays


@given(tuples)
def test_every_typed_tuple_comes_back(message):
    data = memoryview(CODEC.encode(message))
    assert CODEC.measure(data[:11]) is None
    assert CODEC.measure(data[:12]) == len(data)
    assert plain(CODEC.decode(data)) == plain(message)


def test_the_bytes_are_those_in_the_manual():
    message = ("MRO_DL", "CMD", 1, "WKSTN", 7, "Follow", np.array([5], np.int16))
    assert CODEC.encode(message) == bytes.fromhex(
        "534b4531 21000000 08000000"
        "97 a64d524f5f444c a3434d44 01 a5574b53544e 07 a6466f6c6c6f77 d648 01000000 000000"
        "0500 000000000000"
    )


def test_arrays_are_aligned_views_of_the_frame():
    data = bytearray(CODEC.encode(("x", np.ones(3, np.int8), np.arange(5000.0))))
    for array in CODEC.decode(memoryview(data))[1:]:
        assert np.shares_memory(array, np.frombuffer(data, np.uint8))
        assert array.flags.aligned


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"G", "starts with"),
        (b"SKE1" + struct.pack("<II", 2**31, 0), "structure of 2147483648 bytes"),
        (frame(b"\x91" * 5000 + b"\x90"), "too deeply nested"),
        (frame(b"\xdd\xff\xff\xff\xff"), "cannot be unpacked"),
        (frame(b"\x91\x81\x01\x02"), "cannot be unpacked"),
        (frame(b"\x01"), "not a tuple"),
        (frame(b"\x90", bytes(8)), "accounts for"),
        (frame(msgpack.packb([msgpack.ExtType(68, b"\x02\0\0\0")]), bytes(8)), "unpacked"),
        (frame(msgpack.packb([msgpack.ExtType(1, b"\0\0\0\0")])), "no array"),
    ],
    ids=range(9),
)
def test_what_is_no_message_is_a_framing_error(data, cause):
    with pytest.raises(FramingError, match=cause):
        CODEC.decode(memoryview(data)[: CODEC.measure(memoryview(data))])


def test_codecs_are_loaded_by_name():
    assert isinstance(load_codec("MsgPack"), MessagePackCodec)
    assert isinstance(load_codec("tests.protocols.delayline.peers:LineCodec"), LineCodec)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("serialise", "neither msgpack"),
        ("no_such_module:Codec", "No module named"),
        ("json:JSONDecoder", "not a class with the methods"),
        ("builtins:input", "not a class with the methods"),
    ],
)
def test_what_is_no_codec_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        load_codec(name)
