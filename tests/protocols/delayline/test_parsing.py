import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.protocols.delayline import FramingError
from ska_elements.protocols.delayline.messages import Ack, Log, LogType, to_tuple
from ska_elements.protocols.delayline.parsing import MalformedError, parse
from tests.protocols.delayline.peers import T0, ack, chunk, stat, tele, unit
from tests.protocols.delayline.test_codec import leaves, plain

STATUS = stat(
    unit(flags={"Idle": 1, "Track": 0}, numbers={"Roll": 0.5}, logs=[(5, 3, "Hot: 80 C")]),
    unit(flags={"Idle": 0}, utc=T0 + 0.05),
    unit(numbers={"Roll": 0.25}, utc=T0 + 0.1),
    unit(utc=T0 + 0.15),
    acks=[ack(7), ack(8, (1, 0, 0))],
)
TELEMETRY = tele(chunk("A", np.arange(3, dtype="f4"), offset=20), chunk("B", np.ones(2, "i2")))
VIDEO = ("MRO_DL", "TELE", 2, *chunk("V", np.ones((2, 3, 4), "i2"), meta=("CTYPE1", "X")))
COMMAND = ("MRO_DL", "CMD", 1, "WKSTN", 1, "SteeringOn")
DATA = ("MRO_DL", "DATA", 1, "VME", 2, "Slew", np.array([0.5]))
SOUND = [STATUS, TELEMETRY, VIDEO, COMMAND, DATA]


@pytest.mark.parametrize("message", SOUND)
def test_messages_are_laid_out_as_the_tables_say(message):
    assert plain(to_tuple(parse(message))) == plain(message)


def test_status_units_have_none_one_or_two_arrays():
    status = parse(STATUS)
    assert status.acks == (Ack("WKSTN", 7), Ack("WKSTN", 8, True, False, False))
    assert status.units[0].logs == (Log(LogType.FAULT, 3, "Hot: 80 C"),)
    assert [(u.flags.tolist(), u.numbers.tolist()) for u in status.units] == [
        ([1, 0], [0.5]),
        ([0], []),
        ([], [0.25]),
        ([], []),
    ]


def test_an_empty_array_may_stand_for_an_omitted_one():
    header, numbers = unit(numbers={"Roll": 2.0})
    assert parse(stat((header, np.empty(0, np.int8), numbers))).units[0].numbers == [2.0]


def test_images_are_column_major_with_time_last():
    header = ("SHEAR1", 1, 0, 0, "V", 30, np.array([4, 3, 2], np.int32), "H", "adu", 0, T0)
    samples = parse(tele((header, np.arange(24, dtype="i2")))).chunks[0].samples
    x, y, time = 1, 2, 1
    assert samples[time, y, x] == x + 4 * y + 12 * time


def test_the_array_is_trusted_over_its_header():
    header, _ = chunk("A", np.zeros(5, "i2"))
    message = parse(tele((header, np.zeros(3))))
    assert len(message.chunks[0].samples) == 3
    assert message.remarks == (
        "TRLY1:A announced [5] samples and sent 3",
        "TRLY1:A announced type 'H' and sent D",
    )


def test_an_unknown_log_type_is_a_fault_and_a_long_text_is_cut():
    first, second = parse(stat(unit(logs=[(9, 0, "odd"), (4, 0, "x" * 5000)]))).units[0].logs
    assert (first.type, first.text) == (LogType.FAULT, "UnknownLogType: type 9: odd")
    assert second.text == "x" * 4096 + " [904 more characters]"


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (("OTHER", "STAT", 2, 0), "identifier 'OTHER'"),
        (("MRO_DL", "PING", 1), "unknown type 'PING'"),
        (("MRO_DL", "STAT", 2, 2**31), "ends before an acknowledgement"),
        (stat(acks=[ack(1, (1, 1))]), "2 parse flags"),
        (stat(unit(numbers={"A": 1})[:1]), "0 values of type D for 1 labels"),
        (stat(unit(flags={"A": 1}, numbers={"A": 1})), "'A' twice"),
        (stat(unit(flags={"A\n": 1})), "printable"),
        (stat(unit(client="x" * 65)), "1 to 64"),
        (stat(unit(utc=float("nan"))), "no Unix time"),
        (tele(chunk("A", np.zeros(1), rate=-1)), "sample rate is -1"),
        (tele((chunk("A", np.zeros((2, 2)))[0], np.zeros(3))), "3 values for the dimensions"),
        (tele(chunk("A", np.zeros(1), meta=("KEY",))), "not pairs"),
        ((*DATA, 1), "1 extra"),
    ],
)
def test_a_malformed_message_is_explained(message, cause):
    with pytest.raises(MalformedError, match=cause):
        parse(message)


def test_nesting_is_limited_for_every_codec():
    message = ()
    for _ in range(8):
        message = (message,)
    with pytest.raises(MalformedError):
        parse(message[0])
    with pytest.raises(FramingError, match="too deeply nested"):
        parse(message)


@given(st.sampled_from(SOUND), st.data())
def test_whatever_is_accepted_can_be_laid_out_again(message, data):
    def spoil(items):
        at = data.draw(st.integers(0, len(items) - 1))
        if isinstance(items[at], tuple) and items[at] and data.draw(st.booleans()):
            return (*items[:at], spoil(items[at]), *items[at + 1 :])
        return (*items[:at], *data.draw(st.lists(leaves | st.none(), max_size=2)), *items[at + 1 :])

    with contextlib.suppress(MalformedError):
        accepted = parse(spoil(message))
        assert type(parse(to_tuple(accepted))) is type(accepted)
