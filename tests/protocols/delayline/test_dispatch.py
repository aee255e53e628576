"""What is sent, over real sockets."""

import asyncio

import pytest

from ska_elements.model import ElementError
from ska_elements.protocols.delayline import MessagePackCodec
from ska_elements.protocols.server import serving
from tests.harness import free_port
from tests.protocols.delayline.peers import LineCodec, Peer, ack, listening, stat, unit


@pytest.mark.parametrize("codec", [MessagePackCodec(), LineCodec()], ids=["ours", "second"])
async def test_commands_overlap_and_each_gets_its_own_acknowledgement(codec):
    async with listening(codec=codec) as bench:
        peer = await bench.connect("TRL 2")
        calls = [asyncio.create_task(bench.call("SteeringOff", [2, n])) for n in range(4)]
        sent = [await peer.receive() for _ in calls]
        assert [(*each[:6], each[6].tolist()) for each in sent] == [
            ("MRO_DL", "CMD", 1, "WKSTN", n + 1, "SteeringOff", [n]) for n in range(4)
        ]
        flags = {4: (1, 1, 0), 3: (1, 0, 0), 2: (0, 0, 0), 1: (1, 1, 1)}
        peer.send(stat(unit("TRL 2"), acks=[ack(tag, each) for tag, each in flags.items()]))
        done, *failed = await asyncio.gather(*calls, return_exceptions=True)
        assert done is None
        assert [(error.reason, str(error)) for error in failed] == [
            ("NotUnderstood", "SteeringOff to TRL 2 was not understood"),
            ("OutOfRange", "SteeringOff to TRL 2: a parameter is out of range"),
            ("NotObeyed", "SteeringOff to TRL 2 will not be obeyed"),
        ]


async def test_only_the_right_source_tag_and_subsystem_acknowledge():
    async with listening() as bench:
        peer, other = await bench.connect("TRLY1"), await bench.connect("TRLY2")
        call = asyncio.create_task(bench.call("DoNothing", 1))
        assert await peer.receive() == ("MRO_DL", "CMD", 1, "WKSTN", 1, "DoNothing")
        other.send(stat(unit("TRLY2", numbers={"Pos": 2}), acks=[ack(1)]))
        await bench.sees("TRLY2:Pos", 2)
        peer.send(stat(acks=[ack(1, source="TEST"), ack(9), ack(1, (1, 1, 0))]))
        with pytest.raises(ElementError, match="will not be obeyed"):
            await call


async def test_a_late_acknowledgement_is_logged():
    async with listening() as bench:
        peer = await bench.connect("TRLY1")
        call = asyncio.create_task(bench.call("DoNothing", 1))
        await peer.receive()
        call.cancel()
        peer.send(stat(unit(), acks=[ack(1)]))
        await bench.until(lambda: any("accepted command 1" in text for _, text in bench.messages))


async def test_waiting_commands_fail_with_their_connection_or_the_bridge():
    async with listening() as bench:
        peers = [await bench.connect(f"TRLY{n}") for n in (1, 2)]
        calls = [asyncio.create_task(bench.call("DoNothing", n)) for n in (1, 2)]
        for peer in peers:
            await peer.receive()
        peers[0].writer.close()
        with pytest.raises(ElementError, match="outcome unknown, as it closed"):
            await calls[0]
        with pytest.raises(ElementError, match="not sent, as VME has not connected"):
            await bench.call("Follow", [1])
    with pytest.raises(ElementError, match="outcome unknown"):
        await calls[1]


async def test_command_data_go_to_the_sink_on_one_connection():
    received = asyncio.Queue()

    async def sink(reader, writer):
        peer = Peer(reader, writer, MessagePackCodec())
        received.put_nowait([await peer.receive(), await peer.receive()])

    async with serving(sink) as port, listening(data_sinks={"VME": ("127.0.0.1", port)}) as bench:
        arguments = ([n, 1000, 0.5, 1, *range(10)] for n in (1, 2))
        await asyncio.gather(*(bench.call("Trajectory", each) for each in arguments))
        first, second = await asyncio.wait_for(received.get(), 20)
    assert first[:6] == ("MRO_DL", "DATA", 1, "WKSTN", 1, "Trajectory1")
    assert second[4:6] == (2, "Trajectory2")
    assert first[6].tolist() == [1000, 0.5, 1, *range(10), *[2] * 10]


async def test_command_data_go_by_default_to_the_data_port_of_the_subsystems_address():
    received = asyncio.Queue()

    async def sink(reader, writer):
        received.put_nowait(await Peer(reader, writer, MessagePackCodec()).receive())

    port = free_port()
    async with listening(data_port=port) as bench, serving(sink, "127.0.0.2", port):
        peer = await bench.connect(local_addr=("127.0.0.2", 0))
        peer.send(stat(unit()))
        await bench.sees("TRLY1.connected", True)
        await bench.call("Track", [1, 0.5])
        assert (await asyncio.wait_for(received.get(), 20))[5:] == ("Track", [0.5])


async def test_a_sink_that_cannot_be_reached_is_explained():
    async with listening(data_sinks={"TRLY1": ("127.0.0.1", free_port())}) as bench:
        await bench.connect("TRLY2")
        with pytest.raises(ElementError, match="cannot reach the data port of TRLY1"):
            await bench.call("Slew", [1, 0.1])
        with pytest.raises(ElementError, match="give its data port in the property DataSinks"):
            await bench.call("Slew", [2, 0.1])
