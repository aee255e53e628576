"""What arrives, over real sockets."""

import asyncio
import contextlib
import json
import logging
import struct

import numpy as np
import pytest

from ska_elements.model import DataType, ElementError, HealthState, Quality, Reading
from ska_elements.protocols.delayline import MessagePackCodec, board, items, reception
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.items import Items
from ska_elements.protocols.delayline.parsing import parse
from ska_elements.protocols.snapshot import Snapshot
from tests.protocols.delayline.peers import T0, LineCodec, chunk, listening, stat, tele, unit

both_codecs = pytest.mark.parametrize("codec", [MessagePackCodec(), LineCodec()], ids=["ours", "2"])


def invalid(bench):
    return {name for name, each in bench.readings.items() if each.quality is Quality.INVALID}


@both_codecs
async def test_items_are_discovered_with_their_types_units_and_times(codec):
    async with listening(codec=codec) as bench:
        peer = await bench.connect()
        samples = np.arange(5000, dtype="f4")
        peer.send(
            stat(unit(flags={"Idle": 1}), unit(numbers={"DiffPos": 0.5}, utc=T0 + 1)),
            tele(chunk("DiffPos", samples, 5000, offset=250), chunk("V+5", np.ones(2, "i2"))),
        )
        await bench.sees("TRLY1:V+5[]", [1, 1])
        assert bench.readings["TRLY1:Idle"] == Reading(True, T0)
        assert bench.readings["TRLY1:DiffPos"] == Reading(0.5, T0 + 1)
        assert bench.point("TRLY1:DiffPos").unit == "mm"
        stream, reading = bench.point("TRLY1:DiffPos[]"), bench.readings["TRLY1:DiffPos[]"]
        assert (stream.dtype, stream.unit) == (DataType.FLOAT32, "V")
        assert bench.readings["TRLY1:DiffPos[].rate"] == Reading(5000, T0)
        assert reading.time == T0
        assert np.array_equal(reading.value, samples)

        peer.send(stat(unit(numbers={"DiffPos": float("nan")})))
        await bench.until(lambda: invalid(bench) == {"TRLY1:DiffPos"})
        assert bench.readings["TRLY1:Idle"] == Reading(True, T0)


@both_codecs
@pytest.mark.parametrize("size", [1, 7, 100_000])
async def test_messages_may_be_cut_anywhere(codec, size):
    async with listening(codec=codec) as bench:
        await bench.connect("TRLY1")
        data = b"".join(codec.encode(stat(unit(numbers={"Pos": n}))) for n in range(2, 30))
        connection = bench.client._session._roster.subsystems["TRLY1"].connection
        for start in range(0, len(data), size):
            connection.data_received(data[start : start + size])
        seen = [reading.value for name, reading in bench.history if name == "TRLY1:Pos"]
        assert seen == list(range(1, 30))


async def test_a_crowd_of_new_items_is_described_in_few_steps():
    async with listening() as bench:
        peer = await bench.connect()
        peer.send(*(stat(unit(f"TRLY{n}", numbers={"Pos": n})) for n in range(100)))
        await bench.sees("TRLY99:Pos", 99)
        assert bench.descriptions < 6


async def test_video_is_published_frame_by_frame():
    async with listening() as bench:
        peer = await bench.connect()
        video = np.arange(24, dtype="i2").reshape(2, 3, 4)
        peer.send(tele(chunk("Video", video, 20, meta=("CTYPE1", "X"))))
        await bench.sees("TRLY1:Video[]", video[1])
        peer.send(tele(chunk("Video", video + 1, 20, index=2, utc=T0 + 0.1)))
        await bench.sees("TRLY1:Video[]", video[1] + 1)
        times = [reading.time for name, reading in bench.history if name == "TRLY1:Video[]"]
        assert np.array(times) - T0 == pytest.approx([0.05, 0.1, 0.15], abs=1e-6)
        assert bench.point("TRLY1:Video[]").shape == (3, 4)
        listed = json.loads(await bench.call("ListStreams", None))["TRLY1:Video[]"]
        assert (listed["metadata"], listed["rate"], listed["gaps"]) == ({"CTYPE1": "X"}, 20, 0)


