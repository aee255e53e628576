import asyncio
import dataclasses
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ska_elements.protocols.mcs.codec import FrameError
from ska_elements.protocols.mcs.link import INBOX_LIMIT, Link
from ska_elements.protocols.mcs.options import Options
from tests.harness import free_port
from tests.protocols.mcs.peer import Peer, following, mib_of, value


def test_links_on_different_loops_share_a_port_and_outlive_each_other(tmp_path):
    port, mib = free_port(), mib_of(tmp_path, "entries: {'E{1..50}': text}")
    all_up, first_gone = threading.Barrier(3, timeout=40), threading.Event()

    async def bridge(name, tag):
        peer = Peer(name, port, **{f"E{n}": b"%s %d" % (tag.encode(), n) for n in range(1, 51)})
        async with peer, following(peer.options(), mib) as (_, seen):
            await asyncio.to_thread(all_up.wait)
            if tag != "first":
                assert await asyncio.to_thread(first_gone.wait, 40)
            await peer.next(b"E50", len(peer.asked(b"E50")) + 3)
            await seen.until(lambda: all(value(seen, f"E{n}") for n in range(1, 51)))
            found = [value(seen, f"E{n}") for n in range(1, 51)]
        first_gone.set()
        return found == [f"{tag} {n}" for n in range(1, 51)]

    # Two have one name, as at two stations.
    bridges = [bridge(b"SHL", "first"), bridge(b"ASP", "second"), bridge(b"SHL", "third")]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(asyncio.run, bridges)) == [True] * 3
    with socket.socket(type=socket.SOCK_DGRAM) as freed:
        freed.bind(("127.0.0.1", port))


async def test_a_stray_reply_is_counted_by_its_own_bridge():
    port = free_port()
    async with (
        Peer(b"SHL", port) as shl,
        Peer(b"ASP", port) as asp,
        following(shl.options()) as (_, shl_seen),
        following(asp.options()) as (_, asp_seen),
    ):
        asp.reply(asp.requests[0], b"stray")
        await asp_seen.until(lambda: any("stray" in what for what in asp_seen.bad_inputs))
        assert not any("ASP" in what or "stray" in what for what in shl_seen.bad_inputs)


async def test_replies_may_come_from_another_configured_address():
    class TwoFaced(Peer):
        def send(self, datagram):
            super().send(datagram, "127.0.0.2")

    async with TwoFaced() as peer:
        options = dataclasses.replace(peer.options(), reply_host="127.0.0.2")
        async with following(options) as (_, seen):
            assert value(seen, "SUMMARY") == "NORMAL"


async def test_a_port_that_another_program_holds_is_not_taken_from_it():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind(("127.0.0.1", 0))
        port = other.getsockname()[1]
        with pytest.raises(OSError, match=f"127.0.0.1:{port}: it is in use"):
            async with following(Options("127.0.0.1", free_port(), "SHL", port)):
                pass


async def test_what_overflows_the_inbox_is_counted():
    counted = []
    link = Link(Options("127.0.0.1", 1, "SHL"), counted.append)
    for _ in range(INBOX_LIMIT + 5):
        link.deliver("127.0.0.1", FrameError("short"))
    assert link.answers(counted.append) == []
    assert len(counted) == INBOX_LIMIT + 5
    assert sum("others were waiting" in what for what in counted) == 5