async def test_items_follow_the_config_id(monkeypatch):
    async with listening() as bench:
        peer = await bench.connect()
        peer.send(stat(unit(numbers={"Kept": 1, "Gone": 2, "Retyped": 3})), tele(chunk("S", [1.0])))
        await bench.sees("TRLY1:S[]", [1])
        peer.send(stat(unit(numbers={"Kept": 4}, config=2), unit(flags={"Retyped": 1}, config=2)))
        await bench.sees("TRLY1:Retyped", True)
        assert bench.point("TRLY1:Retyped").dtype is DataType.BOOL
        assert invalid(bench) == {"TRLY1:Gone"}
        assert all(each.value for name, each in bench.history if name == "TRLY1:Kept")
        monkeypatch.setattr(items, "GRACE_SECONDS", 0)
        await bench.until(lambda: not bench.point("TRLY1:Gone"))
        assert bench.value("TRLY1:S[]") == [1]

        peer.send(tele(chunk("Long", np.zeros(9), config=2)))
        await bench.until(lambda: not bench.point("TRLY1:S[]"))
        peer.send(tele(chunk("Long", np.zeros(70_000), config=2)))
        await bench.sees("TRLY1:Long[]", np.zeros(70_000))
        assert bench.point("TRLY1:Long[]").shape >= (70_000,)


async def test_gaps_wraps_and_resets_are_counted():
    async with listening() as bench:
        peer = await bench.connect()
        for second, index in [(0, 2**31 - 40), (3, 2**31 - 10), (4, -(2**31)), (5, 0)]:
            peer.send(tele(chunk("S", np.zeros(10), index=index, utc=T0 + second)))
        await bench.sees("samplesReceived", 40)
        names = ("sampleGaps", "samplesLost", "sampleWraps", "sampleResets")
        assert [bench.value(name) for name in names] == [1, 20, 1, 1]
        assert any("TRLY1:S[] lacks 20 samples" in text for _, text in bench.messages)


async def test_a_disconnection_spoils_only_its_own_items_until_it_returns_or_is_forgotten():
    async with listening() as bench:
        first, second = await bench.connect("TRLY1"), await bench.connect("TRLY2")
        await bench.until(lambda: bench.health.state is HealthState.OK)
        first.writer.close()
        await bench.until(lambda: bench.health.state is HealthState.DEGRADED)
        assert bench.health.reasons == ("TRLY1 is disconnected: it closed the connection",)
        assert invalid(bench) == {"TRLY1:Pos"}
        assert (bench.value("TRLY1.connected"), bench.value("TRLY1.faultLevel")) == (False, 2)
        assert bench.value("subsystems") == ["TRLY2"]
        await bench.connect("TRLY1")
        await bench.until(lambda: bench.health.state is HealthState.OK)

        with pytest.raises(ElementError, match='no subsystem "TRLY2" is lost'):
            await bench.call("ForgetSubsystem", "TRLY2")
        second.writer.close()
        await bench.sees("TRLY2.connected", False)
        await bench.call("ForgetSubsystem", "trl 2")
        await bench.until(lambda: not any("TRLY2" in p.name for p in bench.description.points))
        assert bench.health.state is HealthState.OK


async def test_a_silent_subsystem_is_lost_returns_by_speaking_and_is_dropped_at_last(monkeypatch):
    async with listening(silence_timeout=0.3) as bench:
        peer = await bench.connect()
        peer.send(stat(unit(numbers={"Pos": 1})))
        await bench.until(lambda: invalid(bench) == {"TRLY1:Pos"})
        assert bench.readings["TRLY1:Pos"].reason == "TRLY1 has been silent for 0.3 s"
        with pytest.raises(ElementError, match="DoNothing was not sent, as TRLY1 has been silent"):
            await bench.call("DoNothing", 1)
        peer.send(stat(unit(numbers={"Pos": 2})))
        await bench.until(lambda: ("TRLY1:Pos", Reading(2, T0)) in bench.history)
        monkeypatch.setattr(reception, "DEAD_SECONDS", 0)
        await peer.closed()


@contextlib.asynccontextmanager
async def repeating(peer, *messages):
    async def repeat():
        while True:
            peer.send(*messages)
            await asyncio.sleep(0.02)

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


async def test_what_stalls_turns_invalid_though_its_sender_is_heard():
    status, live = stat(unit(numbers={"Pos": 1})), tele(chunk("Live", [1.0]))
    async with listening(silence_timeout=0.4) as bench:
        peer = await bench.connect()
        async with repeating(peer, status, live):
            peer.send(tele(chunk("Stalls", [2.0]), chunk("Long", np.zeros(600), rate=1)))
            await bench.until(lambda: invalid(bench) == {"TRLY1:Stalls[]", "TRLY1:Stalls[].rate"})
            assert "0.4 s overdue" in bench.readings["TRLY1:Stalls[]"].reason
            assert (logging.WARNING, "no longer arriving: TRLY1:Stalls[]") in bench.messages
            assert bench.health.state is HealthState.OK
        async with repeating(peer, live, tele(chunk("Stalls", [3.0]))):
            await bench.until(lambda: invalid(bench) == {"TRLY1:Pos"})
            await bench.until(lambda: bench.health.reasons == ("TRLY1 has stopped sending status",))
            assert bench.value("TRLY1:Stalls[].rate") == 10
        peer.send(tele(chunk("Long", [0.0])))
        async with repeating(peer, status):
            expected = ("TRLY1 has stopped sending telemetry",)
            await bench.until(lambda: bench.health.reasons == expected)
        async with repeating(peer, status, live):
            await bench.until(lambda: bench.health.state is HealthState.OK)


async def test_a_step_of_the_senders_clock_does_not_keep_an_irregular_stream_valid():
    board = Board(seen := Snapshot())
    items = Items("TRLY1", board)
    for utc in (T0, T0 + 86400):
        items.take_chunk(parse(tele(chunk("S", [1.0], rate=0, utc=utc))).chunks[0])
    await board.describe()
    items.age(62, timeout=3, grace=0)
    assert seen.readings["TRLY1:S[]"].quality is Quality.VALID
    items.age(2, timeout=3, grace=0)
    assert seen.readings["TRLY1:S[]"].quality is Quality.INVALID


async def test_command_data_that_stop_turn_invalid():
    slew, track = (("MRO_DL", "DATA", 1, "VME", 1, x, np.ones(1)) for x in ("Slew", "Track"))
    async with listening(silence_timeout=0.4) as bench:
        source = await bench.connect(port=bench.client.data_port)
        source.send(slew)
        async with repeating(source, track):
            await bench.until(lambda: invalid(bench) == {"VME.data:Slew[]"})


async def test_a_streams_rate_is_sent_when_it_changes_or_is_in_doubt():
    async with listening() as bench:
        peer = await bench.connect()
        for n, (rate, config) in enumerate([(10, 1), (10, 1), (20, 1), (20, 2)]):
            peer.send(tele(chunk("S", [float(n)], rate, config=config)))
            await bench.sees("TRLY1:S[]", [n])
        rates = [each.value for name, each in bench.history if name == "TRLY1:S[].rate"]
        assert rates == [10, 20, 20]
        assert all(each.value is not None for name, each in bench.history if name == "TRLY1:S[]")
        peer.send(tele(chunk("Other", [1.0], config=3)))
        await bench.until(lambda: invalid(bench) == {"TRLY1:S[]", "TRLY1:S[].rate"})


async def test_a_new_connection_takes_over_from_one_that_only_looks_open():
    async with listening() as bench:
        old, new = await bench.connect("TRLY1"), await bench.connect()
        new.send(stat(unit(numbers={"Pos": 2})))
        await old.closed()
        await bench.sees("TRLY1:Pos", 2)
        await bench.until(lambda: bench.health.state is HealthState.OK)
        assert any("has taken its name" in text for _, text in bench.messages)


async def test_absent_subsystems_degrade_health_from_the_start():
    async with listening() as bench:
        assert bench.health.reasons == ("no subsystem has connected",)
    async with listening(expected=("VME", "trl 1")) as bench:
        await bench.connect("TRLY1")
        await bench.until(lambda: bench.health.reasons == ("VME has not connected",))


async def test_logs_have_their_levels_and_faults_are_latched():
    async with listening() as bench:
        peer = await bench.connect("TRLY1")
        texts = ["a", "b", "c", "d", "Hot: 80 C", "Stall: motor"]
        peer.send(stat(unit(logs=[(n + 1, 1, text) for n, text in enumerate(texts)])))
        await bench.sees("TRLY1.fault.Stall", True)
        levels = [logging.DEBUG] * 2 + [logging.INFO] * 2 + [logging.WARNING, logging.ERROR]
        assert list(bench.messages)[-6:] == [
            (level, f"TRLY1: {text}") for level, text in zip(levels, texts, strict=True)
        ]
        await bench.sees("activeFaults", [f"TRLY1 reported {text}" for text in texts[4:]])
        assert (bench.value("faultLevel"), bench.health.state) == (2, HealthState.DEGRADED)
        with pytest.raises(ElementError, match='no subsystem "TRLY7"'):
            await bench.call("ClearFaults", "TRLY7")
        await bench.call("ClearFaults", "TRLY1")
        assert (bench.value("TRLY1.fault.Hot"), bench.value("TRLY1.faultLevel")) == (False, 0)
        assert bench.health.state is HealthState.OK


async def test_faults_can_clear_by_themselves():
    async with listening(fault_hold=0.05) as bench:
        peer = await bench.connect("TRLY1")
        peer.send(stat(unit(logs=[(5, 1, "no name")])))
        await bench.sees("TRLY1.fault.Unnamed", False)
        levels = [each.value for name, each in bench.history if name == "TRLY1.faultLevel"]
        assert levels == [0, 1, 0]


def nested(depth):
    return () if not depth else (nested(depth - 1),)


@pytest.mark.parametrize(
    ("codec", "data", "cause"),
    [
        (MessagePackCodec(), b"GET / HTTP/1.1\r\n", "starts with"),
        (MessagePackCodec(), b"SKE1" + struct.pack("<II", 4, 2**31), "outside the limit"),
        (MessagePackCodec(), MessagePackCodec().encode(nested(50)), "too deeply nested"),
        (LineCodec(), b"x" * (17 << 20), "outside the limit"),
        (LineCodec(), b"{\n", "JSONDecodeError"),
        (LineCodec(), b"[" * 100_000 + b"\n", "RecursionError"),
    ],
    ids=range(6),
)
async def test_bad_bytes_close_that_one_connection(codec, data, cause):
    async with listening(codec=codec) as bench:
        bad, good = await bench.connect("TRLY1"), await bench.connect("TRLY2")
        bad.writer.write(data)
        await bad.closed()
        good.send(stat(unit("TRLY2", numbers={"Pos": 2})))
        await bench.sees("TRLY2:Pos", 2)
        assert invalid(bench) == {"TRLY1:Pos"}
        assert cause in bench.readings["TRLY1:Pos"].reason
        assert len(bench.bad_inputs) == 1


async def test_a_whole_but_wrong_message_is_counted_and_skipped():
    async with listening() as bench:
        peer = await bench.connect("TRLY1")
        peer.send(("MRO_DL", "PING", 1), ("MRO_DL", "CMD", 1, "X", 1, "Idle"))
        peer.send(stat(unit(numbers={"Pos": 2})))
        await bench.sees("TRLY1:Pos", 2)
        assert len(bench.bad_inputs) == 2


async def test_attributes_and_connections_are_limited(monkeypatch):
    monkeypatch.setattr(board, "MAX_POINTS", 20)
    monkeypatch.setattr(reception, "MAX_CONNECTIONS", 1)
    async with listening() as bench:
        peer = await bench.connect("TRLY1")
        peer.send(stat(unit(numbers={f"N{n}": n for n in range(30)})), tele(chunk("S", [1.0])))
        await bench.until(lambda: len(bench.description.points) == 20)
        assert "over the limit of 20 attributes" in bench.bad_inputs[0]
        await (await bench.connect()).closed()
        assert not invalid(bench)


async def test_command_data_are_taken_on_the_second_port():
    async with listening() as bench:
        await bench.connect("VME")
        source = await bench.connect(port=bench.client.data_port)
        source.send(stat(unit()), ("MRO_DL", "DATA", 1, "VME", 1, "Slew", np.array([0.25])))
        await bench.sees("VME.data:Slew[]", [0.25])
        assert len(bench.bad_inputs) == 1
        source.writer.close()
        await bench.until(lambda: invalid(bench) == {"VME.data:Slew[]"})


@pytest.mark.parametrize("order", [("Slew", "Track"), ("Track", "Slew")])
async def test_a_source_may_have_a_connection_for_each_stream_of_data(order):
    async with listening() as bench:
        sources = {name: await bench.connect(port=bench.client.data_port) for name in order}
        for value in (1.0, 2.0):
            for label, source in sources.items():
                source.send(("MRO_DL", "DATA", 1, "VME", 1, label, np.array([value])))
                await bench.sees(f"VME.data:{label}[]", [value])
        sources["Slew"].writer.close()
        await bench.sees("VME.data.faultLevel", 1)
        assert invalid(bench) == {"VME.data:Slew[]"}
        sources["Track"].writer.close()
        await bench.sees("VME.data.connected", False)
        assert len(invalid(bench)) == 2


async def test_a_port_in_use_is_named():
    async with listening() as bench:
        with pytest.raises(OSError, match=rf"command data on 127.0.0.1:{bench.client.port}: Addr"):
            async with listening(data_port=bench.client.port):
                pass


async def test_a_status_item_that_later_messages_leave_out_turns_invalid():
    first, second = (stat(unit(numbers={name: 1})) for name in ("Pos", "Temp"))
    async with listening(silence_timeout=0.4) as bench:
        peer = await bench.connect()
        peer.send(second)
        async with repeating(peer, first):
            await bench.until(lambda: invalid(bench) == {"TRLY1:Temp"})
            assert "left it out" in bench.readings["TRLY1:Temp"].reason
            expected = ("TRLY1 has stopped sending TRLY1:Temp",)
            await bench.until(lambda: bench.health.reasons == expected)
        async with repeating(peer, first, second):
            await bench.until(lambda: bench.health.state is HealthState.OK and not invalid(bench))
